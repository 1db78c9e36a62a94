package main

import (
	. "github.com/mmcloughlin/avo/build"
	. "github.com/mmcloughlin/avo/operand"
	"github.com/mmcloughlin/avo/reg"
)

func prefetchRows() {
	function("prefetchRows", "func(table []byte, rowBytes, span int, rows []uint64)")
	table, rows, n, i := base("table"), base("rows"), length("rows"), GP64()
	rowBytes, span := Load(Param("rowBytes"), GP64()), Load(Param("span"), GP64())
	XORL(i.As32(), i.As32())
	loop(i, n, 1, func(LabelRef) {
		p := GP64()
		MOVQ(Mem{Base: rows, Index: i, Scale: 8}, p)
		IMULQ(rowBytes, p)
		ADDQ(table, p)
		prefetchLines(p, span)
	})
	RET()
}

// prefetchLines requests each line that the n bytes at p touch, and advances p.
// It counts bytes instead of comparing addresses, which a wild row could wrap.
func prefetchLines(p, n reg.Register) {
	left := GP64()
	MOVQ(p, left)
	ANDQ(U8(cacheLine-1), left)
	ADDQ(n, left)
	Label("line")
	PREFETCHT0(Mem{Base: p})
	ADDQ(U8(cacheLine), p)
	SUBQ(U8(cacheLine), left)
	JG(LabelRef("line"))
}
