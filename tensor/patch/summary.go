package patch

import (
	"github.com/tensorbop/tensorbop/tensor"
	"github.com/tensorbop/tensorbop/tensor/store"
)

// A Summary says what a patch changes.
type Summary struct {
	// Base and Result are the digests of the versions before and after.
	Base, Result store.Digest
	// Size is the patch's size in bytes.
	Size int64
	// Metadata is the result's.
	Metadata map[string]string
	// Tensors has every tensor of the result, in order.
	Tensors []Change
	// Removed names the tensors that only the base has.
	Removed []string
}

// A Change describes a tensor of a patch's result.
type Change struct {
	store.Info
	// Added is true if the base has no tensor of this name. Otherwise BaseDType and
	// BaseShape describe that tensor.
	Added     bool
	BaseDType tensor.DType
	BaseShape tensor.Shape
	// Changed is true if the tensor is added, or has another dtype, shape or data, or has
	// nulls or keys that differ from the base's.
	Changed bool
	// Elements counts the elements whose bits differ, if the dtype and shape are the base's.
	// It counts bytes for a quantized or packed dtype, and halves for a complex one. Only
	// [Diff] sets it.
	Elements int64
	// PatchSize is the bytes of the patch that carry the tensor's data and nulls, and the
	// keys if it is the first tensor that has them.
	PatchSize int64
}
