//go:build !purego

#include "textflag.h"

// Every function is a leaf without a frame, and uses only R0 to R7 and vector
// registers, so it leaves alone what Go reserves: R18 and R27 to R30. The
// conversions of float16 rely on the FPCR that Go's ABI fixes: rounding to nearest
// even, no flushing to zero, and NaNs that keep their payload.

// Instructions that Go's assembler lacks. The arguments are register numbers,
// sources first.
#define FCVTL(n, d)   WORD $(0x0E217800 | (n<<5) | d)           // FCVTL  Vd.4S, Vn.4H
#define FCVTL2(n, d)  WORD $(0x4E217800 | (n<<5) | d)           // FCVTL2 Vd.4S, Vn.8H
#define FCVTN(n, d)   WORD $(0x0E216800 | (n<<5) | d)           // FCVTN  Vd.4H, Vn.4S
#define FCVTN2(n, d)  WORD $(0x4E216800 | (n<<5) | d)           // FCVTN2 Vd.8H, Vn.4S
#define CMHI(m, n, d) WORD $(0x6E603400 | (m<<16) | (n<<5) | d) // CMHI   Vd.8H, Vn.8H, Vm.8H

// A conversion keeps dst in R0, src in R1 and the elements left in R2, at least
// 16 at first. Its loop converts 16 and ends in NEXT, which steps back before a
// last, partial block so that it overlaps the one before. The arguments are the
// logarithms of the element sizes.
#define NEXT(dstShift, srcShift) \
	SUB  $16, R2              \
	CMP  $16, R2              \
	BGE  loop                 \
	CBZ  R2, done             \
	SUB  $16, R2              \
	ADD  R2<<dstShift, R0, R0 \
	ADD  R2<<srcShift, R1, R1 \
	MOVD $16, R2              \
	B    loop

#define SPLAT16(value, v) \
	MOVD $value, R3 \
	VDUP R3, v.H8

// ROUND rounds eight floats, split into their halves lo and hi, into out. It
// rounds up when lo, with hi's last bit to break a tie, is above one half. A
// float is NaN when its magnitude, with lo folded into the last bit, is above
// infinity's.
#define ROUND(lo, hi, out) \
	VAND  V16.B16, hi.B16, V6.B16  \
	VORR  lo.B16, V6.B16, V6.B16   \
	CMHI(17, 6, 6)                 \
	VSUB  V6.H8, hi.H8, out.H8     \
	VUMIN V16.H8, lo.H8, V6.H8     \
	VAND  V18.B16, hi.B16, V7.B16  \
	VORR  V6.B16, V7.B16, V7.B16   \
	CMHI(19, 7, 7)                 \
	VORR  V20.B16, hi.B16, V6.B16  \
	VBIT  V7.B16, V6.B16, out.B16

// func f32ToBF16NEON(dst []uint16, src []float32)
TEXT ·f32ToBF16NEON(SB), NOSPLIT, $0-48
	MOVD dst_base+0(FP), R0
	MOVD src_base+24(FP), R1
	MOVD src_len+32(FP), R2
	SPLAT16(0x0001, V16)
	SPLAT16(0x8000, V17)
	SPLAT16(0x7FFF, V18)
	SPLAT16(0x7F80, V19)
	SPLAT16(0x0040, V20)

loop:
	VLD2.P 32(R1), [V0.H8, V1.H8]
	VLD2.P 32(R1), [V2.H8, V3.H8]
	ROUND(V0, V1, V4)
	ROUND(V2, V3, V5)
	VST1.P [V4.H8, V5.H8], 32(R0)
	NEXT(1, 2)

done:
	RET

// func bf16ToF32NEON(dst []float32, src []uint16)
TEXT ·bf16ToF32NEON(SB), NOSPLIT, $0-48
	MOVD dst_base+0(FP), R0
	MOVD src_base+24(FP), R1
	MOVD src_len+32(FP), R2
	VEOR V16.B16, V16.B16, V16.B16

loop:
	VLD1.P 32(R1), [V0.H8, V1.H8]
	VZIP1  V0.H8, V16.H8, V2.H8
	VZIP2  V0.H8, V16.H8, V3.H8
	VZIP1  V1.H8, V16.H8, V4.H8
	VZIP2  V1.H8, V16.H8, V5.H8
	VST1.P [V2.S4, V3.S4, V4.S4, V5.S4], 64(R0)
	NEXT(2, 1)

done:
	RET

// func f32ToF16NEON(dst []uint16, src []float32)
TEXT ·f32ToF16NEON(SB), NOSPLIT, $0-48
	MOVD dst_base+0(FP), R0
	MOVD src_base+24(FP), R1
	MOVD src_len+32(FP), R2

loop:
	VLD1.P 64(R1), [V0.S4, V1.S4, V2.S4, V3.S4]
	FCVTN(0, 4)
	FCVTN(2, 5)
	FCVTN2(1, 4)
	FCVTN2(3, 5)
	VST1.P [V4.H8, V5.H8], 32(R0)
	NEXT(1, 2)

done:
	RET

// func f16ToF32NEON(dst []float32, src []uint16)
TEXT ·f16ToF32NEON(SB), NOSPLIT, $0-48
	MOVD dst_base+0(FP), R0
	MOVD src_base+24(FP), R1
	MOVD src_len+32(FP), R2

loop:
	VLD1.P 32(R1), [V0.H8, V1.H8]
	FCVTL(0, 2)
	FCVTL2(0, 3)
	FCVTL(1, 4)
	FCVTL2(1, 5)
	VST1.P [V2.S4, V3.S4, V4.S4, V5.S4], 64(R0)
	NEXT(2, 1)

done:
	RET

// A skip keeps the elements passed in R3 and those left in R2. TAKE claims the
// next n of them, or ends.
#define TAKE(n) \
	SUBS $n, R2 \
	BLT  done

// PASS ends if V0 has any of the bits in either half, and else counts n.
#define PASS(bits, n) \
	VMOV V0.D[0], R4 \
	VMOV V0.D[1], R5 \
	ORR  R5, R4      \
	TST  $bits, R4   \
	BNE  done        \
	ADD  $n, R3      \
	B    loop

// MERGE ors four registers into V0.
#define MERGE(a, b, c, d) \
	VORR a.B16, b.B16, b.B16 \
	VORR c.B16, d.B16, d.B16 \
	VORR b.B16, d.B16, V0.B16

// ROW sets the top bits of row if it is above V16, or has them set itself.
#define ROW(row) \
	VSUB row.D2, V16.D2, V17.D2 \
	VORR V17.B16, row.B16, row.B16

// func skipRowsNEON(rows []uint64, last uint64) int
TEXT ·skipRowsNEON(SB), NOSPLIT, $0-40
	MOVD rows_base+0(FP), R0
	MOVD rows_len+8(FP), R2
	MOVD last+24(FP), R4
	VDUP R4, V16.D2
	MOVD ZR, R3

loop:
	TAKE(16)
	VLD1.P 64(R0), [V0.D2, V1.D2, V2.D2, V3.D2]
	VLD1.P 64(R0), [V4.D2, V5.D2, V6.D2, V7.D2]
	ROW(V0)
	ROW(V1)
	ROW(V2)
	ROW(V3)
	ROW(V4)
	ROW(V5)
	ROW(V6)
	ROW(V7)
	MERGE(V0, V1, V2, V3)
	VORR V0.B16, V4.B16, V4.B16
	MERGE(V4, V5, V6, V7)
	PASS(0xC000000000000000, 16)

done:
	MOVD R3, ret+32(FP)
	RET

// SPAN sets the top bits of offset if the span ends after V16, or either of its
// numbers has them set.
#define SPAN(offset, length) \
	VADD offset.D2, length.D2, V17.D2       \
	VSUB V17.D2, V16.D2, V17.D2             \
	VORR length.B16, offset.B16, offset.B16 \
	VORR V17.B16, offset.B16, offset.B16

// func skipSpansNEON(offsets, lengths []uint64, size uint64) int
TEXT ·skipSpansNEON(SB), NOSPLIT, $0-64
	MOVD offsets_base+0(FP), R0
	MOVD offsets_len+8(FP), R2
	MOVD lengths_base+24(FP), R1
	MOVD size+48(FP), R4
	VDUP R4, V16.D2
	MOVD ZR, R3

loop:
	TAKE(8)
	VLD1.P 64(R0), [V0.D2, V1.D2, V2.D2, V3.D2]
	VLD1.P 64(R1), [V4.D2, V5.D2, V6.D2, V7.D2]
	SPAN(V0, V4)
	SPAN(V1, V5)
	SPAN(V2, V6)
	SPAN(V3, V7)
	MERGE(V0, V1, V2, V3)
	PASS(0xC000000000000000, 8)

done:
	MOVD R3, ret+56(FP)
	RET

// WORDS loads four words, R1 apart, into v, and leaves how they differ from V16.
#define WORDS(v) \
	VLD1.P (R0)(R1), v.S[0] \
	VLD1.P (R0)(R1), v.S[1] \
	VLD1.P (R0)(R1), v.S[2] \
	VLD1.P (R0)(R1), v.S[3] \
	VEOR   V16.B16, v.B16, v.B16

// func skipStrideNEON(b []byte, stride, n int, want uint32) int
TEXT ·skipStrideNEON(SB), NOSPLIT, $0-56
	MOVD  b_base+0(FP), R0
	MOVD  stride+24(FP), R1
	MOVD  n+32(FP), R2
	MOVWU want+40(FP), R4
	VDUP  R4, V16.S4
	MOVD  ZR, R3

loop:
	TAKE(8)

	// Fresh registers, so that the loads do not wait for the last round's.
	VMOVI $0, V0.B16
	VMOVI $0, V1.B16
	WORDS(V0)
	WORDS(V1)
	VORR  V1.B16, V0.B16, V0.B16
	VMOV  V0.D[0], R4
	VMOV  V0.D[1], R5
	ORR   R5, R4
	CBNZ  R4, done
	ADD   $8, R3
	B     loop

done:
	MOVD R3, ret+48(FP)
	RET

// func skipBoolsNEON(b []byte) int
TEXT ·skipBoolsNEON(SB), NOSPLIT, $0-32
	MOVD b_base+0(FP), R0
	MOVD b_len+8(FP), R2
	MOVD ZR, R3

loop:
	TAKE(64)
	VLD1.P 64(R0), [V0.B16, V1.B16, V2.B16, V3.B16]
	MERGE(V0, V1, V2, V3)
	PASS(0xFEFEFEFEFEFEFEFE, 64)

done:
	MOVD R3, ret+24(FP)
	RET

// func prefetchRows(table []byte, rowBytes, span int, rows []uint64)
TEXT ·prefetchRows(SB), NOSPLIT, $0-64
	MOVD table_base+0(FP), R0
	MOVD rowBytes+24(FP), R1
	MOVD span+32(FP), R7
	MOVD rows_base+40(FP), R3
	MOVD rows_len+48(FP), R2

loop:
	TAKE(1)
	MOVD.P 8(R3), R4
	MUL    R1, R4
	ADD    R0, R4

	// R5 counts the bytes left, from the start of the first line.
	AND $63, R4, R5
	ADD R7, R5

line:
	PRFM (R4), PLDL1KEEP
	ADD  $64, R4
	SUBS $64, R5
	BGT  line
	B    loop

done:
	RET

// SAME leaves in each byte of x its bit of V16 if the byte equals that of y.
#define SAME(x, y) \
	VCMEQ x.B16, y.B16, x.B16 \
	VAND  V16.B16, x.B16, x.B16

// func markDiffNEON(masks []uint64, lines []uint32, a, b []byte) int
TEXT ·markDiffNEON(SB), NOSPLIT, $0-104
	MOVD masks_base+0(FP), R5
	MOVD lines_base+24(FP), R6
	MOVD a_base+48(FP), R0
	MOVD a_len+56(FP), R2
	MOVD b_base+72(FP), R1
	MOVD $0x8040201008040201, R4
	VDUP R4, V16.D2
	MOVD ZR, R3
	MOVD ZR, R7

loop:
	TAKE(64)
	VLD1.P 64(R0), [V0.B16, V1.B16, V2.B16, V3.B16]
	VLD1.P 64(R1), [V4.B16, V5.B16, V6.B16, V7.B16]
	SAME(V0, V4)
	SAME(V1, V5)
	SAME(V2, V6)
	SAME(V3, V7)

	// Three rounds of pairwise sums pack each eight bytes into one.
	VADDP V1.B16, V0.B16, V0.B16
	VADDP V3.B16, V2.B16, V2.B16
	VADDP V2.B16, V0.B16, V0.B16
	VADDP V0.B16, V0.B16, V0.B16
	VMOV  V0.D[0], R4
	MVN   R4, R4
	MOVD  R4, (R5)(R3<<3)
	MOVW  R7, (R6)(R3<<2)
	CMP   $0, R4
	CINC  NE, R3, R3
	ADD   $64, R7
	B     loop

done:
	MOVD R3, ret+96(FP)
	RET
