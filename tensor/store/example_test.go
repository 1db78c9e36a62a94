package store_test

import (
	"context"
	"encoding/binary"
	"fmt"
	"log"
	"os"
	"path/filepath"

	"github.com/tensorbop/tensorbop/tensor"
	"github.com/tensorbop/tensorbop/tensor/store"
	"github.com/tensorbop/tensorbop/tensor/store/internal/sample"
	"github.com/tensorbop/tensorbop/wire"
)

func check(err error) {
	if err != nil {
		log.Fatal(err)
	}
}

func Example() {
	dir, err := os.MkdirTemp("", "store")
	check(err)
	defer os.RemoveAll(dir)
	source, converted := filepath.Join(dir, "model.safetensors"), filepath.Join(dir, "model.tbop")

	weights, err := tensor.New("embed.weight", tensor.Shape{2, 2}, []float32{1, 2, 3, 4.5})
	check(err)
	check(store.Write(source, []tensor.Tensor{weights}))

	src, err := store.Open(source)
	check(err)
	defer src.Close()
	check(store.Convert(context.Background(), converted, src, store.WithDType(tensor.BF16)))

	f, err := store.Open(converted)
	check(err)
	defer f.Close()
	t, err := f.Tensor("embed.weight")
	check(err)
	values, err := tensor.View[wire.BFloat16](t) // a slice into the mapping
	check(err)
	fmt.Println(t, values)
	// Output: embed.weight BF16[2, 2] [1 2 3 4.5]
}

func ExampleCreate() {
	dir, err := os.MkdirTemp("", "store")
	check(err)
	defer os.RemoveAll(dir)
	path := filepath.Join(dir, "users.tbop")

	w, err := store.Create(path, []store.Info{
		{Name: "users", DType: tensor.F32, Shape: tensor.Shape{2, 3}, Keys: store.StringKeys},
	})
	check(err)
	defer w.Abort()
	out, err := w.Tensor("users")
	check(err)
	rows, err := tensor.New("", tensor.Shape{2, 3}, []float32{1, 2, 3, 4, 5, 6})
	check(err)
	_, err = out.Write(rows.Data)
	check(err)
	check(store.AddKeys(out, "ada", "bob"))
	check(w.Commit())

	f, err := store.Open(path)
	check(err)
	defer f.Close()
	users, err := f.Table("users")
	check(err)
	row, found, err := store.Lookup(users, "bob")
	check(err)
	values, err := tensor.View[float32](row) // a slice into the mapping
	fmt.Println(values, found, err)
	// Output: [4 5 6] true <nil>
}

func ExampleGatherKeys() {
	live, err := store.OpenLive("testdata/v1.tbop")
	check(err)
	defer live.Close()

	f, err := live.Acquire() // once for each request
	check(err)
	defer f.Release()
	table, err := f.Table("ids")
	check(err)

	keys := []uint64{0, 12345}
	size, err := table.RowSize(tensor.F16)
	check(err)
	dst, found := make([]byte, len(keys)*int(size)), make([]bool, len(keys))
	check(store.GatherKeys(table, dst, tensor.F16, keys, found))

	values, err := tensor.View[wire.Float16](tensor.Tensor{DType: tensor.F16, Shape: tensor.Shape{2, 2}, Data: dst})
	check(err)
	fmt.Println(values, found)
	// Output: [100 101 0 0] [true false]
}

func ExampleTable_Gather() {
	f, err := store.Open("testdata/v1.tbop")
	check(err)
	defer f.Close()
	table, err := f.Table("ids")
	check(err)

	dst := make([]byte, 2*2*4) // two rows of two float32
	check(table.Gather(dst, tensor.F32, []int64{6, 0}))
	values, err := tensor.View[float32](tensor.Tensor{DType: tensor.F32, Shape: tensor.Shape{2, 2}, Data: dst})
	fmt.Println(values, err)
	// Output: [112 113 100 101] <nil>
}

// sample.Event is generated from
//
//	struct Event { user: string; embedding: float32[]; time: int64; }
func ExampleCreateRecords() {
	dir, err := os.MkdirTemp("", "store")
	check(err)
	defer os.RemoveAll(dir)
	path := filepath.Join(dir, "events.tbop")

	w, err := store.CreateRecords(path, new(sample.Event), store.Uint64Keys)
	check(err)
	defer w.Abort()
	check(store.AppendKeyed(w, uint64(17), &sample.Event{User: "ada", Embedding: []float32{1, 2}}))
	check(store.AppendKeyed(w, uint64(42), &sample.Event{User: "bob", Embedding: []float32{3}}))
	check(w.Commit())

	f, err := store.Open(path)
	check(err)
	defer f.Close()
	records, err := f.Records()
	check(err)
	var e sample.Event
	found, err := store.LookupRecord(records, uint64(42), &e, nil)
	fmt.Println(e.User, found, err)
	for n, err := range records.Scan(&e, nil) {
		check(err)
		fmt.Println(n, e.User, e.Embedding)
	}
	// Output:
	// bob true <nil>
	// 0 ada [1 2]
	// 1 bob [3]
}

// The embedding is never in memory as a whole, however long it is.
func ExampleScanArray() {
	in, err := os.Open("testdata/v1-records.tbop")
	check(err)
	defer in.Close()

	s, err := store.NewScanner(in)
	check(err)
	for s.Next() {
		user, err := s.ReadString()
		check(err)
		var sum float32
		for piece, err := range store.ScanArray[float32](s) {
			check(err)
			for _, v := range piece {
				sum += v
			}
		}
		var time int64
		check(binary.Read(s, binary.LittleEndian, &time))
		fmt.Printf("%q %v %v\n", user, sum, time)
	}
	check(s.Err())
	// Output:
	// "" 1 0
	// "u" 210 1
	// "uu" 2 2
}
