package catalog

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"sync/atomic"

	"github.com/tensorbop/tensorbop/internal/storeseam"
	"github.com/tensorbop/tensorbop/internal/vm"
	"github.com/tensorbop/tensorbop/mmap"
	"github.com/tensorbop/tensorbop/tensor"
	"github.com/tensorbop/tensorbop/tensor/store"
)

// An Entry is a tensor of a [Set].
type Entry struct {
	// Tensor has its Data only if Lent is true. Those bytes have not been checked
	// against any checksums, and may fault.
	tensor.Tensor
	Lent bool
	Keys store.KeyKind
	// Index is the entry's place in the set.
	Index int
	// Checksums are those of shards that have been sent from the entry's file.
	Checksums Checksums
	// File and Table are nil unless the tensor is in one of the set's files.
	File  *store.File
	Table *store.Table

	other  Catalog // holds the tensor, unless a file or memory does
	digest atomic.Pointer[store.Digest]
}

// Info describes the tensor. The shape is the entry's own.
func (e *Entry) Info() store.Info {
	return store.Info{Name: e.Name, DType: e.DType, Shape: e.Shape, Keys: e.Keys}
}

// Read is [Catalog.Read] for this tensor.
func (e *Entry) Read(ctx context.Context, dst []byte, offset int64) error {
	size := int64(len(dst))
	switch total := e.Info().Size(); {
	case offset < 0 || size > total-offset:
		return fmt.Errorf("%w: %d bytes at offset %d of %q, which has %d", tensor.ErrRange, size, offset, e.Name, total)
	case e.other != nil:
		return e.other.Read(ctx, e.Name, dst, offset)
	case e.Table != nil:
		return cmp.Or(storeseam.Of(e.Table).ReadAt(ctx, dst, offset), ctx.Err())
	}
	return mmap.Guard(func() error { vm.Copy(dst, e.Data[offset:]); return ctx.Err() })
}

// RowKeys returns the keys of the tensor's rows, which only a file can list.
func (e *Entry) RowKeys(ctx context.Context) (*store.Keys, error) {
	switch {
	case e.Keys == store.NoKeys:
		return nil, e.errNoKeys()
	case e.Table == nil:
		return nil, fmt.Errorf("%w: the keys of tensor %q can be looked up, but not listed", errors.ErrUnsupported, e.Name)
	}
	return e.table(ctx).Keys(), nil
}

// table returns the entry's Table, whose reads end with ctx.
func (e *Entry) table(ctx context.Context) *store.Table {
	if e.Lent {
		return e.Table
	}
	return storeseam.Of(e.Table).WithContext(ctx)
}

func (e *Entry) errNoKeys() error {
	return fmt.Errorf("%w: the rows of tensor %q have no keys", store.ErrKey, e.Name)
}

// Unchanged returns an error if the entry's file has been written to.
func (e *Entry) Unchanged() error {
	if e.File == nil {
		return nil
	}
	return storeseam.Of(e.Table).Unchanged(context.Background())
}

const inMemory = "memory"

// holder names where the tensor is, for a message.
func (e *Entry) holder() string {
	switch {
	case e.File != nil:
		return e.File.Name()
	case e.other != nil:
		return "another catalogue"
	}
	return inMemory
}
