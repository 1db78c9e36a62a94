package retype_test

import (
	"math"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/tensorbop/tensorbop/internal/retype"
	"github.com/tensorbop/tensorbop/tensor"
)

func TestScalesAreToldFromOtherTensors(t *testing.T) {
	type dtypes = map[string]tensor.DType
	for name, c := range map[string]struct {
		weights           dtypes // quantized, and so reported as unscaled
		scales, converted []string
	}{
		"FP8 by blocks":      {dtypes{"p.weight": tensor.F8E4M3}, []string{"p.weight_scale_inv"}, []string{"p.bias", "norm.scale"}},
		"FP8, static":        {dtypes{"a.p.weight": tensor.F8E4M3}, []string{"a.p.weight_scale", "a.p.input_scale", "a.k_scale", "a.v_scale"}, nil},
		"FP8, plain scale":   {dtypes{"p.weight": tensor.F8E4M3}, []string{"p.scale"}, []string{"q.weight", "q.scale"}},
		"FP8, ComfyUI":       {dtypes{"p.weight": tensor.F8E5M2}, []string{"p.scale_weight", "p.scale_input"}, nil},
		"fused experts":      {dtypes{"e.up_proj": tensor.F8E4M3}, []string{"e.up_proj_scale"}, []string{"e.up_proj_bias"}},
		"no module":          {dtypes{"w": tensor.I8}, []string{"w_scale", "w_zero_point"}, []string{"logit_scale"}},
		"NVFP4":              {dtypes{"p.weight": tensor.U8}, []string{"p.weight_scale", "p.weight_scale_2"}, nil},
		"compressed-tensors": {dtypes{"p.weight_packed": tensor.I32}, []string{"p.weight_scale", "p.weight_global_scale", "p.input_global_scale"}, nil},
		"MXFP4":              {dtypes{"e.up_blocks": tensor.U8}, []string{"e.up_scales"}, []string{"e.up_bias"}},
		"GPTQ and AWQ":       {dtypes{"p.qweight": tensor.I32}, []string{"p.scales"}, []string{"p.bias"}},
		"MLX":                {dtypes{"p.weight": tensor.U32}, []string{"p.scales", "p.biases"}, []string{"q.biases"}},
		"HQQ":                {dtypes{"p.W_q": tensor.U8}, []string{"p.scale", "p.zero"}, nil},
		"quanto":             {dtypes{"p.weight._data": tensor.I8}, []string{"p.weight._scale", "p.output_scale"}, nil},
		"bitsandbytes":       {dtypes{"p.weight": tensor.U8, "q.weight": tensor.I8}, []string{"p.weight.absmax", "p.weight.quant_map", "q.SCB"}, nil},
		"weights elsewhere":  {nil, []string{"p.weight_scale_inv", "q.weight_scale", "e.w13_weight_scale"}, nil},
		"not quantized":      {nil, nil, []string{"logit_scale", "b.layer_scale", "b.weight", "b.scale", "upscale.weight", "b.scale_shift_table"}},
	} {
		model := retype.Model(func(name string) tensor.DType {
			for _, other := range append(c.scales, c.converted...) {
				if other == name {
					return tensor.F32
				}
			}
			return c.weights[name]
		})
		for weights, d := range c.weights {
			result, unscaled := model.Plan(weights, d, tensor.BF16)
			assert.True(t, unscaled, "%s: %s", name, weights)
			assert.Equal(t, d.IsFloat(), result == tensor.BF16, "%s: %s", name, weights)
		}
		for want, names := range map[tensor.DType][]string{tensor.F32: c.scales, tensor.BF16: c.converted} {
			for _, other := range names {
				result, unscaled := model.Plan(other, tensor.F32, tensor.BF16)
				assert.Equal(t, want, result, "%s: %s", name, other)
				assert.False(t, unscaled, "%s: %s", name, other)
			}
		}
	}
}

func TestAllZeroInEveryFloatAndPlace(t *testing.T) {
	for _, d := range tensor.DTypes() {
		if !d.IsFloat() {
			continue
		}
		_, size := d.Block()
		for at := range 11 {
			for _, value := range []float64{math.Copysign(0, -1), -1, math.NaN()} {
				values := make([]float64, 11)
				values[at] = value
				x, err := tensor.New("x", tensor.Shape{11}, values)
				require.NoError(t, err)
				b := make([]byte, 11*size)
				require.NoError(t, tensor.Convert(b, d, x.Data, tensor.F64))
				assert.Equal(t, value == 0, retype.AllZero(b, d), "%v at %d as %v", value, at, d)
			}
		}
	}
}
