// Package catalog is what the TensorStore service, the command and in-process readers
// know of the tensors that they read: the [Catalog] interface.
//
// A [Set] is the Catalog of one file or of several, and of tensors in memory. It can
// also take in other catalogues, such as a server's from package remote. The service
// serves a Set, and so can serve whatever implements Catalog.
package catalog

import (
	"context"

	"github.com/tensorbop/tensorbop/arena"
	"github.com/tensorbop/tensorbop/tensor/store"
)

// A Catalog is a collection of tensors with distinct names. It is safe for concurrent
// use. An unknown name is an error that matches [store.ErrNoTensor].
type Catalog interface {
	// List describes the tensors without reading them. The result must not be changed.
	List(ctx context.Context) (Listing, error)
	// Read fills dst with a tensor's bytes from offset on, checked against any checksums.
	Read(ctx context.Context, name string, dst []byte, offset int64) error
	// Gather returns rows of a tensor, in memory from a.
	Gather(ctx context.Context, q Query, a *arena.Arena) (Rows, error)
	// Version returns a digest of the whole content, which may take a pass over it.
	Version(ctx context.Context) (string, error)
}

// A Listing describes a catalogue.
type Listing struct {
	Tensors  []store.Info
	Metadata map[string]string
}
