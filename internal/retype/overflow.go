package retype

import (
	"encoding/binary"
	"math"

	"github.com/tensorbop/tensorbop/tensor"
)

// An element is infinite or NaN if its bits under mask equal want.
var notFinite = map[tensor.DType]struct{ mask, want uint64 }{
	tensor.F32:        {0x7F800000, 0x7F800000},
	tensor.BF16:       {0x7F80, 0x7F80},
	tensor.F16:        {0x7C00, 0x7C00},
	tensor.F8E5M2:     {0x7C, 0x7C},
	tensor.F8E4M3:     {0x7F, 0x7F},
	tensor.F8E4M3FNUZ: {0xFF, 0x80},
	tensor.F8E5M2FNUZ: {0xFF, 0x80},
}

// An Overflow is a value that was too large for its new dtype.
type Overflow struct{ Was, Became float64 }

// FindOverflow returns the first overflow in dst, which is src converted, or nil.
func FindOverflow(dst []byte, to tensor.DType, src []byte, from tensor.DType) *Overflow {
	_, in := from.Block()
	_, out := to.Block()
	if out > in {
		return nil
	}
	const step = 512 // bytes of dst that are looked at closely, once one of them is suspect
	var was, became [8 * step]byte
	for at := skipFinite(dst, to); at < len(dst); at += skipFinite(dst[at:], to) {
		n := min(step, len(dst)-at) / out
		// Neither can fail: both dtypes are floats, and the buffers are large enough.
		_ = tensor.Convert(was[:], tensor.F64, src[at/out*in:][:n*in], from)
		_ = tensor.Convert(became[:], tensor.F64, dst[at:][:n*out], to)
		for i := range n {
			a := math.Float64frombits(binary.LittleEndian.Uint64(was[8*i:]))
			b := math.Float64frombits(binary.LittleEndian.Uint64(became[8*i:]))
			if a != b && !math.IsNaN(a) && (math.IsNaN(b) || math.IsInf(b, 0)) {
				return &Overflow{a, b}
			}
		}
		at += n * out
	}
	return nil
}

// skipFinite returns how many bytes at the start of b certainly hold finite
// elements. It tests eight bytes at a time.
func skipFinite(b []byte, d tensor.DType) (at int) {
	_, size := d.Block()
	lowest := lowestBits(size)
	highest, mask, want := lowest<<(8*size-1), lowest*notFinite[d].mask, lowest*notFinite[d].want
	for ; at+8 <= len(b); at += 8 {
		if x := binary.LittleEndian.Uint64(b[at:at+8])&mask ^ want; (x-lowest)&^x&highest != 0 { // an element of x is zero
			break
		}
	}
	return at
}
