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
	// KeyGroup, unless 0, is the same for the entries of the set that share their keys.
	KeyGroup int
	// Nulls is the null bitmap, as [store.Table.Nulls] describes it, of a tensor in a file
	// that has one. Data and Read give the stored bytes, with zeros for each null.
	Nulls *Entry
	// Index is the entry's place in the set.
	Index int
	// Checksums are those of shards that have been sent from the entry's file.
	Checksums Checksums
	// File and Table are nil unless the tensor is in one of the set's files.
	File  *store.File
	Table *store.Table

	other    Catalog // holds the tensor, unless a file or memory does
	hasNulls bool
	digest   atomic.Pointer[store.Digest]
}

// fileEntry returns the entry of a tensor, or a null bitmap, in f.
func fileEntry(f *store.File, t *store.Table, info store.Info) *Entry {
	e := &Entry{Keys: info.Keys, KeyGroup: info.KeyGroup, hasNulls: info.Nulls, File: f, Table: t}
	if e.Tensor, e.Lent = storeseam.Of(t).Unchecked(); info.Nulls {
		e.Nulls = fileEntry(f, t.Nulls(), store.Info{})
	}
	return e
}

// NullBitmap returns the Nulls of a tensor that has nulls, which only a file can list.
func (e *Entry) NullBitmap() (*Entry, error) {
	switch {
	case !e.hasNulls:
		return nil, fmt.Errorf("%w: tensor %q has no nulls", ErrRequest, e.Name)
	case e.Nulls == nil:
		return nil, fmt.Errorf("%w: the nulls of tensor %q can be looked up, but not listed", errors.ErrUnsupported, e.Name)
	}
	return e.Nulls, nil
}

// Info describes the tensor. The shape is the entry's own.
func (e *Entry) Info() store.Info {
	return store.Info{Name: e.Name, DType: e.DType, Shape: e.Shape, Keys: e.Keys, KeyGroup: e.KeyGroup, Nulls: e.hasNulls}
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
