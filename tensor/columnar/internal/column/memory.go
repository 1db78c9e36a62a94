package column

import (
	"context"
	"fmt"
	"math"
	"sync/atomic"

	"github.com/tensorbop/tensorbop/internal/source"
	"github.com/tensorbop/tensorbop/tensor/store"
)

// Limits bound what reading one file may allocate.
type Limits struct {
	// Header is for a footer, or the metadata of a message.
	Header int64
	// Decoded is for all the pages, dictionaries and record batches held at one time.
	Decoded int64
}

// CheckHeader refuses a header that is over the limit.
func (l Limits) CheckHeader(size int64) error {
	if size > min(l.Header, math.MaxInt32-64) {
		return fmt.Errorf("%w: its metadata has %d bytes, and the limit is %d (columnar.WithMaxHeaderSize)", store.ErrLimit, size, l.Header)
	}
	return nil
}

// Padding is the spare capacity of a [Budget]'s buffers, into which SIMD code may read.
const Padding = 64

// A Budget allocates the buffers of one scan. It is safe for concurrent use.
type Budget struct {
	limit int64
	used  atomic.Int64
}

// NewBudget returns a budget of l.Decoded bytes.
func (l Limits) NewBudget() *Budget { return &Budget{limit: min(l.Decoded, math.MaxInt/2)} }

// Take counts size more bytes as used, or fails.
func (b *Budget) Take(size int64) error {
	if size > b.limit || b.used.Add(size) > b.limit {
		return fmt.Errorf("%w: its pages or batches need over %d bytes of memory at one time (columnar.WithMaxDecodedSize)", store.ErrLimit, b.limit)
	}
	return nil
}

// Resize returns a buffer of size bytes in place of buf, which is nil or came from
// Resize. The content is arbitrary.
func (b *Budget) Resize(buf []byte, size int64) ([]byte, error) {
	held := int64(max(cap(buf)-Padding, 0))
	if buf != nil && size <= held {
		return buf[:size], nil
	}
	room := size
	if buf != nil && size < b.limit/1024 {
		room += size / 4 // pages differ a little in size
	}
	if err := b.Take(room - held); err != nil {
		return nil, err
	}
	return make([]byte, size, room+Padding), nil
}

// ReadRange returns a copy of a range of the file, whose size the caller has limited.
func ReadRange(ctx context.Context, src source.Source, offset, size int64) ([]byte, error) {
	if offset < 0 || size < 0 || size > src.Size()-offset {
		return nil, Malformed("it is cut short or damaged: it refers to %d bytes at offset %d, and has %d", size, offset, src.Size())
	}
	buf := make([]byte, size)
	return buf, src.ReadAt(ctx, buf, offset)
}
