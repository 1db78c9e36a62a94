//go:build !purego

package asm

//go:noescape
func f32ToBF16NEON(dst []uint16, src []float32)

//go:noescape
func bf16ToF32NEON(dst []float32, src []uint16)

//go:noescape
func f32ToF16NEON(dst []uint16, src []float32)

//go:noescape
func f16ToF32NEON(dst []float32, src []uint16)

//go:noescape
func skipRowsNEON(rows []uint64, last uint64) int

//go:noescape
func skipSpansNEON(offsets, lengths []uint64, size uint64) int

//go:noescape
func skipStrideNEON(b []byte, stride, n int, want uint32) int

//go:noescape
func skipBoolsNEON(b []byte) int

//go:noescape
func prefetchRows(table []byte, rowBytes, span int, rows []uint64)

//go:noescape
func markDiffNEON(masks []uint64, lines []uint32, a, b []byte) int
