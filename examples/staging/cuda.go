//go:build cuda

package main

/*
#cgo CFLAGS: -I/usr/local/cuda/include
#cgo LDFLAGS: -L/usr/local/cuda/lib64 -lcudart
#include <stdint.h>
#include <cuda_runtime.h>

extern void releaseSlot(uintptr_t token);

static void on_copied(void *token) { releaseSlot((uintptr_t)token); }

static cudaError_t release_when_copied(cudaStream_t stream, uintptr_t token) {
	return cudaLaunchHostFunc(stream, on_copied, (void *)token);
}
*/
import "C"

import (
	"crypto/sha256"
	"fmt"
	"unsafe"

	"github.com/tensorbop/tensorbop/arena"
	"github.com/tensorbop/tensorbop/rpc/tensorrpc"
	"github.com/tensorbop/tensorbop/tensor/store"
)

func check(call string, status C.cudaError_t) error {
	if status != C.cudaSuccess {
		return fmt.Errorf("%s: %s", call, C.GoString(C.cudaGetErrorString(status)))
	}
	return nil
}

// pinnedMemory returns memory that the GPU can read by DMA.
func pinnedMemory() (arena.Allocator, error) {
	return arena.NewForeign(arena.Hooks{
		Alloc: func(size int) (p unsafe.Pointer, err error) {
			err = check("cudaHostAlloc", C.cudaHostAlloc(&p, C.size_t(size), C.cudaHostAllocDefault))
			return p, err
		},
		Free: func(p unsafe.Pointer) error { return check("cudaFreeHost", C.cudaFreeHost(p)) },
	})
}

// A device is the default GPU, with memory for each tensor.
type device struct {
	stream  C.cudaStream_t
	tensors []store.Info
	memory  []unsafe.Pointer
}

func openDevice(ring *arena.Ring, tensors []store.Info) (*device, error) {
	var stream C.cudaStream_t
	if err := check("cudaStreamCreate", C.cudaStreamCreate(&stream)); err != nil {
		return nil, err
	}
	stagingRing.Store(ring)
	d := &device{stream: stream, tensors: tensors}
	for _, t := range tensors {
		var p unsafe.Pointer
		if err := check("cudaMalloc", C.cudaMalloc(&p, C.size_t(t.Size()))); err != nil {
			d.close()
			return nil, err
		}
		d.memory = append(d.memory, p)
	}
	return d, nil
}

// copyAsync returns at once. CUDA's own thread releases the slot after the copy.
func (d *device) copyAsync(shard tensorrpc.Shard) error {
	to, from := unsafe.Add(d.memory[shard.Tensor], shard.Offset), unsafe.Pointer(&shard.Data[0])
	err := check("cudaMemcpyAsync", C.cudaMemcpyAsync(to, from, C.size_t(len(shard.Data)), C.cudaMemcpyHostToDevice, d.stream))
	if err == nil {
		err = check("cudaLaunchHostFunc", C.release_when_copied(d.stream, C.uintptr_t(shard.Slot.Token())))
	}
	if err != nil {
		_ = d.wait() // the copy may be under way
		_ = shard.Slot.Release()
	}
	return err
}

// wait returns when all copies are done and their slots released. The ring must
// not be closed sooner: its last release would free it, which a callback may not do.
func (d *device) wait() error {
	return check("cudaStreamSynchronize", C.cudaStreamSynchronize(d.stream))
}

// sha256 reads a tensor back.
func (d *device) sha256(tensor int) ([]byte, error) {
	hash, size := sha256.New(), d.tensors[tensor].Size()
	part := make([]byte, min(size, slotSize))
	for at := int64(0); at < size; at += slotSize {
		part = part[:min(size-at, slotSize)]
		to, from := unsafe.Pointer(&part[0]), unsafe.Add(d.memory[tensor], at)
		if err := check("cudaMemcpy", C.cudaMemcpy(to, from, C.size_t(len(part)), C.cudaMemcpyDeviceToHost)); err != nil {
			return nil, err
		}
		hash.Write(part)
	}
	return hash.Sum(nil), nil
}

func (d *device) close() {
	for _, p := range d.memory {
		C.cudaFree(p)
	}
	C.cudaStreamDestroy(d.stream)
}
