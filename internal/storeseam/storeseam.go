// Package storeseam gives a server what package store keeps from its users.
// Store sets these functions as it is initialized. Each takes a *store.Table.
package storeseam

import "github.com/tensorbop/tensorbop/tensor"

var (
	// Unchecked returns a table's tensor without checking any of it, for a caller
	// who passes each part through Table.Bytes before using it.
	Unchecked func(table any) tensor.Tensor
	// Unchanged is File.Unchanged for the one file or shard that holds a table.
	Unchanged func(table any) error
)
