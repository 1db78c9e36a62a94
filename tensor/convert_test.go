package tensor_test

import (
	"bytes"
	"encoding/binary"
	"errors"
	"io"
	"math"
	"math/rand/v2"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/tensorbop/tensorbop/asm"
	"github.com/tensorbop/tensorbop/internal/testing/testenv"
	"github.com/tensorbop/tensorbop/tensor"
)

var floats = slices.DeleteFunc(tensor.DTypes(), func(d tensor.DType) bool { return !d.IsFloat() })

func width(d tensor.DType) int {
	_, size := d.Block()
	return size
}

func noise(n int) []byte {
	b := make([]byte, n)
	_, _ = rand.NewChaCha8([32]byte{}).Read(b)
	return b
}

func converted(t testing.TB, to tensor.DType, src []byte, from tensor.DType) []byte {
	t.Helper()
	dst := make([]byte, len(src)/width(from)*width(to))
	require.NoError(t, tensor.Convert(dst, to, src, from))
	return dst
}

func encode(t testing.TB, values any) []byte {
	t.Helper()
	b, err := binary.Append(nil, binary.LittleEndian, values)
	require.NoError(t, err)
	return b
}

func decode(t testing.TB, b []byte, d tensor.DType) []float64 {
	t.Helper()
	wide := converted(t, tensor.F64, b, d)
	values := make([]float64, len(wide)/8)
	for i := range values {
		values[i] = math.Float64frombits(binary.LittleEndian.Uint64(wide[8*i:]))
	}
	return values
}

// everyCode returns all the values of a dtype of one or two bytes.
func everyCode(d tensor.DType) []byte {
	var b []byte
	for code := range 1 << (8 * width(d)) {
		b = append(b, []byte{byte(code), byte(code >> 8)}[:width(d)]...)
	}
	return b
}

func eachPath(t *testing.T, test func(*testing.T)) {
	defer func(p asm.Path) { require.NoError(t, asm.Use(p)) }(asm.Current())
	for _, p := range asm.Paths() {
		require.NoError(t, asm.Use(p))
		t.Run(p.String(), test)
	}
}

func TestKnownValues(t *testing.T) {
	inf, nan, negativeZero := math.Inf(1), math.NaN(), math.Copysign(0, -1)
	for _, c := range []struct {
		to   tensor.DType
		in   []float64
		want any
	}{
		{tensor.F8E4M3, []float64{1, 0x1p-9, 448, 464, 465, -inf, nan, negativeZero}, []uint8{0x38, 1, 0x7E, 0x7E, 0x7F, 0xFF, 0x7F, 0x80}},
		{tensor.F8E5M2, []float64{1, 0x1p-16, 57344, 61440, -inf, nan}, []uint8{0x3C, 1, 0x7B, 0x7C, 0xFC, 0x7E}},
		{tensor.F8E4M3FNUZ, []float64{1, 240, 248, nan, negativeZero, -1e-9}, []uint8{0x40, 0x7F, 0x80, 0x80, 0, 0}},
		{tensor.F8E5M2FNUZ, []float64{1, -57344, inf, negativeZero}, []uint8{0x40, 0xFF, 0x80, 0}},
		{tensor.BF16, []float64{1, 1e300, -1e-300, 0x1p-133, nan, -inf}, []uint16{0x3F80, 0x7F80, 0x8000, 1, 0x7FC0, 0xFF80}},
		{tensor.F16, []float64{1, 65519.999999, 65520, 0x1p-24, nan}, []uint16{0x3C00, 0x7BFF, 0x7C00, 1, 0x7E00}},
		{tensor.F32, []float64{1 + 0x1p-24, 1 + 0x1p-24 + 0x1p-52, 1e300}, []uint32{0x3F800000, 0x3F800001, 0x7F800000}},
	} {
		require.Equal(t, encode(t, c.want), converted(t, c.to, encode(t, c.in), tensor.F64), c.to)
	}
}

// A float64 next to a tie becomes the tie itself if it is first rounded to float32.
func TestFloat64NarrowsInOneRounding(t *testing.T) {
	for _, d := range floats {
		if width(d) > 2 {
			continue
		}
		values := decode(t, everyCode(d), d)
		var in, want []float64
		for code := 0; values[code+1] <= math.MaxFloat64; code++ {
			below, above := values[code], values[code+1]
			tie := (below + above) / 2
			for _, sign := range []float64{1, -1} {
				in = append(in, sign*below, sign*math.Nextafter(tie, 0), sign*tie, sign*math.Nextafter(tie, above))
				want = append(want, sign*below, sign*below, sign*values[code+code&1], sign*above)
			}
		}
		require.Greater(t, len(in), 900)
		for i, got := range decode(t, converted(t, d, encode(t, in), tensor.F64), d) {
			if got != want[i] {
				t.Fatalf("%x to %v: got %x, want %x", in[i], d, got, want[i])
			}
		}
	}
}

func TestConvertAtAnyAlignment(t *testing.T) {
	for _, from := range floats {
		for _, to := range floats {
			for _, n := range []int{0, 1, 33, 1100} {
				src := noise(n * width(from))
				want := converted(t, to, src, from)
				for shift := 1; shift < 4; shift++ {
					dst := make([]byte, shift+len(want)+8)
					require.NoError(t, tensor.Convert(dst[shift:], to, append(make([]byte, 4-shift), src...)[4-shift:], from))
					require.Equal(t, slices.Concat(make([]byte, shift), want, make([]byte, 8)), dst, "%v to %v", from, to)
				}
			}
		}
	}
}

func TestOtherDTypesAreOnlyCarried(t *testing.T) {
	for _, d := range tensor.DTypes() {
		src := noise(3 * width(d))
		require.Equal(t, src, converted(t, d, src, d))
		if !d.IsFloat() {
			err := tensor.Convert(make([]byte, 4096), tensor.F32, src, d)
			require.ErrorIs(t, err, errors.ErrUnsupported)
			require.ErrorContains(t, err, d.String()+" to F32 is unsupported")
			require.ErrorIs(t, tensor.CheckConvert(d, tensor.F32), errors.ErrUnsupported)
		}
	}
	require.Len(t, floats, 8)
}

func TestARefusedConversionWritesNothing(t *testing.T) {
	b := noise(64)
	require.ErrorIs(t, tensor.Convert(b[:7], tensor.BF16, b[32:48], tensor.F32), io.ErrShortBuffer)
	require.ErrorIs(t, tensor.Convert(b[:32], tensor.BF16, b[32:47], tensor.F32), tensor.ErrShape)
	require.ErrorContains(t, tensor.Convert(b, tensor.BF16, b, tensor.F32), "overlaps")
	require.ErrorContains(t, tensor.Convert(b, tensor.F32, b[15:23], tensor.BF16), "overlaps")
	require.ErrorContains(t, tensor.Convert(b[7:], tensor.F32, b[:8], tensor.BF16), "overlaps")
	require.Equal(t, noise(64), b)
	require.NoError(t, tensor.Convert(b, tensor.F32, b[16:24], tensor.BF16))
	require.NoError(t, tensor.Convert(b[8:], tensor.F32, b[:8], tensor.BF16))
}

// samples returns every value of a small dtype, and for F32 every upper half
// with lower halves on and beside the ties of each narrower float.
func samples(t *testing.T, d tensor.DType) []byte {
	if width(d) <= 2 {
		return everyCode(d)
	}
	if d == tensor.F64 {
		values, random := make([]float64, 1<<16), rand.New(rand.NewPCG(1, 2))
		for i := range values {
			values[i] = math.Ldexp(random.NormFloat64(), random.IntN(300)-160)
		}
		return encode(t, values)
	}
	var bits []uint32
	for upper := range uint32(1 << 16) {
		for _, lower := range []uint32{0, 1, 0x0FFF, 0x1000, 0x1001, 0x3000, 0x7FFF, 0x8000, 0x8001, 0xFFFF} {
			bits = append(bits, upper<<16|lower)
		}
	}
	return encode(t, bits)
}

func TestConvertEqualsNumpyAndMLDTypes(t *testing.T) {
	python, dir := testenv.Python(t), t.TempDir()
	inputs := map[tensor.DType][]byte{}
	for _, d := range floats {
		inputs[d] = samples(t, d)
		require.NoError(t, os.WriteFile(filepath.Join(dir, d.String()), inputs[d], 0o600))
	}
	out, err := exec.Command(python, filepath.Join("testdata", "convert.py"), dir).CombinedOutput()
	require.NoError(t, err, "%s", out)
	eachPath(t, func(t *testing.T) {
		for from, src := range inputs {
			for _, to := range floats {
				want, err := os.ReadFile(filepath.Join(dir, from.String()+"-"+to.String()))
				require.NoError(t, err)
				sameButForPayloads(t, to, want, src, from)
			}
		}
	})
}

// sameButForPayloads lets NaNs differ in the dtypes that have room for a payload.
func sameButForPayloads(t *testing.T, to tensor.DType, want, src []byte, from tensor.DType) {
	got, w := converted(t, to, src, from), width(to)
	require.Len(t, want, len(got))
	wantValues, gotValues := decode(t, want, to), decode(t, got, to)
	for i := range wantValues {
		bothNaN := w > 1 && to != from && math.IsNaN(wantValues[i]) && math.IsNaN(gotValues[i])
		if a, b := want[i*w:][:w], got[i*w:][:w]; !bothNaN && !bytes.Equal(a, b) {
			t.Fatalf("%v %x to %v: got %x, want %x", from, src[i*width(from):][:width(from)], to, b, a)
		}
	}
}
