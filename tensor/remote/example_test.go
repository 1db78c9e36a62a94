package remote_test

import (
	"context"
	"fmt"
	"log"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"

	"github.com/tensorbop/tensorbop/tensor"
	"github.com/tensorbop/tensorbop/tensor/remote"
	"github.com/tensorbop/tensorbop/tensor/store"
)

func ExampleOpen() {
	dir, err := os.MkdirTemp("", "models")
	if err != nil {
		log.Fatal(err)
	}
	defer os.RemoveAll(dir)
	bias := tensor.Tensor{Name: "bias", DType: tensor.U8, Shape: tensor.Shape{3}, Data: []byte{1, 2, 3}}
	if err := store.Write(filepath.Join(dir, "model.safetensors"), []tensor.Tensor{bias}); err != nil {
		log.Fatal(err)
	}
	server := httptest.NewServer(http.FileServer(http.Dir(dir)))
	defer server.Close()

	// The source could as well be "hf://org/name" or "s3://bucket/prefix/".
	f, err := remote.Open(context.Background(), server.URL+"/model.safetensors")
	if err != nil {
		log.Fatal(err)
	}
	defer f.Close()
	t, err := f.Tensor("bias")
	if err != nil {
		log.Fatal(err)
	}
	fmt.Printf("%s %v %d\n", t.Name, t.DType, t.Data)
	// Output: bias U8 [1 2 3]
}
