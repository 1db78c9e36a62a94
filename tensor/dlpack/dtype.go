//go:build cgo

package dlpack

import (
	"errors"
	"fmt"
	"math"
	"slices"

	"github.com/tensorbop/tensorbop/internal/cast"
	"github.com/tensorbop/tensorbop/tensor"
)

// DLPack's numbers. Version 1.1 added the floats of eight bits and fewer.
const (
	majorVersion, minorVersion = 1, 1

	flagReadOnly = 1 << 0
	flagPadded   = 1 << 2 // each element of a sub-byte type has a byte to itself

	deviceCPU, deviceCUDAHost, deviceROCmHost = 1, 3, 11
)

// A dataType is DLPack's name for a dtype.
type dataType struct{ code, bits uint8 }

var dataTypes = map[tensor.DType]dataType{
	tensor.I8: {0, 8}, tensor.I16: {0, 16}, tensor.I32: {0, 32}, tensor.I64: {0, 64},
	tensor.U8: {1, 8}, tensor.U16: {1, 16}, tensor.U32: {1, 32}, tensor.U64: {1, 64},
	tensor.F16: {2, 16}, tensor.F32: {2, 32}, tensor.F64: {2, 64},
	tensor.BF16: {4, 16},
	tensor.C64:  {5, 64}, tensor.C128: {5, 128},
	tensor.Bool:   {6, 8},
	tensor.F8E4M3: {10, 8}, tensor.F8E4M3FNUZ: {11, 8},
	tensor.F8E5M2: {12, 8}, tensor.F8E5M2FNUZ: {13, 8},
	tensor.F8E8M0: {14, 8},
	tensor.F6E2M3: {15, 6}, tensor.F6E3M2: {16, 6},
	tensor.F4: {17, 4},
}

// f4Lanes is how many F4 elements make one element of DLPack's, a byte. That is the
// only form of F4 that PyTorch takes, as float4_e2m1fn_x2.
const f4Lanes = 2

// inLanes returns the shape that DLPack gives t, and the lanes in each of its elements.
func inLanes(t tensor.Tensor) (shape tensor.Shape, lanes uint16) {
	last := len(t.Shape) - 1
	if t.DType != tensor.F4 || last < 0 || t.Shape[last]%f4Lanes != 0 {
		return t.Shape, 1
	}
	return append(t.Shape[:last:last], t.Shape[last]/f4Lanes), f4Lanes
}

// fromLanes undoes inLanes. It returns a shape of its own.
func fromLanes(d tensor.DType, shape tensor.Shape, lanes uint16) (tensor.Shape, error) {
	switch last := len(shape) - 1; {
	case lanes == 1:
		return slices.Clone(shape), nil
	case d != tensor.F4 || lanes != f4Lanes:
		return nil, unsupported("the type has %d lanes", lanes)
	case last < 0:
		return tensor.Shape{f4Lanes}, nil
	case shape[last] < 0 || shape[last] > math.MaxInt64/f4Lanes:
		return nil, fmt.Errorf("dlpack: a dimension cannot have %d pairs: %w", shape[last], tensor.ErrShape)
	default:
		return append(shape[:last:last], shape[last]*f4Lanes), nil
	}
}

func (t dataType) dtype() (tensor.DType, error) {
	for d, known := range dataTypes {
		if t == known {
			return d, t.checkByteOrder()
		}
	}
	return 0, unsupported("type code %d with %d bits is no dtype", t.code, t.bits)
}

func (t dataType) checkByteOrder() error {
	if !cast.LittleEndian && t.bits > 8 {
		return unsupported("tensors are little-endian, and DLPack uses this CPU's big-endian order")
	}
	return nil
}

func unsupported(format string, args ...any) error {
	return fmt.Errorf("dlpack: %s: %w", fmt.Sprintf(format, args...), errors.ErrUnsupported)
}
