package main

import (
	"math/bits"

	. "github.com/mmcloughlin/avo/build"
	. "github.com/mmcloughlin/avo/operand"
	"github.com/mmcloughlin/avo/reg"
)

// A block emits the conversion of as many elements as a vector has 16-bit lanes.
// It hands each vector of output to put, with its offset in bytes.
type block func(src Mem, put func(v reg.VecVirtual, offset int))

const (
	unroll = 4
	// A streaming conversion works through this many parts side by side, because
	// the CPU prefetches more from several places than from one. Prefetch
	// instructions on top of that only slow it down.
	parts = 4
)

func (s isa) conversions() {
	s.conversion("f32ToBF16", 2, 4, s.f32ToBF16)
	s.conversion("bf16ToF32", 4, 2, s.bf16ToF32)
	s.conversion("f32ToF16", 2, 4, s.f32ToF16)
	s.conversion("f16ToF32", 4, 2, s.f16ToF32)
}

// A kernel is a conversion that is being emitted: of n elements, from i on.
type kernel struct {
	isa
	convert        block
	out, in        int // bytes in an element
	step           int // elements in a block
	dst, src, n, i reg.Register
}

// conversion emits a kernel that takes at least one block. Its first and last
// blocks overlap their neighbours, so that all the others are whole and are
// stored aligned. setup emits what precedes the loops.
func (s isa) conversion(name string, out, in int, setup func() block) {
	types := map[int]string{2: "[]uint16", 4: "[]float32"}
	function(name+s.name, "func(dst "+types[out]+", src "+types[in]+", stream bool)")
	k := kernel{s, setup(), out, in, s.width / 2, base("dst"), base("src"), length("src"), GP64()}

	Comment("The first block, unless dst is aligned already.")
	MOVQ(k.dst, k.i)
	NEGQ(k.i)
	ANDQ(U8(s.width-1), k.i)
	JZ(LabelRef("aligned"))
	k.convert(Mem{Base: k.src}, func(v reg.VecVirtual, offset int) { VMOVUPS(v, Mem{Base: k.dst, Disp: offset}) })
	SHRQ(U8(out/2), k.i)
	Label("aligned")

	Comment("Streaming needs that alignment, which a dst between two elements never reaches.")
	stream := Load(Param("stream"), GP8())
	TESTB(stream, stream)
	JZ(LabelRef("cached"))
	TESTQ(U32(out-1), k.dst)
	JNZ(LabelRef("cached"))
	k.stream()

	Label("cached")
	loop(k.i, k.n, unroll*k.step, func(LabelRef) { k.blocks(unroll, VMOVUPS) })
	loop(k.i, k.n, k.step, func(LabelRef) { k.blocks(1, VMOVUPS) })

	Comment("The last block ends where the slices do.")
	CMPQ(k.i, k.n)
	JE(LabelRef("done"))
	LEAQ(Mem{Base: k.n, Disp: -k.step}, k.i)
	k.blocks(1, VMOVUPS)
	Label("done")
	VZEROUPPER()
	RET()
}

func (k kernel) input() Mem  { return Mem{Base: k.src, Index: k.i, Scale: uint8(k.in)} }
func (k kernel) output() Mem { return Mem{Base: k.dst, Index: k.i, Scale: uint8(k.out)} }

func (k kernel) blocks(count int, store func(...Op)) {
	for b := range count {
		k.convert(k.input().Offset(b*k.step*k.in), func(v reg.VecVirtual, offset int) {
			store(v, k.output().Offset(b*k.step*k.out+offset))
		})
	}
}

// stream emits a loop whose stores bypass the cache. It leaves i at the few
// elements that did not divide among the parts.
func (k kernel) stream() {
	const step = cacheLine / 2 // elements that fill whole lines on both sides
	size, end := GP64(), GP64()
	MOVQ(k.n, size)
	SUBQ(k.i, size)
	SHRQ(U8(bits.TrailingZeros(parts)), size)
	ANDQ(I8(-step), size)
	LEAQ(Mem{Base: k.i, Index: size, Scale: 1}, end)
	loop(k.i, end, step, func(LabelRef) {
		part := k
		part.i = GP64()
		MOVQ(k.i, part.i)
		for range parts {
			part.blocks(step/k.step, func(ops ...Op) { VMOVNTPS(ops[0], ops[1]) })
			ADDQ(size, part.i)
		}
	})
	SFENCE()
	for range parts - 1 {
		ADDQ(size, k.i)
	}
}

// widening returns a block that applies widen to each half of its input.
func (s isa) widening(widen func(src Mem, v reg.VecVirtual)) block {
	return func(src Mem, put func(reg.VecVirtual, int)) {
		for half := range 2 {
			v := s.vector()
			widen(src.Offset(half*s.width/2), v)
			put(v, half*s.width)
		}
	}
}

func (s isa) bf16ToF32() block {
	return s.widening(func(src Mem, v reg.VecVirtual) {
		VPMOVZXWD(src, v)
		VPSLLD(U8(16), v, v)
	})
}

func (s isa) f16ToF32() block {
	return s.widening(func(src Mem, v reg.VecVirtual) { VCVTPH2PS(src, v) })
}

func (s isa) f32ToF16() block {
	const nearestEven = U8(0)
	return func(src Mem, put func(reg.VecVirtual, int)) {
		a, b := s.load(src), s.load(src.Offset(s.width))
		if s.wide() {
			VCVTPS2PH(nearestEven, a, a.AsY())
			VCVTPS2PH(nearestEven, b, b.AsY())
			VINSERTF64X4(U8(1), b.AsY(), a, a)
		} else {
			VCVTPS2PH(nearestEven, a, a.AsX())
			VCVTPS2PH(nearestEven, b, b.AsX())
			VINSERTF128(U8(1), b.AsX(), a, a)
		}
		put(a, 0)
	}
}

// f32ToBF16 rounds in integers, because VCVTNEPS2BF16 flushes subnormals to
// zero. It splits the floats into their upper and lower halves, and adds one to
// each upper half whose lower half is above 0x8000, or equal if it is odd.
func (s isa) f32ToBF16() block {
	one := s.repeat(0x0001_0001_0001_0001)
	quiet, split := s.quietNaNs(), s.splitHalves()
	return func(src Mem, put func(reg.VecVirtual, int)) {
		a, b, carry := s.load(src), s.load(src.Offset(s.width)), s.vector()
		quiet(a, b)
		lower, upper := split(a, b)
		VANDNPS(one, upper, carry)
		VPSUBUSW(carry, lower, carry)
		VPSRLW(U8(15), carry, carry)
		VPADDW(carry, upper, upper)
		if !s.wide() {
			VPERMQ(U8(0b11_01_10_00), upper, upper)
		}
		put(upper, 0)
	}
}

// quietNaNs returns code that makes each NaN quiet and clears its lower half, so
// that rounding leaves it alone. Vectors without a NaN jump over it.
func (s isa) quietNaNs() func(a, b reg.VecVirtual) {
	const unordered = U8(3)
	quietBit, upperHalf := s.repeat(0x00400000_00400000), s.repeat(0xFFFF0000_FFFF0000)
	return func(a, b reg.VecVirtual) {
		numbers := label("numbers")
		if s.wide() {
			k := K()
			VCMPPS(unordered, a, b, k)
			KORTESTW(k, k)
			JZ(LabelRef(numbers))
			for _, v := range []reg.VecVirtual{a, b} {
				VCMPPS(unordered, v, v, k)
				VPTERNLOGD(U8(0xA8), upperHalf, quietBit, k, v) // (v | quietBit) & upperHalf
			}
		} else {
			nan, fixed := s.vector(), s.vector()
			VCMPPS(unordered, a, b, nan)
			VTESTPS(nan, nan)
			JZ(LabelRef(numbers))
			for _, v := range []reg.VecVirtual{a, b} {
				VCMPPS(unordered, v, v, nan)
				VPOR(quietBit, v, fixed)
				VPAND(upperHalf, fixed, fixed)
				VBLENDVPS(nan, fixed, v, v)
			}
		}
		Label(numbers)
	}
}

// splitHalves returns code that gathers the lower and the upper halves of the
// floats in a and b. AVX2 leaves the middle two quarters of each swapped.
func (s isa) splitHalves() func(a, b reg.VecVirtual) (lower, upper reg.VecVirtual) {
	if !s.wide() {
		const lowerBytes, upperBytes = 0x0D0C_0908_0504_0100, 0x0F0E_0B0A_0706_0302
		order := s.table("halves", []uint64{lowerBytes, upperBytes, lowerBytes, upperBytes})
		return func(a, b reg.VecVirtual) (lower, upper reg.VecVirtual) {
			VPSHUFB(order, a, a)
			VPSHUFB(order, b, b)
			lower, upper = s.vector(), s.vector()
			VPUNPCKLQDQ(b, a, lower)
			VPUNPCKHQDQ(b, a, upper)
			return lower, upper
		}
	}
	even, odd := make([]uint64, 8), make([]uint64, 8)
	for lane := range uint64(32) {
		even[lane/4] |= 2 * lane << (lane % 4 * 16)
		odd[lane/4] |= (2*lane + 1) << (lane % 4 * 16)
	}
	evenLanes, oddLanes := s.table("evenLanes", even), s.table("oddLanes", odd)
	return func(a, b reg.VecVirtual) (lower, upper reg.VecVirtual) {
		lower = s.vector()
		VMOVAPS(a, lower)
		VPERMT2W(b, evenLanes, lower)
		VPERMT2W(b, oddLanes, a)
		return lower, a
	}
}
