package storeseam

import (
	"context"

	"github.com/tensorbop/tensorbop/internal/source"
	"github.com/tensorbop/tensorbop/tensor"
)

// A Layout says what a source holds that has no header, and nothing but tensors.
type Layout struct {
	// Tensors have no Data. Offsets has the place of each in the source.
	Tensors  []tensor.Tensor
	Offsets  []int64
	Metadata map[string]string
	// Digest is that of the content. File.Verify checks it.
	Digest [16]byte
}

// WithLayout makes store.Open take over s, and only name it by the path. The context bounds
// every read that has none of its own. Call it as WithLayout[store.Option].
func WithLayout[O ~func(C), C interface{ options() *Opening }](ctx context.Context, s source.Source, layout Layout) O {
	return func(c C) { *c.options() = Opening{Context: ctx, Source: s, Layout: layout} }
}
