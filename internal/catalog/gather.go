package catalog

import (
	"cmp"
	"context"
	"errors"
	"fmt"

	"github.com/tensorbop/tensorbop/arena"
	"github.com/tensorbop/tensorbop/mmap"
	"github.com/tensorbop/tensorbop/tensor"
	"github.com/tensorbop/tensorbop/tensor/store"
)

// ErrRequest reports a request that contradicts itself.
var ErrRequest = errors.New("bad request")

// A Query asks for rows of one tensor, by one of Rows, Keys and IDs.
type Query struct {
	Tensor string
	Rows   []int64
	Keys   []string
	IDs    []uint64
	// DType is the dtype of the result. Zero means the tensor's own.
	DType tensor.DType
	// MaxSize is the most bytes that a [Set] gathers; more is a [SizeError]. A server
	// has a limit of its own.
	MaxSize int
}

// Count returns the number of rows that q asks for.
func (q *Query) Count() int { return len(q.Rows) + len(q.Keys) + len(q.IDs) }

// Rows answers a [Query].
type Rows struct {
	DType    tensor.DType
	RowShape tensor.Shape // must not be changed
	Data     []byte
	// Missing lists, in ascending order, the positions of the keys that no row has.
	// Their rows are zeros.
	Missing []uint32
}

// A SizeError reports a query for more than its MaxSize.
type SizeError struct{ Count, RowSize, Limit int64 }

func (e SizeError) Error() string {
	return fmt.Sprintf("%d rows of %d bytes are over the limit of %d", e.Count, e.RowSize, e.Limit)
}

// Gather is [Catalog.Gather] for this tensor. It fails if the tensor's file has been
// written to, and allocates only from a.
func (e *Entry) Gather(ctx context.Context, q Query, a *arena.Arena) (rows Rows, err error) {
	rows = Rows{DType: cmp.Or(q.DType, e.DType)}
	size, err := e.gatherSize(&q, rows.DType)
	if err == nil && e.other != nil {
		return e.other.Gather(ctx, q, a)
	}
	if err == nil {
		rows.RowShape = e.Shape[1:]
		rows.Data, err = a.Alloc(size, 0)
	}
	if err == nil {
		err = mmap.Guard(func() error { return e.copyRows(ctx, &rows, &q, a) })
	}
	return rows, cmp.Or(e.Unchanged(), err) // a file that changed is the cause of any other error
}

// gatherSize checks q, and returns the bytes of its rows as dtype to.
func (e *Entry) gatherSize(q *Query, to tensor.DType) (int, error) {
	count := q.Count()
	if count != max(len(q.Rows), len(q.Keys), len(q.IDs)) {
		return 0, fmt.Errorf("%w: a gather takes one of rows, keys and ids", ErrRequest)
	}
	if err := tensor.CheckConvert(to, e.DType); err != nil {
		return 0, err
	}
	size, err := e.RowSize(to)
	switch {
	case err != nil:
		return 0, err
	case count > 0 && size > int64(q.MaxSize/count):
		return 0, SizeError{int64(count), size, int64(q.MaxSize)}
	case count > len(q.Rows) && e.Keys == store.NoKeys:
		return 0, e.errNoKeys()
	}
	return count * int(size), nil
}

func (e *Entry) copyRows(ctx context.Context, rows *Rows, q *Query, a *arena.Arena) error {
	if e.Table == nil {
		return tensor.Gather(rows.Data, rows.DType, e.Tensor, q.Rows)
	}
	table := e.table(ctx)
	switch {
	case len(q.Keys) > 0:
		return gatherKeys(rows, a, table, q.Keys)
	case len(q.IDs) > 0:
		return gatherKeys(rows, a, table, q.IDs)
	}
	return table.Gather(rows.Data, rows.DType, q.Rows)
}

func gatherKeys[K store.Key](rows *Rows, a *arena.Arena, t *store.Table, keys []K) error {
	found, err := arena.Make[bool](a, len(keys))
	if err != nil {
		return err
	}
	if rows.Missing, err = arena.Make[uint32](a, len(keys)); err != nil {
		return err
	}
	if err := store.GatherKeys(t, rows.Data, rows.DType, keys, found); err != nil {
		return err
	}
	rows.Missing = rows.Missing[:0]
	for i, ok := range found {
		if !ok {
			rows.Missing = append(rows.Missing, uint32(i))
		}
	}
	return nil
}
