package store_test

import (
	"fmt"
	"log"
	"os"
	"path/filepath"

	"github.com/tensorbop/tensorbop/tensor"
	"github.com/tensorbop/tensorbop/tensor/store"
)

func ExampleLookupColumns() {
	dir, err := os.MkdirTemp("", "table")
	if err != nil {
		log.Fatal(err)
	}
	defer os.RemoveAll(dir)
	path := filepath.Join(dir, "users.tbop")

	w, err := store.CreateTable(path, store.Int64Keys, []store.Column{
		{Name: "age", DType: tensor.U8},
		{Name: "visits", DType: tensor.U8, RowShape: tensor.Shape{2}},
	})
	if err != nil {
		log.Fatal(err)
	}
	defer w.Abort()
	err = store.AppendRows(w, []int64{-7, 42}, []store.Values{
		{Data: []byte{31, 0}, Nulls: []bool{false, true}},
		{Data: []byte{1, 2, 3, 4}},
	})
	if err == nil {
		err = w.Commit()
	}
	if err != nil {
		log.Fatal(err)
	}

	f, err := store.Open(path)
	if err != nil {
		log.Fatal(err)
	}
	defer f.Close()
	columns, err := f.Columns("age", "visits")
	if err != nil {
		log.Fatal(err)
	}
	found := make([]bool, 3)
	dst := []store.Values{{Data: make([]byte, 3), Nulls: make([]bool, 3)}, {Data: make([]byte, 3*2)}}
	if err := store.LookupColumns(columns, []int64{42, 5, -7}, found, dst); err != nil {
		log.Fatal(err)
	}
	fmt.Println("found:", found)
	fmt.Printf("age: %d null: %v\n", dst[0].Data, dst[0].Nulls)
	fmt.Printf("visits: %d\n", dst[1].Data)
	// Output:
	// found: [true false true]
	// age: [0 0 31] null: [true false false]
	// visits: [3 4 0 0 1 2]
}
