// Package retype holds the rules for converting a whole model to another float
// dtype, which store.Convert and a pull share: which tensors are converted, and what
// the user is warned of.
package retype

import (
	"fmt"

	"github.com/tensorbop/tensorbop/tensor"
)

// A Model returns the dtype of the named tensor, or 0 if there is none. It covers
// the tensors that were not selected too.
type Model func(name string) tensor.DType

// Plan returns the dtype that a tensor gets when its model is converted to the float
// dtype to, which is 0 for no conversion. Only floats are converted, and of those not
// the scales of quantized weights.
//
// unscaled reports quantized weights that the user may take for dequantized: a
// conversion never multiplies them by their scale.
func (m Model) Plan(name string, from, to tensor.DType) (result tensor.DType, unscaled bool) {
	switch {
	case to == 0 || to == from || Unsupported(from) || m.isScale(name):
		return from, false
	case from.IsFloat():
		return to, isQuantized(from) && m.hasScale(name)
	}
	return from, m.hasScale(name)
}

// Unsupported reports whether d holds fractions but cannot be converted: complex
// numbers, quantized blocks, and the floats that are only carried.
func Unsupported(d tensor.DType) bool {
	switch d {
	case tensor.Bool, tensor.U8, tensor.I8, tensor.U16, tensor.I16, tensor.U32, tensor.I32, tensor.U64, tensor.I64:
		return false
	}
	return !d.IsFloat()
}

// UnsupportedWarning is the warning for a tensor whose dtype is [Unsupported].
func UnsupportedWarning(name string, d tensor.DType) string {
	return fmt.Sprintf("tensor %q stays %v: converting that is unsupported", name, d)
}

// UnscaledWarning is the warning for weights that [Model.Plan] reports as unscaled.
func UnscaledWarning(name string, result tensor.DType) string {
	return fmt.Sprintf("tensor %q holds quantized weights, which as %v are still unscaled: converting does not apply their scale", name, result)
}

// FlushedWarning is the warning for a tensor that had a value other than zero, and
// has none after its conversion.
func FlushedWarning(name string, result tensor.DType) string {
	return fmt.Sprintf("tensor %q became all zeros: its values are too small for %v", name, result)
}
