// Package storeseam gives the project's other packages what package store keeps
// from its users. Store's types embed the structs of this package, whose fields and
// methods are unexported, so the seam is typed and adds nothing to store's API.
package storeseam

import (
	"context"

	"github.com/tensorbop/tensorbop/internal/folder"
	"github.com/tensorbop/tensorbop/internal/readplan"
	"github.com/tensorbop/tensorbop/internal/source"
	"github.com/tensorbop/tensorbop/tensor"
)

// Tensor is what a server needs of a tensor in a file. T is *store.Table.
type Tensor[T any] interface {
	// Unchecked returns the tensor without checking any of it, for a caller who
	// passes each part through Table.Bytes before using it. Its Data is nil unless
	// lent: the bytes lie in a mapping or on the heap.
	Unchecked() (t tensor.Tensor, lent bool)
	// ReadAt fills p from an offset in the tensor, and checks any checksums.
	ReadAt(ctx context.Context, p []byte, offset int64) error
	// Unchanged is File.Unchanged for the one file or shard that holds the tensor.
	Unchanged(ctx context.Context) error
	// WithContext returns the table with its reads, and those of its keys, ending
	// with ctx. For lent bytes that is the table itself, and allocates nothing.
	WithContext(ctx context.Context) T
	// Place returns where the checked bytes of a tensor that is not lent are read, and
	// within which limits. The caller holds the file open.
	Place() (readplan.Place, *readplan.Limits)
	// Identity is that of the remote file or shard that holds the tensor, or empty strings.
	Identity() (object, version string)
	// CheckOutput refuses a path at which a copy of the tensor's file would replace another
	// part of its model.
	CheckOutput(path string) error
}

// Handle is embedded in store.Table.
type Handle[T any] struct{ tensor Tensor[T] }

// NewHandle returns a handle through which [Of] finds t.
func NewHandle[T any](t Tensor[T]) Handle[T] { return Handle[T]{t} }

func (h *Handle[T]) seam() Tensor[T] { return h.tensor }

// Of returns the seam of a *store.Table.
func Of[T interface{ seam() Tensor[T] }](table T) Tensor[T] { return table.seam() }

// Options is embedded in the configuration that a store.Option changes.
type Options struct{ opening Opening }

// Opening says where store.Open gets its files.
type Opening struct {
	// Context bounds opening, and every later read that has no context of its own.
	Context context.Context
	// Open, if set, opens each file and shard.
	Open source.Opener
	// Sources lets the path be a URL, and the first part of a split GGUF model stand for
	// the whole.
	Sources  bool
	Settings folder.Settings
	// Progress is that of each file's [source.Reader].
	Progress func(bytes int64)
	// Source, if set, is the file itself, and holds what Layout says.
	Source source.Source
	Layout Layout
	// Partial, if set, is for store.Create.
	Partial *Partial
}

func (o *Options) options() *Opening { return &o.opening }

// OpeningOf returns what the options of this package have set.
func OpeningOf(o *Options) *Opening { return &o.opening }

// WithOpener makes store.Open get each file and shard from open. Call it as
// WithOpener[store.Option].
func WithOpener[O ~func(C), C interface{ options() *Opening }](ctx context.Context, open source.Opener) O {
	return func(c C) { c.options().Context, c.options().Open = ctx, open }
}

// WithSources sets [Opening.Sources]. For store.Create, ctx bounds an upload.
func WithSources[O ~func(C), C interface{ options() *Opening }](ctx context.Context) O {
	return func(c C) { c.options().Context, c.options().Sources = ctx, true }
}

// WithProgress has report told of the bytes that File.Verify gets through.
func WithProgress[O ~func(C), C interface{ options() *Opening }](report func(bytes int64)) O {
	return func(c C) { c.options().Progress = report }
}

// WithSettings changes how remote files are read.
func WithSettings[O ~func(C), C interface{ options() *Opening }](change func(*folder.Settings)) O {
	return func(c C) { change(&c.options().Settings) }
}
