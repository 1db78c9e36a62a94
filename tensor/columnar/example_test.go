package columnar_test

import (
	"context"
	"fmt"
	"log"
	"os"
	"path/filepath"

	"github.com/tensorbop/tensorbop/tensor/columnar"
	"github.com/tensorbop/tensorbop/tensor/store"
)

func Example() {
	ctx := context.Background()
	dir, err := os.MkdirTemp("", "tables")
	if err != nil {
		log.Fatal(err)
	}
	defer os.RemoveAll(dir)

	data, err := columnar.Open(ctx, "testdata/snappy.parquet")
	if err != nil {
		log.Fatal(err)
	}
	monday := filepath.Join(dir, "monday.tbop")
	if err := columnar.Convert(ctx, monday, data, columnar.WithKeyColumn("id")); err != nil {
		log.Fatal(err)
	}
	table, err := store.Open(monday)
	if err != nil {
		log.Fatal(err)
	}
	defer table.Close()
	for _, column := range table.Tensors()[:4] {
		fmt.Println(column.Name, column.DType, column.Shape)
	}

	summary, err := columnar.Update(ctx, filepath.Join(dir, "tuesday.tbop"), table, nil, columnar.WithDeletes("-7", "14"))
	if err != nil {
		log.Fatal(err)
	}
	fmt.Println(summary.Deleted, "deleted,", summary.Rows, "left")
	// Output:
	// score F64 [40]
	// small I8 [40]
	// flag BOOL [40]
	// embedding F32 [40, 3]
	// 2 deleted, 38 left
}
