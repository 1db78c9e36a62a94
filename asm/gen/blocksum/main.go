// Blocksum writes the amd64 assembly of package blocksum, with avo. Run it with go generate.
package main

import (
	. "github.com/mmcloughlin/avo/build"
	. "github.com/mmcloughlin/avo/operand"
	"github.com/mmcloughlin/avo/reg"
)

// XXH3 takes a long input in stripes of 64 bytes, and scrambles its eight
// accumulators after each round of 16 stripes but the last.
const (
	stripeSize = 64
	roundSize  = 16 * stripeSize
	rounds     = 4 // in a block of 4 KiB

	// These are offsets in XXH3's secret.
	secretStep, scrambleSecret, lastSecret = 8, 128, 121

	prime32 = 0x9E3779B1

	// ahead is how far each stream is prefetched. It passes the block's end, and so
	// reaches into the block that the next call takes.
	ahead = 1024
)

// A stream is a block being hashed. Each half of a stripe has its own accumulators.
type stream struct {
	at   reg.Register
	half [2]reg.VecVirtual
}

func main() {
	ConstraintExpr("!purego")
	TEXT("accumulatePair", NOSPLIT, "func(a, b *[4096]byte, secret *[192]byte, acc *[2][8]uint64)")
	Pragma("noescape")
	secret, acc := Load(Param("secret"), GP64()), Load(Param("acc"), GP64())
	streams := []stream{{at: Load(Param("a"), GP64())}, {at: Load(Param("b"), GP64())}}
	each := func(do func(s *stream, half int, saved Mem)) {
		for i := range streams {
			for half := range 2 {
				do(&streams[i], half, Mem{Base: acc, Disp: stripeSize*i + 32*half})
			}
		}
	}
	each(func(s *stream, half int, saved Mem) {
		s.half[half] = YMM()
		VMOVDQU(saved, s.half[half])
	})
	prime, scalar, left := YMM(), GP64(), GP64()
	MOVL(U32(prime32), scalar.As32())
	VMOVQ(scalar, prime.AsX())
	VPBROADCASTQ(prime.AsX(), prime)
	MOVQ(U32(rounds), left)

	Label("round")
	for offset := 0; offset < roundSize-stripeSize; offset += stripeSize {
		stripe(streams, offset, Mem{Base: secret, Disp: offset / stripeSize * secretStep})
	}
	DECQ(left)
	JZ(LabelRef("last"))
	stripe(streams, roundSize-stripeSize, Mem{Base: secret, Disp: 15 * secretStep})
	each(func(s *stream, half int, _ Mem) {
		scramble(s.half[half], Mem{Base: secret, Disp: scrambleSecret + 32*half}, prime)
	})
	for _, s := range streams {
		ADDQ(U32(roundSize), s.at)
	}
	JMP(LabelRef("round"))

	Label("last")
	stripe(streams, roundSize-stripeSize, Mem{Base: secret, Disp: lastSecret})
	each(func(s *stream, half int, saved Mem) { VMOVDQU(s.half[half], saved) })
	VZEROUPPER()
	RET()
	Generate()
}

// stripe adds the 64 bytes at an offset of each stream. Each word goes to its
// neighbour's accumulator, and the product of its halves, mixed with the secret, to its own.
func stripe(streams []stream, offset int, secret Mem) {
	for _, s := range streams {
		PREFETCHT0(Mem{Base: s.at, Disp: offset + ahead})
	}
	for half := range 2 {
		key := YMM()
		VMOVDQU(secret.Offset(32*half), key)
		for _, s := range streams {
			data, mixed, high := YMM(), YMM(), YMM()
			VMOVDQU(Mem{Base: s.at, Disp: offset + 32*half}, data)
			VPXOR(key, data, mixed)
			VPSRLQ(U8(32), mixed, high)
			VPMULUDQ(high, mixed, mixed)
			VPSHUFD(U8(0x4e), data, data)
			VPADDQ(data, mixed, mixed)
			VPADDQ(mixed, s.half[half], s.half[half])
		}
	}
}

// scramble sets acc to (acc ^ acc>>47 ^ secret) * prime, in two 32-bit products.
func scramble(acc reg.VecVirtual, secret Mem, prime reg.VecVirtual) {
	high := YMM()
	VPSRLQ(U8(47), acc, high)
	VPXOR(high, acc, acc)
	VPXOR(secret, acc, acc)
	VPSRLQ(U8(32), acc, high)
	VPMULUDQ(prime, acc, acc)
	VPMULUDQ(prime, high, high)
	VPSLLQ(U8(32), high, high)
	VPADDQ(high, acc, acc)
}
