package source

import (
	"context"
	"errors"
	"fmt"
	"io"
	"math"

	"github.com/tensorbop/tensorbop/arena"
	"github.com/tensorbop/tensorbop/internal/vm"
	"github.com/tensorbop/tensorbop/mmap"
)

// A Reader reads a source under a context, and borrows the bytes where the source
// lends them. Unless a method says otherwise, its range must lie within Size.
type Reader struct {
	// Size is the source's size.
	Size int64
	// Lent is the whole file if the source is a [Lender], and otherwise nil.
	Lent []byte
	// Mapping is nil unless the source is [Mapped].
	Mapping *mmap.Mapping
	// Ahead is how many bytes [Reader.Each] may read before their turn.
	Ahead int64
	// Progress, if set, is given the size of each piece of a pass over the file.
	Progress func(bytes int64)

	source Source
	ctx    context.Context
	stamp  string
}

// NewReader takes over s, and closes it on failure too.
func NewReader(ctx context.Context, s Source) (r *Reader, err error) {
	r = &Reader{Size: s.Size(), source: s, ctx: ctx}
	if lender, ok := s.(Lender); ok {
		r.Lent = lender.Bytes()
	}
	if m, ok := s.(Mapped); ok {
		r.Mapping = m.Mapping // it has noted its own stamp
	} else if r.stamp, err = s.Stamp(ctx); err != nil {
		return nil, errors.Join(err, s.Close())
	}
	return r, nil
}

// Close closes the source.
func (r *Reader) Close() error { return r.source.Close() }

// WithContext returns a reader of the same source whose reads end with ctx.
func (r *Reader) WithContext(ctx context.Context) *Reader {
	bound := *r
	bound.ctx = ctx
	return &bound
}

// Unchanged returns [mmap.ErrChanged] if the source's stamp is not what it was. For
// a mapping it allocates nothing.
func (r *Reader) Unchanged(ctx context.Context) error {
	if r.Mapping != nil {
		return r.Mapping.Unchanged()
	}
	stamp, err := r.source.Stamp(ctx)
	if err == nil && stamp != r.stamp {
		return fmt.Errorf("%w: its stamp went from %q to %q", mmap.ErrChanged, r.stamp, stamp)
	}
	return err
}

// Context returns the context of the reader's reads.
func (r *Reader) Context() context.Context { return r.ctx }

// An Error is a failure of a source, as opposed to a fault in the bytes that it gave.
type Error struct{ error }

// Unwrap returns the source's own error.
func (e Error) Unwrap() error { return e.error }

// Failed reports whether err comes from an [Error].
func Failed(err error) bool { return errors.As(err, new(Error)) }

// ReadAt implements [io.ReaderAt], and so takes any range.
func (r *Reader) ReadAt(p []byte, offset int64) (n int, err error) {
	if offset < 0 || offset > r.Size {
		return 0, io.EOF
	}
	if int64(len(p)) > r.Size-offset {
		p, err = p[:r.Size-offset], io.EOF
	}
	if len(p) > 0 {
		if err := r.source.ReadAt(r.ctx, p, offset); err != nil {
			return 0, Error{err}
		}
	}
	return len(p), err
}

// View returns a range, read-only: the lent bytes, or else a copy on the heap.
func (r *Reader) View(offset, size int64) ([]byte, error) {
	if r.Lent != nil {
		return r.Lent[offset : offset+size : offset+size], nil
	}
	return r.Copy(offset, size)
}

// Copy returns a range on the heap, where it outlives the source and cannot change.
func (r *Reader) Copy(offset, size int64) ([]byte, error) {
	b, err := Alloc(size)
	if err == nil {
		_, err = r.ReadAt(b, offset)
	}
	return b, err
}

// Head is View of the first size bytes, or of all if there are fewer.
func (r *Reader) Head(size int64) ([]byte, error) { return r.View(0, min(size, r.Size)) }

// Each visits a range in bounded memory. Every piece but the last ends at a multiple
// of step in the file, and is valid until the next. Lent pieces have been brought
// into memory, as by [vm.Prefault].
func (r *Reader) Each(offset, size, step int64, visit func(piece []byte, offset int64) error) (err error) {
	if r.Lent == nil {
		return r.eachAhead(offset, offset+size, step, visit)
	}
	for end := offset + size; offset < end && err == nil; {
		n := min(step-offset%step, end-offset)
		vm.Prefault(r.Lent[offset : offset+n])
		err, offset = visit(r.Lent[offset:offset+n], offset), offset+n
		r.Note(n)
	}
	return err
}

// CopyTo writes a range to w, such as a hash.
func (r *Reader) CopyTo(w io.Writer, offset, size int64) error {
	return r.Each(offset, size, vm.PieceSize, func(piece []byte, _ int64) error {
		_, err := w.Write(piece)
		return err
	})
}

// Alloc returns heap memory that is aligned for any dtype. It refuses more than the
// machine has, for which the Go runtime would end the process.
func Alloc(size int64) ([]byte, error) {
	if size > vm.PieceSize {
		if memory := vm.Memory(); size > math.MaxInt/2 || memory > 0 && uint64(size) > memory {
			return nil, Error{fmt.Errorf("%w: %d bytes", mmap.ErrLimit, size)}
		}
	}
	return arena.Heap().Alloc(int(size), 64)
}
