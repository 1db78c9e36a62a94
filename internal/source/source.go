// Package source is where the bytes of a tensor file come from: a mapped file, or
// anything else that can read a range. Package store reads every format through it.
package source

import (
	"context"
	"fmt"
	"io"

	"github.com/tensorbop/tensorbop/internal/vm"
	"github.com/tensorbop/tensorbop/mmap"
)

// A Source holds the bytes of one file. It is safe for concurrent use.
type Source interface {
	// Size returns the size that the file had when it was opened.
	Size() int64
	// Stamp returns text that changes whenever the content does, such as an ETag.
	Stamp(ctx context.Context) (string, error)
	// ReadAt fills p from an offset, or fails. The range lies within Size.
	ReadAt(ctx context.Context, p []byte, offset int64) error
	Close() error
}

// A Lender is a source whose bytes lie in memory, and are used there with no copy.
type Lender interface {
	Source
	// Bytes returns the whole file, read-only and valid until Close. Reading it may
	// fault, so do that within [mmap.Guard].
	Bytes() []byte
}

// A Remote is a source across a network. Every read is of the version that was opened,
// so its Stamp is that version and costs no request.
type Remote interface {
	Source
	// OpenRange streams a range, with one request unless that has to be repeated.
	OpenRange(ctx context.Context, offset, size int64) (io.ReadCloser, error)
	// Identity names the object, without any secret, and its version. Together they
	// determine the bytes.
	Identity() (object, version string)
}

// A NamedError is an error that says which remote object it is about.
type NamedError struct {
	Name string
	Err  error
}

func (e *NamedError) Error() string { return e.Name + ": " + e.Err.Error() }

// Unwrap returns e.Err.
func (e *NamedError) Unwrap() error { return e.Err }

// An Opener opens the source at a path: a file's, or that of a shard beside its index.
type Opener func(ctx context.Context, path string) (Source, error)

// Mapped is the [Lender] of a local file.
type Mapped struct{ *mmap.Mapping }

// Size implements [Source].
func (m Mapped) Size() int64 { return int64(len(m.Bytes())) }

// Stamp gives the file's size and modification time. It is empty for a file that was
// read into memory, which cannot change.
func (m Mapped) Stamp(context.Context) (string, error) {
	if m.File() == nil {
		return "", nil
	}
	info, err := m.File().Stat()
	if err != nil {
		return "", err
	}
	return fmt.Sprint(info.Size(), info.ModTime().UnixNano()), nil
}

// ReadAt implements [Source].
func (m Mapped) ReadAt(ctx context.Context, p []byte, offset int64) error {
	return mmap.Guard(func() error {
		vm.Copy(p, m.Bytes()[offset:])
		return ctx.Err()
	})
}
