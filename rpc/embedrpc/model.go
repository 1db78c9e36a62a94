package embedrpc

import (
	"context"
	"sync"
	"sync/atomic"

	"github.com/tensorbop/tensorbop/internal/cast"
)

// A Model turns texts into vectors.
type Model struct {
	// Name is what callers are told that the model is called.
	Name string
	// Dimensions is the number of elements in a vector.
	Dimensions int
	// Embed fills in the batch's vectors. One call runs at a time, unless the service has
	// [WithConcurrency]. ctx ends when no caller waits for the batch any more.
	//
	// If Embed panics, or fails with a plain error or the code [rpc.InvalidArgument],
	// [rpc.Internal] or [rpc.Unknown], a single text may be at fault. The service then runs
	// each half of the batch again, until that text fails alone. Any other code, such as
	// [rpc.Unavailable], fails the whole batch at once.
	Embed func(ctx context.Context, batch *Batch) error

	upstream *upstream // if set, it supplies the name and the dimensions
}

// A Batch is the work of one call of a model function. Its slices and strings are valid
// until that call returns. Several goroutines may work on different texts at once.
type Batch struct {
	// Texts come from any number of callers. Each is valid UTF-8, and none is empty.
	Texts []string
	// Vectors is a row-major matrix with a row for each text. It arrives filled with zeros,
	// and starts at a multiple of 64 bytes. Write into it; do not replace the slice.
	Vectors []float32
	// Tokens has a place for each text's number of tokens, which callers get as their
	// usage. A model may leave the zeros.
	Tokens []int

	rejected []error
	matrix   *matrix
}

// Row returns the part of Vectors that belongs to text i.
func (b *Batch) Row(i int) []float32 {
	width := len(b.Vectors) / len(b.Texts)
	return b.Vectors[i*width : (i+1)*width : (i+1)*width]
}

// Reject refuses text i, for being too long say. Its caller gets [rpc.InvalidArgument]
// with the text of err, and the rest of the batch is not affected.
func (b *Batch) Reject(i int, err error) {
	if b.rejected != nil { // nil in a Batch that a model's own test has made
		b.rejected[i] = err
	}
}

// allocate gives the batch a matrix of zeros, so that no caller can get another's vector
// from a row that the model left out.
func (b *Batch) allocate(dimensions int) {
	b.matrix.release()
	b.matrix = newMatrix(4 * len(b.Texts) * dimensions)
	clear(b.matrix.data)
	b.Vectors = cast.Slice[float32](b.matrix.data)
}

// A matrix is aligned memory that returns to a pool when its last holder releases it.
// One that is never released is left to the garbage collector.
type matrix struct {
	data    []byte
	holders atomic.Int32
}

var matrices = sync.Pool{New: func() any { return new(matrix) }}

// newMatrix returns size bytes that are not cleared, with one holder.
func newMatrix(size int) *matrix {
	m := matrices.Get().(*matrix)
	if cap(m.data) < size {
		m.data = cast.Uncleared(size, 64)
	}
	m.data = m.data[:size]
	m.holders.Store(1)
	return m
}

func (m *matrix) release() {
	if m != nil && m.holders.Add(-1) == 0 {
		matrices.Put(m)
	}
}
