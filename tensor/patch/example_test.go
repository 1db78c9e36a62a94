package patch_test

import (
	"bytes"
	"context"
	"fmt"
	"log"
	"os"
	"path/filepath"

	"github.com/tensorbop/tensorbop/tensor"
	"github.com/tensorbop/tensorbop/tensor/patch"
)

// examplePatch returns 2 rows of 1,000 zeros, and a patch that sets one value of the second row.
func examplePatch(ctx context.Context) ([]tensor.Tensor, *patch.Patch) {
	old := []tensor.Tensor{{Name: "weight", DType: tensor.U8, Shape: tensor.Shape{2, 1000}, Data: make([]byte, 2000)}}
	updated := []tensor.Tensor{old[0].Clone()}
	updated[0].Data[1700] = 9
	var b bytes.Buffer
	if _, err := patch.Diff(ctx, &b, patch.Memory(old, nil), patch.Memory(updated, nil)); err != nil {
		log.Fatal(err)
	}
	p, err := patch.Parse(b.Bytes())
	if err != nil {
		log.Fatal(err)
	}
	return old, p
}

func Example() {
	ctx := context.Background()
	served := []tensor.Tensor{{Name: "weight", DType: tensor.U8, Shape: tensor.Shape{1000}, Data: make([]byte, 1000)}}
	trained := []tensor.Tensor{served[0].Clone()}
	trained[0].Data[700] = 9

	var b bytes.Buffer
	if _, err := patch.Diff(ctx, &b, patch.Memory(served, nil), patch.Memory(trained, nil)); err != nil {
		log.Fatal(err)
	}
	p, err := patch.Parse(b.Bytes())
	if err != nil {
		log.Fatal(err)
	}
	changed, err := p.Apply(ctx, patch.Targets(served))
	if err != nil {
		log.Fatal(err)
	}
	fmt.Printf("%+v %d\n", changed, served[0].Data[700])
	// Output: [{Target:0 Name:weight Offset:700 Size:1}] 9
}

// The second of two ranks holds the last 500 columns.
func ExamplePatch_Apply_slice() {
	ctx := context.Background()
	old, p := examplePatch(ctx)
	loaded, err := patch.Memory(old, nil).Digest(ctx) // of the version that the rank loaded
	if err != nil {
		log.Fatal(err)
	}
	mine := tensor.Tensor{Name: "weight", DType: tensor.U8, Shape: tensor.Shape{2, 500}, Data: make([]byte, 1000)}
	changed, err := p.Apply(ctx, []patch.Target{{Tensor: mine, Dim: 1, Start: 500}}, patch.WithBase(loaded))
	if err != nil {
		log.Fatal(err)
	}
	fmt.Println(changed[0].Offset, mine.Data[changed[0].Offset])
	// Output: 700 9
}

func ExamplePatch_On() {
	ctx := context.Background()
	dir, err := os.MkdirTemp("", "patch")
	if err != nil {
		log.Fatal(err)
	}
	defer os.RemoveAll(dir)

	old, p := examplePatch(ctx)
	result, err := p.On(ctx, patch.Memory(old, nil)) // or patch.File(f)
	if err != nil {
		log.Fatal(err)
	}
	fmt.Println(result.Write(ctx, filepath.Join(dir, "new.safetensors")))
	// Output: <nil>
}
