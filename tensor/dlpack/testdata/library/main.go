// Library is a shared library through which Python reaches package dlpack.
package main

// #include <stdint.h>
import "C"

import (
	"fmt"
	"runtime"
	"sync/atomic"
	"unsafe"

	"github.com/tensorbop/tensorbop/tensor/dlpack"
	"github.com/tensorbop/tensorbop/tensor/store"
)

var deleted atomic.Int32

func main() {}

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

// exportMapped exports the tensor "w" of a file, which it closes.
//
//export exportMapped
func exportMapped(path *C.char, address *C.uintptr_t) unsafe.Pointer {
	f := must(store.Open(C.GoString(path)))
	defer f.Close()
	t := must(f.Tensor("w"))
	*address = C.uintptr_t(uintptr(unsafe.Pointer(&t.Data[0])))
	return must(dlpack.Export(t, dlpack.WithMapping(f), dlpack.WithRelease(func() { deleted.Add(1) })))
}

// echo imports a tensor and exports it again, or a clone of it on the Go heap.
// It returns nil for one that is refused.
//
//export echo
func echo(managed unsafe.Pointer, clone C.int) unsafe.Pointer {
	in, err := dlpack.Import(managed)
	if err != nil {
		fmt.Println(err)
		return nil
	}
	t := in.Tensor
	if clone != 0 {
		t = t.Clone()
	}
	opts := []dlpack.Option{dlpack.WithRelease(func() { _ = in.Close(); deleted.Add(1) })}
	if !in.ReadOnly {
		opts = append(opts, dlpack.WithWritable())
	}
	return must(dlpack.Export(t, opts...))
}

// describe imports a tensor, and returns its dtype and shape as a C string.
//
//export describe
func describe(managed unsafe.Pointer) *C.char {
	in := must(dlpack.Import(managed))
	defer in.Close()
	return C.CString(fmt.Sprint(in.Tensor.DType, "", in.Tensor.Shape))
}

// deletions collects garbage, then tells how often a deleter of ours has run.
//
//export deletions
func deletions() C.int {
	runtime.GC()
	return C.int(deleted.Load())
}
