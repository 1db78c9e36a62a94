package store

import (
	"fmt"
	"sync"

	"github.com/tensorbop/tensorbop/mmap"
	"github.com/tensorbop/tensorbop/tensor/store/internal/chunked"
	"github.com/tensorbop/tensorbop/tensor/store/internal/coverage"
	"github.com/tensorbop/tensorbop/tensor/store/internal/format"
	"github.com/tensorbop/tensorbop/tensor/store/internal/keyindex"
)

// TensorWriter takes one tensor's bytes, little-endian and row-major, and with
// [AddKeys] its keys.
type TensorWriter struct {
	draft    *draft
	declared format.Declared
	offset   int64           // in the file
	sequence *chunked.Writer // behind Write

	mu      sync.Mutex
	written coverage.Set
	keys    *keyindex.Column
	padded  bool // the last rows may stay without keys

	keysFrom *TensorWriter // the first tensor of the key group, if this is a later one
	nulls    *TensorWriter
}

// Nulls returns the writer of the tensor's null bitmap, or nil unless the tensor has
// rows and was declared with nulls. [Table.Nulls] describes the bytes.
func (t *TensorWriter) Nulls() *TensorWriter { return t.nulls }

// WriteAt writes p at an offset in the tensor, with one system call. Writing
// bytes again replaces them. It does not keep p.
func (t *TensorWriter) WriteAt(p []byte, offset int64) (n int, err error) {
	err = t.draft.write(func() error {
		if err := t.checkRange(p, offset); err != nil {
			return err
		}
		n, err = (*tensorFile)(t).WriteAt(p, t.offset+offset)
		return err
	})
	return n, err
}

// Write writes p after the bytes of earlier calls to Write, which unlike those
// to WriteAt must not be concurrent. It buffers up to 2 MiB until the tensor's
// last byte, so it suits writing a row at a time, and WriteAt must not be used
// on the same bytes. It does not keep p.
func (t *TensorWriter) Write(p []byte) (n int, err error) {
	err = t.draft.write(func() error {
		if t.sequence == nil {
			t.sequence = chunked.NewWriter((*tensorFile)(t), t.offset, t.declared.Size)
		}
		if err := t.checkRange(p, t.sequence.Offset()-t.offset); err != nil {
			return err
		}
		return t.draft.fatal(mmap.Guard(func() error { // p may be a view of another file
			n, err = t.sequence.Write(p)
			return err
		}))
	})
	return n, err
}

func (t *TensorWriter) checkRange(p []byte, offset int64) error {
	if size := int64(len(p)); offset < 0 || size > t.declared.Size-offset {
		return errBytesRange(t.declared.Name, offset, size, t.declared.Size)
	}
	return nil
}

// tensorFile writes a tensor's bytes at offsets in the file, and notes which.
type tensorFile TensorWriter

func (t *tensorFile) WriteAt(p []byte, offset int64) (int, error) {
	n, err := t.draft.out.WriteAt(p, offset)
	if err != nil {
		return n, t.draft.fatal(err)
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	t.written.Add(offset-t.offset, offset-t.offset+int64(n))
	return n, nil
}

// AddKeys gives keys to the next rows that have none, starting from row 0. The
// tensor must have been declared with keys. It does not keep them in memory, so
// a repeated key is found by [Writer.Commit], which builds the index in 27 bytes
// of memory a key. After an error, the keys before the bad one have been added.
//
// The tensors of a key group take the keys of the first. The others need none, and
// any that they are given must be the same.
func AddKeys[K Key](t *TensorWriter, keys ...K) error { return AddTableKeys(t, keys...) }

// AddTableKeys is [AddKeys] for keys that may be of type int64.
func AddTableKeys[K TableKey](t *TensorWriter, keys ...K) error {
	return t.draft.write(func() error {
		if t.keys == nil {
			return fmt.Errorf("%w: tensor %q was declared without keys", ErrKey, t.declared.Name)
		}
		t.mu.Lock()
		defer t.mu.Unlock()
		var buf rawKey
		for _, key := range keys {
			if rows := uint64(t.declared.Shape[0]); t.keys.Count == rows {
				return fmt.Errorf("%w: more keys than the %d rows of tensor %q", ErrKey, rows, t.declared.Name)
			}
			raw, err := newKey(&buf, KeyKind(t.keys.Kind), key)
			if err != nil {
				return fmt.Errorf("tensor %q, row %d: %w", t.declared.Name, t.keys.Count, err)
			}
			if err := t.keys.Add(raw); err != nil {
				return t.draft.fatal(err)
			}
		}
		return nil
	})
}

// AllowPadding lets [Writer.Commit] leave the rows that have no key by then without one.
// They are the last rows, and are found only by number. A file that has such rows
// is of version 2 of the .tbop format.
func (t *TensorWriter) AllowPadding() {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.padded = true
}

// newKey is encodeKey for a key that is to be stored.
func newKey[K TableKey](buf *rawKey, kind KeyKind, key K) (string, error) {
	raw, err := encodeKey(buf, kind, key)
	if outOfKind(kind, key) {
		return "", fmt.Errorf("%w: %v is out of the range of %s", ErrKey, key, kind)
	}
	if err == nil && kind == StringKeys {
		if err := keyindex.CheckString(raw); err != nil {
			return "", fmt.Errorf("%w: %w", ErrKey, err)
		}
	}
	return raw, err
}

// complete reports what is missing. No write is running.
func (t *TensorWriter) complete() error {
	if t.sequence != nil {
		if err := t.sequence.Flush(); err != nil {
			return err
		}
	}
	d := t.declared
	if start, end := t.written.Gap(d.Size); start < end {
		return fmt.Errorf("%w: bytes %d to %d of tensor %q have not been written", ErrIncomplete, start, end-1, d.Name)
	}
	if t.nulls != nil {
		if err := t.nulls.complete(); err != nil {
			return err
		}
	}
	if t.keysFrom != nil {
		return t.checkSharedKeys()
	}
	if t.keys != nil && !t.padded && t.keys.Count != uint64(d.Shape[0]) {
		return fmt.Errorf("%w: tensor %q has %d keys for its %d rows", ErrIncomplete, d.Name, t.keys.Count, d.Shape[0])
	}
	return nil
}

// checkSharedKeys compares any keys that a tensor was given with those that it shares.
func (t *TensorWriter) checkSharedKeys() error {
	if t.keys.Count == 0 {
		return nil
	}
	own, err := t.keys.Sum()
	if err != nil {
		return err
	}
	shared, err := t.keysFrom.keys.Sum()
	if err == nil && own != shared {
		err = fmt.Errorf("%w: tensor %q shares the keys of %q, but was given others", ErrKey, t.declared.Name, t.keysFrom.declared.Name)
	}
	return err
}
