package dlpack

// #include "abi.h"
import "C"

import (
	"errors"
	"fmt"
	"math"
	"slices"
	"sync"
	"unsafe"

	"github.com/tensorbop/tensorbop/tensor"
)

// An Imported is a tensor whose memory belongs to its producer.
type Imported struct {
	// Tensor has no name. Its Data is valid until Close.
	Tensor tensor.Tensor
	// ReadOnly reports that the producer forbids writing to the data.
	ReadOnly bool

	managed unsafe.Pointer
	once    sync.Once
}

// Import takes over a DLManagedTensorVersioned*. It calls the deleter exactly
// once: in [Imported.Close], or before it returns an error.
//
// The tensor must be row-major without gaps, in memory that the CPU can read,
// and of a type that has a dtype. Otherwise the error matches
// [errors.ErrUnsupported]. The pointers in it are trusted, as in any C call.
// F4 may have one lane or two; with two, its last dimension is doubled.
func Import(managed unsafe.Pointer) (*Imported, error) {
	if managed == nil {
		return nil, errors.New("dlpack: the pointer is nil")
	}
	m := (*C.tensorbop_managed)(managed)
	t, err := read(m)
	if err != nil {
		Delete(managed)
		return nil, err
	}
	return &Imported{Tensor: t, ReadOnly: m.flags&flagReadOnly != 0, managed: managed}, nil
}

// Close gives the memory back to its producer. No finalizer does so. It may be
// called again, and from several goroutines, and always returns nil.
func (i *Imported) Close() error {
	i.once.Do(func() { Delete(i.managed) })
	return nil
}

func read(m *C.tensorbop_managed) (t tensor.Tensor, err error) {
	if err := checkKind(m); err != nil {
		return t, err
	}
	d := &m.tensor
	if t.DType, err = (dataType{uint8(d.code), uint8(d.bits)}).dtype(); err != nil {
		return t, err
	}
	if d.ndim < 0 || d.ndim > 0 && d.shape == nil {
		return t, fmt.Errorf("dlpack: there is no shape of %d dimensions: %w", d.ndim, tensor.ErrShape)
	}
	shape := numbers(d.shape, d.ndim)
	if t.Shape, err = fromLanes(t.DType, shape, uint16(d.lanes)); err != nil {
		return t, err
	}
	size, err := t.DType.Size(t.Shape)
	switch {
	case err != nil:
		return t, fmt.Errorf("dlpack: %w", err)
	case size == 0:
		return t, nil
	case d.data == nil || !addressable(uintptr(d.data), uint64(d.byte_offset), size):
		return t, fmt.Errorf("dlpack: %d bytes cannot lie at %p plus %d: %w", size, d.data, d.byte_offset, tensor.ErrRange)
	case d.strides != nil && !rowMajor(shape, numbers(d.strides, d.ndim)):
		return t, unsupported("shape %v with strides %v is not row-major without gaps (make it contiguous first)", shape, numbers(d.strides, d.ndim))
	}
	t.Data = unsafe.Slice((*byte)(unsafe.Add(d.data, d.byte_offset)), size)
	return t, nil
}

func checkKind(m *C.tensorbop_managed) error {
	if m.major != majorVersion { // nothing but the deleter is known to be in its place
		return unsupported("version %d.%d is not %d.x", m.major, m.minor, majorVersion)
	}
	switch d := &m.tensor; {
	case d.device_type != deviceCPU && d.device_type != deviceCUDAHost && d.device_type != deviceROCmHost:
		return unsupported("device type %d is not host memory (copy the tensor to the CPU first)", d.device_type)
	case d.bits < 8 && m.flags&flagPadded != 0:
		return unsupported("%d-bit elements are padded, not packed", d.bits)
	}
	return nil
}

func numbers(p *C.int64_t, n C.int32_t) tensor.Shape {
	return unsafe.Slice((*int64)(unsafe.Pointer(p)), n)
}

// addressable reports whether a slice can hold size bytes at base plus offset.
func addressable(base uintptr, offset uint64, size int64) bool {
	room := uint64(^base)
	return uint64(size) <= math.MaxInt && offset <= room && uint64(size) <= room-offset
}

// rowMajor ignores the stride of a dimension of 1, which producers set freely.
func rowMajor(shape, strides tensor.Shape) bool {
	want := int64(1)
	for i, dim := range slices.Backward(shape) {
		if dim != 1 && strides[i] != want {
			return false
		}
		want *= dim
	}
	return true
}
