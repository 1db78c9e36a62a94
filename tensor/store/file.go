package store

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"sync"
	"sync/atomic"

	"github.com/tensorbop/tensorbop/internal/folder"
	"github.com/tensorbop/tensorbop/internal/partition"
	"github.com/tensorbop/tensorbop/internal/readplan"
	"github.com/tensorbop/tensorbop/internal/source"
	"github.com/tensorbop/tensorbop/mmap"
	"github.com/tensorbop/tensorbop/tensor"
	"github.com/tensorbop/tensorbop/tensor/store/internal/tbop"
)

// File is an open tensor file, or a sharded model. It is safe for concurrent use.
type File struct {
	name     string // of the file itself, fit for printing
	given    string // the path or URL that Open was given
	format   Format
	sources  []*source.Reader // the file, and then any shards
	tables   []*Table
	byName   map[string]*Table
	metadata map[string]string
	tbop     *tbop.File   // nil in another format
	verify   func() error // of the format's own checksums, if it has any
	records  *Records
	model    func() model // nil for a file that cannot be part of one, or has no path

	transfers  *readplan.Limits // of the tensors that are not lent
	label      partition.Label  // zero unless the file is one partition of a table
	partitions []*File          // nil unless it joins them

	digestMu sync.Mutex
	digest   *Digest

	live   bool // a Live closes it
	closed atomic.Bool
	refs   atomic.Int64 // one until Close, and one for each Retain
}

// Info describes a tensor without its bytes: one that a file has, or one that is
// to be written.
type Info struct {
	Name  string
	DType tensor.DType
	Shape tensor.Shape
	// Keys is the kind of key that the rows have, if any.
	Keys KeyKind
	// KeyGroup, unless 0, is the same for the tensors that share one key index: the
	// columns of a table.
	KeyGroup int
	// Nulls says that the tensor has a bitmap of the rows that are null.
	Nulls bool
}

// Size returns the tensor's size in bytes, or 0 if its dtype or shape is
// invalid, which is never so for one that a file has.
func (i Info) Size() int64 {
	size, _ := i.DType.Size(i.Shape)
	return size
}

// Name returns the path by which the file was opened, or its URL without a query.
func (f *File) Name() string { return cmp.Or(folder.Redact(f.given), f.name) }

// Format returns the file's format.
func (f *File) Format() Format { return f.format }

// Metadata returns a copy of the file's metadata, which is never nil.
func (f *File) Metadata() map[string]string { return copyMetadata(f.metadata) }

func copyMetadata(from map[string]string) map[string]string {
	metadata := make(map[string]string, len(from))
	maps.Copy(metadata, from)
	return metadata
}

// Tensors describes the tensors in the file's order. The result is the caller's,
// and outlives the file.
func (f *File) Tensors() []Info {
	infos := make([]Info, len(f.tables))
	for i, t := range f.tables {
		infos[i] = t.Info()
	}
	return infos
}

// Tensor returns a tensor whose Data is a view, valid until the file is closed.
// That and its Shape are shared: change neither.
//
// It counts as touching every byte, so under [CheckOnTouch] the first call reads
// the whole tensor: use [File.Table] to pay only for the rows needed. A tensor
// with a null is an error that matches [ErrNull].
func (f *File) Tensor(name string) (tensor.Tensor, error) {
	t, err := f.Table(name)
	if err != nil {
		return tensor.Tensor{}, err
	}
	whole := t.tensor
	if whole.Data, err = t.Bytes(0, t.data.Size); err != nil {
		return tensor.Tensor{}, err
	}
	return whole, nil
}

// Table returns a tensor for reading in parts. It is cheap enough to call for
// every request.
func (f *File) Table(name string) (*Table, error) {
	t := f.byName[name]
	if t == nil {
		return nil, f.errNoTensor(name)
	}
	t.data.Checker.Prepare()
	return t, nil
}

// errNoTensor explains a tied name: safetensors saves tensors that share their
// memory once, and maps each other name to the saved one in the metadata.
func (f *File) errNoTensor(name string) error {
	if saved, ok := f.metadata[name]; ok && f.byName[saved] != nil {
		return fmt.Errorf("%s: %w: %q is an alias that the metadata ties to tensor %q: ask for that", f.name, ErrNoTensor, name, saved)
	}
	return fmt.Errorf("%s: %w: %q", f.name, ErrNoTensor, name)
}

// Unchanged returns an error if the file has been truncated or written in place
// since it was opened, judging by its size and modification time. Renaming
// another file over it is no change.
func (f *File) Unchanged() error {
	if !f.Retain() {
		return f.errClosed()
	}
	defer f.Release()
	for _, in := range f.sources {
		if err := f.unchanged(in.Context(), in); err != nil {
			return err
		}
	}
	return nil
}

func (f *File) unchanged(ctx context.Context, in *source.Reader) error {
	if in.Mapping != nil { // it names the file or shard itself
		return in.Unchanged(ctx)
	}
	return inFile(f.name, in.Unchanged(ctx))
}

// Retain keeps the file and its views usable until a matching [File.Release],
// even if it is closed meanwhile. It reports false if that comes too late.
func (f *File) Retain() bool {
	for {
		n := f.refs.Load()
		if n <= 0 {
			return false
		}
		if f.refs.CompareAndSwap(n, n+1) {
			return true
		}
	}
}

// Release ends a [File.Retain] or [Live.Acquire]. It panics if there is none.
func (f *File) Release() { _ = f.release() } // unmapping a read-only file loses nothing

func (f *File) release() (err error) {
	switch n := f.refs.Add(-1); {
	case n < 0, n == 0 && !f.closed.Load():
		f.refs.Add(1) // a server that recovers still has its file
		panic("store: Release without Retain")
	case n == 0:
		for _, in := range f.sources {
			err = errors.Join(err, in.Close())
		}
	}
	return err
}

// Close unmaps the file, at once or when the last [File.Retain] is released.
// Closing again does nothing. For a file from [Live.Acquire] it is an error, and
// does nothing either.
func (f *File) Close() error {
	if f.live {
		return fmt.Errorf("%s: the file belongs to a store.Live: call Release, not Close", f.name)
	}
	return f.close()
}

func (f *File) close() error {
	if f.closed.Swap(true) {
		return nil
	}
	return f.release()
}

func (f *File) errClosed() error { return inFile(f.name, fs.ErrClosed) }

// read runs fn with the file held open and faults turned into errors.
func (f *File) read(fn func() error) error {
	if !f.Retain() {
		return f.errClosed()
	}
	defer f.Release()
	return inFile(f.name, mmap.Guard(fn))
}
