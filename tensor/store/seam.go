package store

import (
	"github.com/tensorbop/tensorbop/internal/storeseam"
	"github.com/tensorbop/tensorbop/tensor"
)

func init() {
	storeseam.Unchecked = func(table any) tensor.Tensor { return table.(*Table).tensor }
	storeseam.Unchanged = func(table any) error { return table.(*Table).unchanged() }
}

// unchanged is [File.Unchanged] for the one file or shard that holds the tensor.
func (t *Table) unchanged() error {
	if !t.file.Retain() {
		return t.file.errClosed()
	}
	defer t.file.Release()
	if t.mapping == nil {
		return nil
	}
	return t.mapping.Unchanged()
}
