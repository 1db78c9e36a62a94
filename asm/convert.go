package asm

// F32ToBF16 narrows src into the start of dst as bfloat16. It rounds to nearest
// even and keeps subnormals. A NaN becomes a quiet NaN with the same sign and
// leading payload bits.
//
// Like the other conversions, it panics if dst is shorter than src, and the two
// must not overlap.
func F32ToBF16(dst []uint16, src []float32) { f32ToBF16Go(fit(dst, len(src)), src) }

// BF16ToF32 widens the bfloat16 values of src into the start of dst, exactly.
func BF16ToF32(dst []float32, src []uint16) { bf16ToF32Go(fit(dst, len(src)), src) }

// F32ToF16 narrows src into the start of dst as IEEE 754 binary16, by the rules
// of [F32ToBF16]. Magnitudes of 65520 and above become infinite.
func F32ToF16(dst []uint16, src []float32) { f32ToF16Go(fit(dst, len(src)), src) }

// F16ToF32 widens the IEEE 754 binary16 values of src into the start of dst,
// exactly, except that a signalling NaN becomes quiet.
func F16ToF32(dst []float32, src []uint16) { f16ToF32Go(fit(dst, len(src)), src) }

// fit cuts dst to n elements without reaching into its spare capacity.
func fit[T any](dst []T, n int) []T {
	if len(dst) < n {
		panic("asm: dst is shorter than src")
	}
	return dst[:n]
}
