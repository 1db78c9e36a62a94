//go:build cgo

package dlpack_test

import (
	"fmt"
	"log"

	"github.com/tensorbop/tensorbop/tensor"
	"github.com/tensorbop/tensorbop/tensor/dlpack"
)

func Example() {
	t, err := tensor.New("w", tensor.Shape{2, 2}, []float32{1, 2, 3, 4})
	if err != nil {
		log.Fatal(err)
	}
	managed, err := dlpack.Export(t, dlpack.WithRelease(func() { fmt.Println("released") }))
	if err != nil {
		log.Fatal(err)
	}
	// Here Go is the consumer too. C would take (*C.DLManagedTensorVersioned)(managed).
	in, err := dlpack.Import(managed)
	if err != nil {
		log.Fatal(err)
	}
	defer in.Close()
	fmt.Println(in.Tensor, in.ReadOnly)
	// Output:
	// F32[2, 2] true
	// released
}
