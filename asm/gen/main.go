// Gen writes the amd64 assembly of package asm, with avo. It is a module of its
// own so that avo is no dependency of the library. Run it with go generate.
package main

import (
	"fmt"

	. "github.com/mmcloughlin/avo/build"
	. "github.com/mmcloughlin/avo/operand"
	"github.com/mmcloughlin/avo/reg"
)

// An isa is an instruction set that the kernels are written for.
type isa struct {
	name   string
	width  int // bytes in a vector
	vector func() reg.VecVirtual
}

var (
	avx2   = isa{"AVX2", 32, YMM}
	avx512 = isa{"AVX512", 64, ZMM}
)

const cacheLine = 64

func main() {
	ConstraintExpr("!purego")
	for _, set := range []isa{avx2, avx512} {
		set.conversions()
		set.checks()
	}
	prefetchRows()
	avx2.markDiff()
	avx512.markDiff()
	Generate()
}

func (s isa) wide() bool { return s.name == avx512.name }

// function starts a leaf function that keeps no pointer.
func function(name, signature string) {
	TEXT(name, NOSPLIT, signature)
	Pragma("noescape")
}

func base(param string) reg.Register   { return Load(Param(param).Base(), GP64()) }
func length(param string) reg.Register { return Load(Param(param).Len(), GP64()) }

// splat returns a vector that repeats the 64 bits in r.
func (s isa) splat(r reg.Register) reg.VecVirtual {
	v := s.vector()
	VMOVQ(r, v.AsX())
	VPBROADCASTQ(v.AsX(), v)
	return v
}

// repeat returns a vector that repeats the given 64 bits.
func (s isa) repeat(bits uint64) reg.VecVirtual {
	r := GP64()
	MOVQ(U64(bits), r)
	return s.splat(r)
}

func (s isa) load(m Mem) reg.VecVirtual {
	v := s.vector()
	VMOVUPS(m, v)
	return v
}

// table returns a vector of constant 64-bit words.
func (s isa) table(name string, words []uint64) reg.VecVirtual {
	m := GLOBL(name, RODATA|NOPTR)
	for i, word := range words {
		DATA(8*i, U64(word))
	}
	return s.load(m)
}

var labels int

// label returns a new label's name.
func label(prefix string) string {
	labels++
	return fmt.Sprintf("%s%d", prefix, labels)
}

// loop emits body for as long as step more elements lie between i and n, adding
// step to i each time. The body may leave by jumping to the label that it gets.
func loop(i, n reg.Register, step int, body func(exit LabelRef)) {
	top, exit := label("loop"), label("exit")
	last := GP64()
	LEAQ(Mem{Base: n, Disp: -step}, last)
	CMPQ(i, last)
	JG(LabelRef(exit))
	Label(top)
	body(LabelRef(exit))
	ADDQ(U32(step), i)
	CMPQ(i, last)
	JLE(LabelRef(top))
	Label(exit)
}
