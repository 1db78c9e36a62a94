package main

import (
	"path/filepath"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/tensorbop/tensorbop/tensor"
	"github.com/tensorbop/tensorbop/tensor/store"
)

func TestDTypeSpoilsNoQuantizedModelInSilence(t *testing.T) {
	floats := func(name string, values ...float32) tensor.Tensor {
		x, err := tensor.New(name, tensor.Shape{1, int64(len(values))}, values)
		require.NoError(t, err)
		return x
	}
	const long = 5 << 18 // two chunks of a conversion, and five shards of a pull
	tinyFirst, oneFirst := make([]float32, long), make([]float32, long)
	tinyFirst[0], oneFirst[0], oneFirst[long-1] = -1e-9, 1, 1e-9
	model := filepath.Join(t.TempDir(), "fp8.tbop")
	require.NoError(t, store.Write(model, []tensor.Tensor{
		{Name: "proj.weight", DType: tensor.F8E4M3, Shape: tensor.Shape{1, 2}, Data: []byte{0x7e, 0x38}},
		floats("proj.weight_scale_inv", 0.0002),
		{Name: "int.weight", DType: tensor.I8, Shape: tensor.Shape{1, 2}, Data: []byte{1, 2}},
		floats("int.scale", 0.0002),
		{Name: "blocks", DType: tensor.Q8_0, Shape: tensor.Shape{1, 32}, Data: make([]byte, 34)},
		floats("logit_scale", 2), floats("tiny", tinyFirst...), floats("mostly", oneFirst...), floats("zeros", 0, 0),
	}))
	for _, command := range [][]string{{"convert", model}, {"pull", servingTCP(t, model), "-o"}} {
		t.Run(command[0], func(t *testing.T) {
			for _, dtype := range []tensor.DType{tensor.F8E4M3, tensor.BF16} {
				out := filepath.Join(t.TempDir(), "out.tbop")
				got := invoke(t, "", append(command, out, "--dtype", dtype.String())...)
				require.Zero(t, got.code, got.stderr)
				before, after := listed(t, model), listed(t, out)
				require.Equal(t, before["proj.weight_scale_inv"], after["proj.weight_scale_inv"])
				require.Equal(t, before["int.scale"], after["int.scale"])
				require.Equal(t, dtype, after["logit_scale"].DType)
				require.Equal(t, dtype, after["proj.weight"].DType)

				require.Contains(t, got.stderr, `tensor "blocks" stays Q8_0`)
				require.Regexp(t, `tensor "int.weight" .*unscaled`, got.stderr)
				require.NotRegexp(t, `"(zeros|mostly|logit_scale)"`, got.stderr)
				if dtype == tensor.BF16 {
					require.Regexp(t, `tensor "proj.weight" .*unscaled`, got.stderr)
					require.NotContains(t, got.stderr, `"tiny"`)
				} else {
					require.Regexp(t, `tensor "tiny" .*all zeros`, got.stderr)
					require.NotContains(t, got.stderr, `"proj.weight"`)
				}
			}
			out := filepath.Join(t.TempDir(), "out.tbop")
			got := invoke(t, "", append(command, out, "--dtype", "bf16", "--match", "*.weight")...)
			require.Regexp(t, `tensor "proj.weight" .*unscaled`, got.stderr, "its scale is left behind")
			succeed(t, append(command, out, "--dtype", "bf16", "--match", "int.scale")...)
			require.Equal(t, tensor.F32, listed(t, out)["int.scale"].DType, "its weight is left behind")
			require.Empty(t, invoke(t, "", append(command, out)...).stderr)
		})
	}
}
