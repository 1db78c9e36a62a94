package tensor_test

import (
	"encoding/json"
	"fmt"
	"math"
	"os/exec"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/tensorbop/tensorbop/internal/testing/testenv"
	"github.com/tensorbop/tensorbop/tensor"
)

func TestEveryDTypeIsFoundByItsName(t *testing.T) {
	for _, d := range tensor.DTypes() {
		text, err := json.Marshal(d)
		require.NoError(t, err)
		require.Equal(t, `"`+d.String()+`"`, string(text))
		var back tensor.DType
		require.NoError(t, json.Unmarshal([]byte(strings.ToLower(string(text))), &back))
		require.Equal(t, d, back)
	}
	for name, want := range map[string]tensor.DType{"bfloat16": tensor.BF16, "Float32": tensor.F32, "float8_e4m3fn": tensor.F8E4M3, "int64": tensor.I64} {
		got, err := tensor.ParseDType(name)
		require.NoError(t, err)
		require.Equal(t, want, got)
	}
}

func TestUnknownDTypes(t *testing.T) {
	// ml_dtypes' float8_e4m3 has infinities: it is not safetensors' F8_E4M3.
	for _, name := range []string{"", "F33", "float8_e4m3", "DType(0)", strings.Repeat("x", 1<<20)} {
		_, err := tensor.ParseDType(name)
		require.ErrorIs(t, err, tensor.ErrDType)
		require.Less(t, len(err.Error()), 200)
	}
	for _, d := range []tensor.DType{0, tensor.DType(len(tensor.DTypes()) + 1), 255} {
		_, err := d.Size(nil)
		require.ErrorIs(t, err, tensor.ErrDType)
		_, err = d.MarshalText()
		require.ErrorIs(t, err, tensor.ErrDType)
		require.ErrorIs(t, tensor.Convert(nil, d, nil, d), tensor.ErrDType)
		require.False(t, d.IsFloat() || d.IsQuantized())
	}
}

func TestSize(t *testing.T) {
	for _, c := range []struct {
		dtype tensor.DType
		shape tensor.Shape
		want  int64
		fault string
	}{
		{tensor.F32, nil, 4, ""},
		{tensor.F32, tensor.Shape{0, 4}, 0, ""},
		{tensor.C128, tensor.Shape{2, 3}, 96, ""},
		{tensor.F4, tensor.Shape{2, 3}, 3, ""},
		{tensor.F6E2M3, tensor.Shape{2, 4}, 6, ""},
		{tensor.Q4_K, tensor.Shape{3, 512}, 864, ""},
		{tensor.U8, tensor.Shape{math.MaxInt64}, math.MaxInt64, ""},
		{tensor.F4, tensor.Shape{3}, 0, "whole bytes"},
		{tensor.F6E3M2, nil, 0, "whole bytes"},
		{tensor.Q4_0, tensor.Shape{2, 16}, 0, "block of 32"},
		{tensor.Q4_0, nil, 0, "block of 32"},
		{tensor.F32, tensor.Shape{0, -1}, 0, "negative"},
		{tensor.F32, tensor.Shape{1 << 61}, 0, "overflows"},
		{tensor.U8, tensor.Shape{1 << 32, 1 << 32}, 0, "overflows"},
		{tensor.U8, tensor.Shape{0, 1 << 32, 1 << 32}, 0, "overflows"},
		{tensor.U8, slices.Repeat(tensor.Shape{2}, 1e5), 0, "2, ...] overflows"},
	} {
		got, err := c.dtype.Size(c.shape)
		require.Equal(t, c.want, got)
		if c.fault == "" {
			require.NoError(t, err)
		} else {
			require.ErrorIs(t, err, tensor.ErrShape)
			require.ErrorContains(t, err, c.fault)
		}
	}
}

// Python's safetensors names its dtypes when it refuses one.
func TestDTypesAreThoseOfSafetensorsAndGGUF(t *testing.T) {
	const script = `
import gguf, re, safetensors
for kind, (elements, size) in gguf.GGML_QUANT_SIZES.items():
    print(kind.name, elements, size)
header = b'{"a":{"dtype":"?","shape":[],"data_offsets":[0,0]}}'
try:
    safetensors.deserialize(len(header).to_bytes(8, "little") + header)
except Exception as e:
    print(*re.findall(r"\x60(\w+)\x60", str(e)), sep="\n")
`
	out, err := exec.Command(testenv.Python(t), "-c", script).Output()
	require.NoError(t, err)
	seen := map[tensor.DType]bool{tensor.C128: true, tensor.Q2_0: true} // numpy has the first, and ggml itself the second
	for line := range strings.Lines(string(out)) {
		name, block, inGGUF := strings.Cut(strings.TrimSpace(line), " ")
		d, err := tensor.ParseDType(name)
		require.NoError(t, err)
		require.Equal(t, name, d.String())
		if inGGUF && d != tensor.Q8_1 { // the Python package has Q8_1's scales as float32
			require.Equal(t, block, fmt.Sprint(d.Block()), name)
		}
		seen[d] = true
	}
	require.Len(t, seen, len(tensor.DTypes()))
}

func FuzzParseDType(f *testing.F) {
	for _, seed := range []string{"", "bf16", "F8_E4M3", "iq2_xxs", "\xff"} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, name string) {
		d, err := tensor.ParseDType(name)
		require.Equal(t, err == nil, slices.Contains(tensor.DTypes(), d))
	})
}
