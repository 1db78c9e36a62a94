package main

import (
	. "github.com/mmcloughlin/avo/build"
	. "github.com/mmcloughlin/avo/operand"
	"github.com/mmcloughlin/avo/reg"
)

// topBits are set in a number above largestSkipped, and in a negative one.
const topBits = 0xC000_0000_0000_0000

func (s isa) checks() {
	s.skipRows()
	s.skipSpans()
	s.skipBools()
	s.skipStride()
}

// skip emits the rest of a function that returns how many of n elements lie in
// leading vectors that are valid. flags emits the loads of one vector, at an
// offset in bytes, and returns vectors in which the bits of bad mark a doubt.
func (s isa) skip(n reg.Register, size int, bad uint64, flags func(at func(base reg.Register) Mem) []reg.VecVirtual) {
	i, mask := GP64(), s.repeat(bad)
	XORL(i.As32(), i.As32())
	for _, vectors := range []int{8, 1} {
		loop(i, n, vectors*s.width/size, func(exit LabelRef) {
			var all []reg.VecVirtual
			for v := range vectors {
				at := func(base reg.Register) Mem { return Mem{Base: base, Index: i, Scale: uint8(size), Disp: v * s.width} }
				all = append(all, s.or(flags(at)))
			}
			s.jumpIfAny(s.or(all), mask, exit)
		})
	}
	Store(i, ReturnIndex(0))
	VZEROUPPER()
	RET()
}

// or merges vectors, as a tree, overwriting some of them.
func (s isa) or(vs []reg.VecVirtual) reg.VecVirtual {
	for len(vs) > 1 {
		if s.wide() && len(vs) > 2 {
			VPTERNLOGD(U8(0xFE), vs[2], vs[1], vs[0])
			vs = append(vs[3:], vs[0])
		} else {
			VORPS(vs[1], vs[0], vs[0])
			vs = append(vs[2:], vs[0])
		}
	}
	return vs[0]
}

func (s isa) jumpIfAny(v, mask reg.VecVirtual, to LabelRef) {
	if s.wide() {
		k := K()
		VPTESTMD(mask, v, k)
		KORTESTW(k, k)
	} else {
		VPTEST(mask, v)
	}
	JNZ(to)
}

func (s isa) skipRows() {
	function("skipRows"+s.name, "func(rows []uint64, last uint64) int")
	rows, last := base("rows"), s.splat(Load(Param("last"), GP64()))
	s.skip(length("rows"), 8, topBits, func(at func(reg.Register) Mem) []reg.VecVirtual {
		row, room := s.load(at(rows)), s.vector()
		VPSUBQ(row, last, room)
		return []reg.VecVirtual{row, room}
	})
}

func (s isa) skipSpans() {
	function("skipSpans"+s.name, "func(offsets, lengths []uint64, size uint64) int")
	offsets, lengths, size := base("offsets"), base("lengths"), s.splat(Load(Param("size"), GP64()))
	s.skip(length("offsets"), 8, topBits, func(at func(reg.Register) Mem) []reg.VecVirtual {
		offset, count, room := s.load(at(offsets)), s.load(at(lengths)), s.vector()
		VPSUBQ(offset, size, room)
		VPSUBQ(count, room, room)
		return []reg.VecVirtual{offset, count, room}
	})
}

func (s isa) skipBools() {
	function("skipBools"+s.name, "func(b []byte) int")
	b := base("b")
	s.skip(length("b"), 1, 0xFEFE_FEFE_FEFE_FEFE, func(at func(reg.Register) Mem) []reg.VecVirtual {
		return []reg.VecVirtual{s.load(at(b))}
	})
}

// skipStride loads its words one by one. A gather instruction does no less, and
// is microcoded on AMD and on the Intel CPUs that were patched for Downfall.
func (s isa) skipStride() {
	const groups, groupWords = 4, 4
	function("skipStride"+s.name, "func(b []byte, stride, n int, want uint32) int")
	p, stride, n := base("b"), Load(Param("stride"), GP64()), Load(Param("n"), GP64())
	want, triple, i := XMM(), GP64(), GP64()
	VMOVD(Load(Param("want"), GP32()), want)
	VPBROADCASTD(want, want)
	LEAQ(Mem{Base: stride, Index: stride, Scale: 2}, triple)
	XORL(i.As32(), i.As32())
	words := [groupWords]Mem{{Base: p}, {Base: p, Index: stride, Scale: 1}, {Base: p, Index: stride, Scale: 2}, {Base: p, Index: triple, Scale: 1}}
	loop(i, n, groups*groupWords, func(exit LabelRef) {
		var all []reg.VecVirtual
		for range groups {
			all = append(all, s.differences(words[:], want))
			LEAQ(Mem{Base: p, Index: stride, Scale: groupWords}, p)
		}
		merged := s.or(all)
		VPTEST(merged, merged)
		JNZ(exit)
	})
	Store(i, ReturnIndex(0))
	RET()
}

// differences returns a 128-bit vector that is zero if all the words equal want.
func (s isa) differences(words []Mem, want reg.VecVirtual) reg.VecVirtual {
	v := XMM()
	if s.wide() {
		VPXORD_BCST(words[0], want, v)
		for _, word := range words[1:] {
			VPTERNLOGD_BCST(U8(0xF6), word, want, v) // v | (want ^ word)
		}
		return v
	}
	VBROADCASTSS(words[0], v)
	for lane := 1; lane < len(words); lane++ {
		next := XMM()
		VBROADCASTSS(words[lane], next)
		VPBLENDD(U8(1<<lane), next, v, v)
	}
	VPXOR(want, v, v)
	return v
}
