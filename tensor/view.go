package tensor

import (
	"slices"

	"github.com/tensorbop/tensorbop/arena"
	"github.com/tensorbop/tensorbop/asm"
	"github.com/tensorbop/tensorbop/internal/cast"
	"github.com/tensorbop/tensorbop/internal/vm"
	"github.com/tensorbop/tensorbop/wire"
)

// Element lists the Go types that have a dtype. The dtypes without one (8-bit
// and smaller floats, quantized blocks) are read through [Tensor.Data].
type Element interface {
	bool | uint8 | int8 | uint16 | int16 | uint32 | int32 | uint64 | int64 |
		wire.Float16 | wire.BFloat16 | float32 | float64 | complex64 | complex128
}

// DTypeOf returns the dtype whose elements are of type T.
func DTypeOf[T Element]() DType {
	switch any((*T)(nil)).(type) {
	case *bool:
		return Bool
	case *uint8:
		return U8
	case *int8:
		return I8
	case *uint16:
		return U16
	case *int16:
		return I16
	case *uint32:
		return U32
	case *int32:
		return I32
	case *uint64:
		return U64
	case *int64:
		return I64
	case *wire.Float16:
		return F16
	case *wire.BFloat16:
		return BF16
	case *float32:
		return F32
	case *float64:
		return F64
	case *complex64:
		return C64
	default:
		return C128
	}
}

// New returns a tensor of the given values, whose number must match the shape.
// It keeps shape, and shares the memory of values except on a big-endian CPU,
// where it copies them.
func New[T Element](name string, shape Shape, values []T) (Tensor, error) {
	t := Tensor{Name: name, DType: DTypeOf[T](), Shape: shape, Data: cast.Bytes(values)}
	if err := t.Validate(); err != nil {
		return Tensor{}, err
	}
	if t.DType.swapped() {
		t.Data = slices.Clone(t.Data)
		t.DType.swap(t.Data)
	}
	return t, nil
}

// View returns t's elements as a slice into t.Data, valid for as long as that
// is. It fails if T is not t's dtype, or a BOOL is neither 0 nor 1. The slice's
// capacity equals its length, so append cannot write over a neighbour.
//
// On amd64, arm64 and 386 it never copies or allocates, and the slice may start
// at any address. Where the CPU is big-endian or cannot load a misaligned T, it
// returns a copy on the heap.
func View[T Element](t Tensor) ([]T, error) { return AlignedView[T](t, 1, nil) }

// AlignedView is like [View], but the slice starts at a multiple of align, a
// power of two. It copies only if t.Data does not, or if View would: into a,
// where the copy lives until a is reset or closed, or onto the heap if a is nil.
// Otherwise the slice lives as long as t.Data. align is at most 2 MiB.
func AlignedView[T Element](t Tensor, align int, a *arena.Arena) ([]T, error) {
	if err := t.checkView(DTypeOf[T](), align); err != nil {
		return nil, err
	}
	if len(t.Data) == 0 {
		return []T{}, nil
	}
	if cast.Aligned(t.Data, align) && cast.CanAlias[T](t.Data) && !t.DType.swapped() {
		return cast.Slice[T](t.Data), nil
	}
	b, err := allocate(a, len(t.Data), max(align, cast.AlignOf[T]()))
	if err != nil {
		return nil, t.named(fail(err, "copying to align: %v", err))
	}
	vm.Copy(b, t.Data)
	if t.DType.swapped() {
		t.DType.swap(b)
	}
	return cast.Slice[T](b), nil
}

// maxAlign is a huge page.
const maxAlign = 2 << 20

func (t Tensor) checkView(as DType, align int) error {
	if t.DType != as {
		return t.named(fail(ErrDType, "the dtype is %v, not %v", t.DType, as))
	}
	if align < 1 || align > maxAlign || align&(align-1) != 0 {
		return t.named(fail(ErrRange, "alignment %d is not a power of two up to %d", align, maxAlign))
	}
	if err := t.Validate(); err != nil {
		return err
	}
	if as == Bool {
		if i := asm.CheckBools(t.Data); i >= 0 {
			return t.named(fail(ErrValue, "BOOL element %d is %d, neither 0 nor 1", i, t.Data[i]))
		}
	}
	return nil
}

func allocate(a *arena.Arena, size, align int) ([]byte, error) {
	if a != nil {
		return a.Alloc(size, align)
	}
	b := make([]byte, size+align-1)
	return b[-cast.Addr(b)&uintptr(align-1):][:size], nil
}

// swapped reports whether this CPU orders an element's bytes unlike a tensor.
func (d DType) swapped() bool { return !cast.LittleEndian && layouts[d].bytes > 1 }

// swap reverses the bytes of each number in b.
func (d DType) swap(b []byte) {
	width := layouts[d].bytes
	if d == C64 || d == C128 {
		width /= 2
	}
	for number := range slices.Chunk(b, width) {
		slices.Reverse(number)
	}
}
