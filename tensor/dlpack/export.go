package dlpack

// #include <stdlib.h>
// #include "abi.h"
import "C"

import (
	"errors"
	"fmt"
	"io/fs"
	"runtime"
	"runtime/cgo"
	"slices"
	"unsafe"

	"github.com/tensorbop/tensorbop/tensor"
)

// A Mapping is mapped memory with counted references, such as a *store.File or
// an *mmap.Mapping.
type Mapping interface {
	Retain() bool
	Release()
}

// An Option configures [Export].
type Option func(*export)

// WithMapping says that the tensor lies in m, which then stays mapped until the
// deleter runs, even if it is closed first. PyTorch ignores the read-only flag, and
// a write to the mapping ends the process.
func WithMapping(m Mapping) Option { return func(e *export) { e.mapping = m } }

// WithRelease has f called once, by the deleter, on whichever thread runs that.
// From then on the tensor's memory may be reused.
func WithRelease(f func()) Option { return func(e *export) { e.release = f } }

// WithWritable lets the consumer write to the tensor. It cannot be combined with
// [WithMapping].
func WithWritable() Option { return func(e *export) { e.writable = true } }

// An export is what a lent tensor holds on to.
type export struct {
	mapping  Mapping
	release  func()
	writable bool
	pinner   runtime.Pinner
}

// Export returns t as a DLManagedTensorVersioned* on the CPU device, marked
// read-only unless [WithWritable] is given. Its deleter must be called exactly
// once, from any thread: by the consumer, or through [Delete] if none takes it.
// On an error nothing is held, and the function of [WithRelease] is not called.
//
// The data is at t.Data's address, however that is aligned. For a consumer that
// needs more, export the result of [tensor.AlignedView]. Quantized dtypes have no
// DLPack form; the error matches [errors.ErrUnsupported].
//
// F4 has two lanes in a byte, so its last dimension is halved. An odd last dimension
// keeps one packed lane, as the 6-bit floats do; PyTorch takes neither.
func Export(t tensor.Tensor, opts ...Option) (unsafe.Pointer, error) {
	e := new(export)
	for _, opt := range opts {
		opt(e)
	}
	if err := e.check(t); err != nil {
		return nil, err
	}
	// One block holds the description, then the shape, then the strides.
	const header = (C.sizeof_tensorbop_managed + 7) &^ 7
	block := C.calloc(1, C.size_t(header+2*8*len(t.Shape)))
	if block == nil {
		return nil, errors.New("dlpack: out of memory")
	}
	if e.mapping != nil && !e.mapping.Retain() {
		C.free(block)
		return nil, fmt.Errorf("dlpack: the mapping of tensor %q: %w", t.Name, fs.ErrClosed)
	}
	m := (*C.tensorbop_managed)(block)
	shape, lanes := inLanes(t)
	e.describe(m, t, lanes)
	if len(t.Shape) > 0 {
		layOut(&m.tensor, shape, unsafe.Slice((*C.int64_t)(unsafe.Add(block, header)), 2*len(t.Shape)))
	}
	return block, nil
}

func (e *export) check(t tensor.Tensor) error {
	if err := t.Validate(); err != nil {
		return fmt.Errorf("dlpack: %w", err)
	}
	if e.writable && e.mapping != nil {
		return fmt.Errorf("dlpack: tensor %q lies in a mapping, which cannot be writable: export a clone", t.Name)
	}
	dataType, ok := dataTypes[t.DType]
	if !ok {
		return unsupported("tensor %q is %v, which DLPack has no type for", t.Name, t.DType)
	}
	return dataType.checkByteOrder()
}

func (e *export) describe(m *C.tensorbop_managed, t tensor.Tensor, lanes uint16) {
	m.major, m.minor = majorVersion, minorVersion
	m.context = C.uintptr_t(cgo.NewHandle(e))
	m.deleter = (*[0]byte)(C.tensorbopDeleteExport)
	if !e.writable {
		m.flags = flagReadOnly
	}
	dataType := dataTypes[t.DType]
	m.tensor.device_type = deviceCPU
	m.tensor.code, m.tensor.bits, m.tensor.lanes = C.uint8_t(dataType.code), C.uint8_t(dataType.bits), C.uint16_t(lanes)
	if len(t.Data) > 0 {
		e.pinner.Pin(&t.Data[0]) // does nothing to memory outside the Go heap
		m.tensor.data = unsafe.Pointer(&t.Data[0])
	}
}

// layOut writes the shape and its row-major strides into numbers.
func layOut(d *C.tensorbop_tensor, shape tensor.Shape, numbers []C.int64_t) {
	dims, strides := numbers[:len(shape)], numbers[len(shape):]
	stride := int64(1)
	for i, dim := range slices.Backward(shape) {
		dims[i], strides[i] = C.int64_t(dim), C.int64_t(stride)
		stride *= max(dim, 1)
	}
	d.ndim, d.shape, d.strides = C.int32_t(len(shape)), &dims[0], &strides[0]
}

//export tensorbopDeleteExport
func tensorbopDeleteExport(m *C.tensorbop_managed) {
	handle := cgo.Handle(m.context)
	e := handle.Value().(*export)
	handle.Delete()
	C.free(unsafe.Pointer(m))
	e.pinner.Unpin()
	if e.mapping != nil {
		e.mapping.Release()
	}
	if e.release != nil {
		e.release()
	}
}

// Delete calls the deleter of a DLManagedTensorVersioned* that no consumer has
// taken. The pointer must not be used again. Delete(nil) does nothing.
func Delete(managed unsafe.Pointer) { C.tensorbop_call_deleter((*C.tensorbop_managed)(managed)) }
