//go:build cuda

package main

/*
#cgo CFLAGS: -I/usr/local/cuda/include
#cgo LDFLAGS: -L/usr/local/cuda/lib64 -lcudart
#include <cuda_runtime.h>
*/
import "C"

import (
	"cmp"
	"crypto/sha256"
	"flag"
	"fmt"
	"runtime"
	"unsafe"

	"github.com/tensorbop/tensorbop/arena"
	"github.com/tensorbop/tensorbop/rpc/tensorrpc"
	"github.com/tensorbop/tensorbop/tensor/store"
)

var deviceNumber = flag.Int("device", 0, "the `number` of the GPU")

func check(call string, status C.cudaError_t) error {
	if status != C.cudaSuccess {
		return fmt.Errorf("%s: %s", call, C.GoString(C.cudaGetErrorString(status)))
	}
	return nil
}

// useDevice must come before a goroutine's first CUDA call. CUDA keeps the current
// device for each thread, so the goroutine stays on its thread from then on.
func useDevice() error {
	runtime.LockOSThread()
	return check("cudaSetDevice", C.cudaSetDevice(C.int(*deviceNumber)))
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

// A device is a GPU, with memory for each tensor.
type device struct {
	stream  C.cudaStream_t
	tensors []store.Info
	memory  []unsafe.Pointer
	copies  chan pendingCopy
	done    chan error
}

// A pendingCopy holds its slot until the event that follows it in the stream.
type pendingCopy struct {
	slot  arena.Slot
	event C.cudaEvent_t
}

func openDevice(ring *arena.Ring, tensors []store.Info) (*device, error) {
	var stream C.cudaStream_t
	if err := check("cudaStreamCreate", C.cudaStreamCreate(&stream)); err != nil {
		return nil, err
	}
	d := &device{stream: stream, tensors: tensors, copies: make(chan pendingCopy, ring.Slots()), done: make(chan error)}
	for _, t := range tensors {
		var p unsafe.Pointer
		if err := check("cudaMalloc", C.cudaMalloc(&p, C.size_t(t.Size()))); err != nil {
			d.close()
			return nil, err
		}
		d.memory = append(d.memory, p)
	}
	go d.releaseSlots()
	return d, nil
}

// copyAsync returns at once. The slot is released after the copy. Once the GPU has
// failed, every CUDA call returns that error, so copyAsync does too.
func (d *device) copyAsync(shard tensorrpc.Shard) error {
	var event C.cudaEvent_t
	if err := check("cudaEventCreateWithFlags", C.cudaEventCreateWithFlags(&event, C.cudaEventBlockingSync|C.cudaEventDisableTiming)); err != nil {
		return cmp.Or(err, shard.Slot.Release())
	}
	to, from := unsafe.Add(d.memory[shard.Tensor], shard.Offset), unsafe.Pointer(&shard.Data[0])
	err := check("cudaMemcpyAsync", C.cudaMemcpyAsync(to, from, C.size_t(len(shard.Data)), C.cudaMemcpyHostToDevice, d.stream))
	if err == nil {
		err = check("cudaEventRecord", C.cudaEventRecord(event, d.stream))
	}
	if err != nil {
		C.cudaStreamSynchronize(d.stream) // the copy may be under way, with no event after it
	}
	d.copies <- pendingCopy{shard.Slot, event}
	return err
}

// releaseSlots releases each slot when its copy has ended or failed. A callback from
// cudaLaunchHostFunc would not do: after a GPU error CUDA never calls it, and the
// stream of shards would wait for a slot for ever.
func (d *device) releaseSlots() {
	err := useDevice()
	for c := range d.copies {
		copied := check("cudaEventSynchronize", C.cudaEventSynchronize(c.event))
		C.cudaEventDestroy(c.event)
		err = cmp.Or(err, copied, c.slot.Release())
	}
	d.done <- err
}

// wait returns when all copies have ended and their slots are released.
func (d *device) wait() error {
	close(d.copies)
	return <-d.done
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
