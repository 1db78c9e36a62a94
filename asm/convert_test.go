package asm_test

import (
	"bytes"
	"flag"
	"fmt"
	"math"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/tensorbop/tensorbop/asm"
	"github.com/tensorbop/tensorbop/internal/cast"
)

var exhaustive = flag.Bool("exhaustive", false, "narrow all 2^32 float32 values on every path")

// A format is a 16-bit float with its kernels.
type format struct {
	name           string
	mantissa, bias int
	narrow         func([]uint16, []float32)
	widen          func([]float32, []uint16)
}

var (
	bf16    = format{"bf16", 7, 127, asm.F32ToBF16, asm.BF16ToF32}
	f16     = format{"f16", 10, 15, asm.F32ToF16, asm.F16ToF32}
	formats = []format{bf16, f16}
)

func (f format) infinity() uint16 { return 0x7FFF &^ (1<<f.mantissa - 1) }

// value is the definition of a magnitude. It gives infinity's code the next
// power of two, which is how rounding treats it.
func (f format) value(code uint16) float64 {
	exponent, fraction := int(code>>f.mantissa), float64(code&(1<<f.mantissa-1))
	if exponent == 0 {
		return math.Ldexp(fraction, 1-f.bias-f.mantissa)
	}
	return math.Ldexp(1+math.Ldexp(fraction, -f.mantissa), exponent-f.bias)
}

func floats(bits []uint32) []float32 { return cast.Slice[float32](cast.Bytes(bits)) }

// same compares the bits of two outputs, and names the first input that differs.
func same[D, S any](t testing.TB, want, got []D, src []S) {
	if bytes.Equal(cast.Bytes(want), cast.Bytes(got)) {
		return
	}
	t.Helper()
	for i := range want {
		require.Equalf(t, cast.Bytes(want[i:i+1]), cast.Bytes(got[i:i+1]),
			"%v: element %d of %d, input bytes %x", asm.Current(), i, len(src), cast.Bytes(src[i:i+1]))
	}
}

// twin returns what the pure Go path makes of src.
func twin[D, S any](t testing.TB, kernel func([]D, []S), src []S) []D {
	t.Helper()
	want := make([]D, len(src))
	on(t, asm.Go, func() { kernel(want, src) })
	return want
}

// noise returns random bits, among which are NaNs and subnormals.
func noise[T any](n int) []T {
	s := make([]T, n)
	_, _ = rand.NewChaCha8([32]byte{}).Read(cast.Bytes(s))
	return s
}

func TestKnownHardCases(t *testing.T) {
	cases := []struct {
		format
		in   uint32
		want uint16
	}{
		{bf16, 0x7F800001, 0x7FC0}, // a NaN, which cutting would make infinite
		{bf16, 0xFFFFFFFF, 0xFFFF}, // a NaN, which rounding would make zero
		{bf16, 0x3E89CCD5, 0x3E8A}, // 0.26953125: rounded, not cut
		{bf16, 0x00400000, 0x0040}, // a subnormal, which VCVTNEPS2BF16 flushes
		{bf16, 0x7F7FFFFF, 0x7F80},
		{bf16, 0xFF800000, 0xFF80},
		{f16, 0x7F800001, 0x7E00},
		{f16, 0x477FEFFF, 0x7BFF}, // just under 65520
		{f16, 0x477FF000, 0x7C00},
		{f16, 0x33000000, 0x0000}, // half the least subnormal
		{f16, 0x33000001, 0x0001},
	}
	eachPath(t, func(t *testing.T) {
		for _, c := range cases {
			for lane := range 100 {
				src, want, got := make([]uint32, 100), make([]uint16, 100), make([]uint16, 100)
				src[lane], want[lane] = c.in, c.want
				c.narrow(got, floats(src))
				same(t, want, got, src)
			}
		}
	})
}

func TestWideningEveryInput(t *testing.T) {
	for _, f := range formats {
		src, want := make([]uint16, 1<<16), make([]uint32, 1<<16)
		for i := range src {
			src[i] = uint16(i)
			magnitude := src[i] & 0x7FFF
			switch {
			case magnitude < f.infinity():
				want[i] = math.Float32bits(float32(f.value(magnitude)))
			case magnitude > f.infinity() && f.name == "f16":
				want[i] = 0x7FC00000 | uint32(magnitude)<<13
			default:
				want[i] = 0x7F800000 | uint32(magnitude)<<(23-f.mantissa)&0x7FFFFF
			}
			want[i] |= uint32(i>>15) << 31
		}
		eachPath(t, func(t *testing.T) {
			got := make([]float32, len(src))
			f.widen(got, src)
			same(t, floats(want), got, src)
		})
	}
}

func TestNarrowingAtEveryTie(t *testing.T) {
	for _, f := range formats {
		var src []uint32
		var want []uint16
		for code := range f.infinity() {
			exact, tie := math.Float32bits(float32(f.value(code))), math.Float32bits(float32((f.value(code)+f.value(code+1))/2))
			for sign := range uint32(2) {
				s, c := sign<<31, uint16(sign<<15)|code
				src = append(src, s|exact, s|(tie-1), s|tie, s|(tie+1))
				want = append(want, c, c, c+c&1, c+1)
			}
		}
		eachPath(t, func(t *testing.T) {
			got := make([]uint16, len(src))
			f.narrow(got, floats(src))
			same(t, want, got, src)
		})
	}
}

// TestNarrowingEveryInput takes a sample unless -exhaustive is given. Its parts
// can run apart: -run 'NarrowingEveryInput/bf16/part0'.
func TestNarrowingEveryInput(t *testing.T) {
	const parts, batch = 4, 1 << 14
	step := uint64(1021)
	if *exhaustive {
		step = 1
	}
	for _, f := range formats {
		for part := range uint64(parts) {
			t.Run(fmt.Sprintf("%s/part%d", f.name, part), func(t *testing.T) {
				src, got := make([]uint32, batch), make([]uint16, batch)
				for first := part << 32 / parts; first < (part+1)<<32/parts; first += batch * step {
					for i := range src {
						src[i] = uint32(first + uint64(i)*step)
					}
					want := twin(t, f.narrow, floats(src))
					for _, p := range slices.DeleteFunc(asm.Paths(), func(p asm.Path) bool { return p == asm.Go }) {
						on(t, p, func() {
							clear(got)
							f.narrow(got, floats(src))
							same(t, want, got, src)
						})
					}
				}
			})
		}
	}
}

func TestConvertingEveryLengthAndAlignment(t *testing.T) {
	for _, f := range formats {
		betweenGuards(t, f.narrow)
		betweenGuards(t, f.widen)
	}
}

func betweenGuards[D, S any](t *testing.T, kernel func([]D, []S)) {
	input := noise[S](longest)
	want := cast.Bytes(twin(t, kernel, input))
	in, out := guarded(t), guarded(t)
	sentinels := bytes.Repeat([]byte{0xA5}, len(out))
	from, to := placements(cast.SizeOf[S]()), placements(cast.SizeOf[D]())
	copy(out, sentinels)
	eachPath(t, func(t *testing.T) {
		for n := range longest + 1 {
			for i := range max(len(from), len(to)) {
				// Adding n pairs each side's placements differently at each length.
				src, size := put(in, from[(i+n)%len(from)], input[:n]), n*cast.SizeOf[D]()
				start := to[i%len(to)].start(out, size)
				dst := out[start : start+size]
				kernel(cast.Slice[D](dst), src)
				same(t, cast.Slice[D](want[:size]), cast.Slice[D](dst), src)
				if copy(dst, sentinels); !bytes.Equal(out, sentinels) {
					t.Fatalf("%d elements at %d: wrote outside dst", n, start)
				}
			}
		}
	})
}

// Outputs this large are streamed, and are converted in several chunks.
func TestConvertingMillions(t *testing.T) {
	const n = 4<<20 + 37
	wide, narrow := noise[float32](n), noise[uint16](n)
	for _, f := range formats {
		large(t, f.narrow, wide)
		large(t, f.widen, narrow)
	}
}

func large[D, S any](t *testing.T, kernel func([]D, []S), src []S) {
	want := twin(t, kernel, src)
	size := len(cast.Bytes(want))
	buf := make([]byte, size+2*vectorSize)
	for _, p := range asm.Paths() {
		for _, gap := range []int{0, 1, 20} {
			if p == asm.Go || !cast.CanAlias[D](buf[gap:]) {
				continue
			}
			clear(buf)
			on(t, p, func() {
				kernel(cast.Slice[D](buf[gap:]), src)
				same(t, want, cast.Slice[D](buf[gap:gap+size]), src)
			})
			require.Equal(t, make([]byte, 2*vectorSize), slices.Concat(buf[:gap], buf[gap+size:]))
		}
	}
}

func TestAShortDstPanicsDespiteItsCapacity(t *testing.T) {
	for _, f := range formats {
		require.Panics(t, func() { f.narrow(make([]uint16, 63, 64), make([]float32, 64)) })
		require.Panics(t, func() { f.widen(make([]float32, 63, 64), make([]uint16, 64)) })
	}
}
