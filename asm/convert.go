package asm

import (
	"github.com/tensorbop/tensorbop/internal/cast"
	"github.com/tensorbop/tensorbop/internal/vm"
)

const (
	// chunk is the most elements that one call of assembly takes. The scheduler
	// cannot interrupt assembly, so a longer one would hold up the collector.
	chunk = 1 << 17
	// streamElements is where input and output together (24 MiB) outgrow a
	// core's share of the cache. From there on, it is faster to write to memory
	// directly than to first read each line that is about to be replaced.
	streamElements = 4 << 20
)

// F32ToBF16 narrows src into the start of dst as bfloat16. It rounds to nearest
// even and keeps subnormals. A NaN becomes a quiet NaN with the same sign and
// leading payload bits.
//
// Like the other conversions, it panics if dst is shorter than src, and the two
// must not overlap.
func F32ToBF16(dst []uint16, src []float32) {
	stream := prepare(dst, src)
	for i := 0; i < len(src); i += chunk {
		end := min(i+chunk, len(src))
		prefault(src[i:end])
		f32ToBF16(dst[i:end], src[i:end], stream)
	}
}

// BF16ToF32 widens the bfloat16 values of src into the start of dst, exactly.
func BF16ToF32(dst []float32, src []uint16) {
	stream := prepare(dst, src)
	for i := 0; i < len(src); i += chunk {
		end := min(i+chunk, len(src))
		prefault(src[i:end])
		bf16ToF32(dst[i:end], src[i:end], stream)
	}
}

// F32ToF16 narrows src into the start of dst as IEEE 754 binary16, by the rules
// of [F32ToBF16]. Magnitudes of 65520 and above become infinite.
func F32ToF16(dst []uint16, src []float32) {
	stream := prepare(dst, src)
	for i := 0; i < len(src); i += chunk {
		end := min(i+chunk, len(src))
		prefault(src[i:end])
		f32ToF16(dst[i:end], src[i:end], stream)
	}
}

// F16ToF32 widens the IEEE 754 binary16 values of src into the start of dst,
// exactly, except that a signalling NaN becomes quiet.
func F16ToF32(dst []float32, src []uint16) {
	stream := prepare(dst, src)
	for i := 0; i < len(src); i += chunk {
		end := min(i+chunk, len(src))
		prefault(src[i:end])
		f16ToF32(dst[i:end], src[i:end], stream)
	}
}

// prepare checks a conversion's arguments, and reports whether its output should
// be streamed past the cache.
func prepare[D, S any](dst []D, src []S) (stream bool) {
	if len(dst) < len(src) {
		panic("asm: dst is shorter than src")
	}
	raceRead(src)
	raceWrite(dst[:len(src)])
	return len(src) >= streamElements
}

// prefault brings in the pages of s, which may be mapped from a file. A page fault
// within assembly would hold up the collector for as long as the disk takes.
func prefault[T any](s []T) { vm.Prefault(cast.Bytes(s)) }
