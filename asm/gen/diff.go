package main

import (
	. "github.com/mmcloughlin/avo/build"
	. "github.com/mmcloughlin/avo/operand"
	"github.com/mmcloughlin/avo/reg"
)

// diffAhead is how far ahead markDiff prefetches, in bytes. The CPU's own prefetcher
// stops at the end of each page.
const diffAhead = 1024

// markDiff stores a note for every line, and keeps it only if the line differs.
func (s isa) markDiff() {
	function("markDiff"+s.name, "func(masks []uint64, lines []uint32, a, b []byte) int")
	masks, lines, a, b := base("masks"), base("lines"), base("a"), base("b")
	i, marked := GP64(), GP64()
	XORL(i.As32(), i.As32())
	XORL(marked.As32(), marked.As32())
	at := func(p reg.Register, offset int) Mem { return Mem{Base: p, Index: i, Scale: 1, Disp: offset} }
	loop(i, length("a"), cacheLine, func(LabelRef) {
		PREFETCHT0(at(a, diffAhead))
		PREFETCHT0(at(b, diffAhead))
		mask := GP64()
		if s.wide() {
			k := K()
			VPCMPEQB(at(b, 0), s.load(at(a, 0)), k)
			KMOVQ(k, mask)
		} else {
			upper := GP64()
			for half, bits := range []reg.GPVirtual{mask, upper} {
				v := s.load(at(a, half*s.width))
				VPCMPEQB(at(b, half*s.width), v, v)
				VPMOVMSKB(v, bits.As32())
			}
			SHLQ(U8(32), upper)
			ORQ(upper, mask)
		}
		NOTQ(mask)
		MOVQ(mask, Mem{Base: masks, Index: marked, Scale: 8})
		MOVL(i.As32(), Mem{Base: lines, Index: marked, Scale: 4})
		NEGQ(mask) // sets the carry unless the mask is 0
		ADCQ(U8(0), marked)
	})
	Store(marked, ReturnIndex(0))
	VZEROUPPER()
	RET()
}
