package tensor_test

import (
	"fmt"
	"log"

	"github.com/tensorbop/tensorbop/arena"
	"github.com/tensorbop/tensorbop/tensor"
)

func ExampleView() {
	t, err := tensor.New("embed", tensor.Shape{3, 2}, []float32{0, 1, 10, 11, 20, 21})
	if err != nil {
		log.Fatal(err)
	}
	row, err := t.Row(1)
	if err != nil {
		log.Fatal(err)
	}
	fmt.Println(tensor.View[float32](row))
	fmt.Println(tensor.View[int32](row))
	// Output:
	// [10 11] <nil>
	// [] tensor "embed": the dtype is F32, not I32
}

func ExampleAlignedView() {
	a := arena.New()
	defer a.Close()
	file := []byte{'#', 1, 0, 2, 0} // the data follows a header of one byte
	t := tensor.Tensor{DType: tensor.U16, Shape: tensor.Shape{2}, Data: file[1:]}
	fmt.Println(tensor.AlignedView[uint16](t, 64, a)) // a copy, until a is reset or closed
	// Output: [1 2] <nil>
}

func ExampleConvert() {
	t, err := tensor.New("bias", tensor.Shape{2}, []float64{1, 0.1})
	if err != nil {
		log.Fatal(err)
	}
	size, err := tensor.BF16.Size(t.Shape)
	if err != nil {
		log.Fatal(err)
	}
	dst := make([]byte, size)
	err = tensor.Convert(dst, tensor.BF16, t.Data, t.DType)
	fmt.Printf("% x %v\n", dst, err)
	// Output: 80 3f cd 3d <nil>
}

func ExampleGather() {
	t, err := tensor.New("embed", tensor.Shape{3, 2}, []float64{0, 1, 10, 11, 20, 21})
	if err != nil {
		log.Fatal(err)
	}
	batch := tensor.Tensor{DType: tensor.F32, Shape: tensor.Shape{2, 2}, Data: make([]byte, 16)}
	if err := tensor.Gather(batch.Data, batch.DType, t, []int64{2, 0}); err != nil {
		log.Fatal(err)
	}
	fmt.Println(tensor.View[float32](batch))
	// Output: [20 21 0 1] <nil>
}

// Rank 1 of 2 takes the right half of the columns.
func ExampleSliceRuns() {
	t := tensor.Tensor{DType: tensor.U8, Shape: tensor.Shape{2, 4}, Data: []byte{0, 1, 2, 3, 10, 11, 12, 13}}
	start, stop, err := tensor.Split(t.Shape[1], 1, 2)
	if err != nil {
		log.Fatal(err)
	}
	runs, err := tensor.SliceRuns(t.DType, t.Shape, 1, start, stop)
	if err != nil {
		log.Fatal(err)
	}
	part := make([]byte, runs.Size())
	runs.Copy(part, t.Data, 0)
	fmt.Printf("%v %d\n", t.Shape.With(1, stop-start), part)
	// Output: [2, 2] [2 3 12 13]
}
