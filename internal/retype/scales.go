package retype

import (
	"regexp"
	"slices"
	"strings"

	"github.com/tensorbop/tensorbop/tensor"
)

// No file format marks the scales of quantized weights, so they are told by the names
// that quantizers give them. A name is a module's prefix, such as "layers.0.proj.",
// and a last part. "Scale" here includes zero points and code books.
var (
	// scaleSuffixes follow the name of the tensor that they scale.
	scaleSuffixes = []string{
		"_scale", "_scales", "_scale_inv", "_scale_2", "_global_scale", "_zero_point", // transformers, vLLM, ModelOpt
		"._scale", "._shift", // quanto
		".absmax", ".quant_map", ".nested_absmax", ".nested_quant_map", // bitsandbytes
	}
	// weightParts are the last parts of the names of quantized weights.
	weightParts = []string{"weight", "qweight", "weight_packed", "W_q", "kernel"}
	// scaleParts name a scale only beside quantized weights: many a normalization layer
	// has a "scale" too.
	scaleParts = []string{
		"scale", "scales", "weight_scale", "scale_weight", "qscale_weight", "SCB",
		"biases", "zero", "zeros", "zero_point",
	}
	// certainScale matches the last parts that name nothing but scales. The weights may
	// then be in another shard, or have been widened by an earlier conversion.
	certainScale = regexp.MustCompile(`scale_inv$|(^|_)(weight|input|output|activation)_(global_)?(scales?(_2|_ub)?|zero_point)$|` +
		`^([qkv]|kv|prob|pre_quant)_scale$|^q?scale_(weight|input|act)$|^SCB$|^(nested_)?(absmax|quant_map)$`)
)

func split(name string) (module, last string) {
	at := strings.LastIndexByte(name, '.') + 1
	return name[:at], name[at:]
}

// isQuantized reports whether weights of dtype d, which may be 0, need a scale.
func isQuantized(d tensor.DType) bool {
	if d == 0 {
		return false
	}
	_, size := d.Block()
	return !d.IsFloat() || size == 1
}

// isScale reports whether the named tensor belongs to a quantization.
func (m Model) isScale(name string) bool {
	module, last := split(name)
	if certainScale.MatchString(last) {
		return true
	}
	for _, suffix := range scaleSuffixes {
		if weights, ok := strings.CutSuffix(name, suffix); ok && m.isScaled(weights) {
			return true
		}
	}
	return (strings.Contains(last, "scale") || slices.Contains(scaleParts, last)) &&
		slices.ContainsFunc(weightParts, func(part string) bool { return isQuantized(m(module + part)) })
}

// isScaled reports whether there are weights that a scale named after them would scale.
func (m Model) isScaled(weights string) bool {
	return m(weights) != 0 || isQuantized(m(weights+"_blocks")) || isQuantized(m(weights+"._data"))
}

// hasScale reports whether the model has a scale for the named weights.
func (m Model) hasScale(name string) bool {
	stem := strings.TrimSuffix(strings.TrimSuffix(name, "_blocks"), "._data")
	if slices.ContainsFunc(scaleSuffixes, func(suffix string) bool { return m(stem+suffix) != 0 }) {
		return true
	}
	module, last := split(name)
	return slices.Contains(weightParts, last) && slices.ContainsFunc(scaleParts, func(part string) bool { return m(module+part) != 0 })
}
