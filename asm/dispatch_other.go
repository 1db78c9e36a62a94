//go:build purego || !(amd64 || arm64)

package asm

func detect() []Path { return []Path{Go} }

func f32ToBF16(dst []uint16, src []float32, _ bool) { f32ToBF16Go(dst, src) }
func bf16ToF32(dst []float32, src []uint16, _ bool) { bf16ToF32Go(dst, src) }
func f32ToF16(dst []uint16, src []float32, _ bool)  { f32ToF16Go(dst, src) }
func f16ToF32(dst []float32, src []uint16, _ bool)  { f16ToF32Go(dst, src) }

func skipRows([]uint64, uint64) int           { return 0 }
func skipSpans(_, _ []uint64, _ uint64) int   { return 0 }
func skipStride([]byte, int, int, uint32) int { return 0 }
func skipBools([]byte) int                    { return 0 }

func prefetchRows([]byte, int, int, []uint64) {}

func markDiff(masks []uint64, lines []uint32, a, b []byte) int { return markDiffGo(masks, lines, a, b) }
