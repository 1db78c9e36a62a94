package tensor

import (
	"encoding/binary"
	"errors"
	"io"
	"math"

	"github.com/tensorbop/tensorbop/asm"
	"github.com/tensorbop/tensorbop/internal/cast"
	"github.com/tensorbop/tensorbop/internal/vm"
)

// CheckConvert returns nil if [Convert] can make dtype to from dtype from, and
// otherwise the error that it would give.
func CheckConvert(to, from DType) error {
	switch {
	case !to.valid():
		return to.invalid()
	case !from.valid():
		return from.invalid()
	case to != from && (!to.IsFloat() || !from.IsFloat()):
		return fail(errors.ErrUnsupported, "converting %v to %v is unsupported: only F64, F32, F16, BF16, F8_E4M3, F8_E5M2 and their FNUZ forms convert", from, to)
	}
	return nil
}

// Convert writes the elements of src to the start of dst as another dtype. Both
// are little-endian, at any alignment, and must not overlap. Any dtype converts
// to itself, as a copy, and the floats of [DType.IsFloat] convert to each other.
// It does not allocate, and on an error it has written nothing.
//
// Widening is exact. Narrowing rounds once, to nearest even, and keeps
// subnormals; NaN stays NaN. A value too large for the new dtype becomes
// infinite, or NaN in the 8-bit floats that have no infinity, as in ml_dtypes.
func Convert(dst []byte, to DType, src []byte, from DType) error {
	if err := CheckConvert(to, from); err != nil {
		return err
	}
	blocks := len(src) / layouts[from].bytes
	if blocks*layouts[from].bytes != len(src) {
		return fail(ErrShape, "%d bytes are not a whole number of %v elements", len(src), from)
	}
	dst, err := destination(dst, int64(blocks), int64(layouts[to].bytes), src)
	if err != nil {
		return err
	}
	if to == from {
		vm.Copy(dst, src)
		return nil
	}
	for piece := range vm.Pieces(src) { // whole elements, since the floats' sizes are powers of two
		size := len(piece) / layouts[from].bytes * layouts[to].bytes
		convert(dst[:size], to, piece, from)
		dst = dst[size:]
	}
	return nil
}

// destination returns the start of dst that takes count items of the given size,
// having checked that it is there and apart from src.
func destination(dst []byte, count, size int64, src []byte) ([]byte, error) {
	total, ok := multiply(count, size)
	if !ok || total > int64(len(dst)) {
		return nil, fail(io.ErrShortBuffer, "dst has %d bytes, too few for %d times %d", len(dst), count, size)
	}
	d, s := cast.Addr(dst), cast.Addr(src)
	if total > 0 && len(src) > 0 && (d-s < uintptr(len(src)) || s-d < uintptr(total)) {
		return nil, fail(ErrRange, "dst overlaps the source")
	}
	return dst[:total], nil
}

// convert does the work of Convert on arguments that have been checked.
func convert(dst []byte, to DType, src []byte, from DType) {
	switch {
	case to == from:
		copy(dst, src)
	case from == F32 && inPlace[float32](src):
		store(dst, to, cast.Slice[float32](src))
	case to == F32 && inPlace[float32](dst):
		load(cast.Slice[float32](dst), src, from, false)
	default:
		convertInSteps(dst, to, src, from)
	}
}

// stepElements is how many elements pass through the stack at a time.
const stepElements = 512

// convertInSteps goes through float32, which holds every other float but F64.
func convertInSteps(dst []byte, to DType, src []byte, from DType) {
	var buf [stepElements]float32
	in, out := layouts[from].bytes, layouts[to].bytes
	for len(src) > 0 {
		n := min(len(src)/in, len(buf))
		load(buf[:n], src[:n*in], from, to != F32)
		store(dst[:n*out], to, buf[:n])
		dst, src = dst[n*out:], src[n*in:]
	}
}

// inPlace reports whether the little-endian b can be used as a []T.
func inPlace[T any](b []byte) bool { return cast.LittleEndian && cast.CanAlias[T](b) }

// load reads src into dst. If the values are to be rounded again, F64 is rounded
// so that the two roundings amount to one.
func load(dst []float32, src []byte, from DType, roundedAgain bool) {
	switch from {
	case F16, BF16:
		loadHalves(dst, src, from)
	case F32:
		for i := range dst {
			dst[i] = math.Float32frombits(binary.LittleEndian.Uint32(src[4*i:]))
		}
	case F64:
		loadDoubles(dst, src, roundedAgain)
	default:
		from.float8Table().widen(dst, src)
	}
}

func store(dst []byte, to DType, src []float32) {
	switch to {
	case F16, BF16:
		storeHalves(dst, to, src)
	case F32:
		for i, x := range src {
			binary.LittleEndian.PutUint32(dst[4*i:], math.Float32bits(x))
		}
	case F64:
		for i, x := range src {
			binary.LittleEndian.PutUint64(dst[8*i:8*i+8], math.Float64bits(float64(x)))
		}
	default:
		to.float8Table().round(dst, src)
	}
}

func loadHalves(dst []float32, src []byte, from DType) {
	if inPlace[uint16](src) {
		widenHalves(dst, cast.Slice[uint16](src), from)
		return
	}
	var buf [stepElements]uint16
	for len(dst) > 0 {
		n := min(len(dst), len(buf))
		for i := range n {
			buf[i] = binary.LittleEndian.Uint16(src[2*i:])
		}
		widenHalves(dst, buf[:n], from)
		dst, src = dst[n:], src[2*n:]
	}
}

func storeHalves(dst []byte, to DType, src []float32) {
	if inPlace[uint16](dst) {
		narrowHalves(cast.Slice[uint16](dst), to, src)
		return
	}
	var buf [stepElements]uint16
	for len(src) > 0 {
		n := min(len(src), len(buf))
		narrowHalves(buf[:], to, src[:n])
		for i, x := range buf[:n] {
			binary.LittleEndian.PutUint16(dst[2*i:], x)
		}
		dst, src = dst[2*n:], src[n:]
	}
}

func widenHalves(dst []float32, src []uint16, from DType) {
	if from == BF16 {
		asm.BF16ToF32(dst, src)
	} else {
		asm.F16ToF32(dst, src)
	}
}

func narrowHalves(dst []uint16, to DType, src []float32) {
	if to == BF16 {
		asm.F32ToBF16(dst, src)
	} else {
		asm.F32ToF16(dst, src)
	}
}

// loadDoubles narrows F64. For values that are rounded again it keeps only 13
// significant bits, the last also set if any later one is: the 11 of the widest
// target, one to round by, and one that tells a tie from its neighbours. A
// float32 holds those exactly, for all that does not end as zero or infinity.
func loadDoubles(dst []float32, src []byte, roundedAgain bool) {
	var dropped uint64
	if roundedAgain {
		dropped = 1<<(53-13) - 1
	}
	for i := range dst {
		x := binary.LittleEndian.Uint64(src[8*i : 8*i+8])
		dst[i] = float32(math.Float64frombits((x | (x&dropped + dropped)) &^ dropped))
	}
}
