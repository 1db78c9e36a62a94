package store

import (
	"fmt"
	"sync"

	"github.com/tensorbop/tensorbop/tensor/store/internal/coverage"
	"github.com/tensorbop/tensorbop/tensor/store/internal/format"
	"github.com/tensorbop/tensorbop/tensor/store/internal/keyindex"
)

// TensorWriter takes one tensor's bytes, little-endian and row-major, and with
// [AddKeys] its keys. Each write is a system call, so wrap it in a bufio.Writer
// to write a row at a time.
type TensorWriter struct {
	draft    *draft
	declared format.Declared
	offset   int64 // in the file

	mu      sync.Mutex
	written coverage.Set
	next    int64 // where Write goes on
	keys    *keyindex.Column
}

// WriteAt writes p at an offset in the tensor. Writing bytes again replaces them.
// It does not keep p.
func (t *TensorWriter) WriteAt(p []byte, offset int64) (n int, err error) {
	err = t.draft.write(func() error {
		size := int64(len(p))
		if offset < 0 || size > t.declared.Size-offset {
			return errBytesRange(t.declared.Name, offset, size, t.declared.Size)
		}
		if n, err = t.draft.out.WriteAt(p, t.offset+offset); err != nil {
			return t.draft.fatal(err)
		}
		t.mu.Lock()
		defer t.mu.Unlock()
		t.written.Add(offset, offset+size)
		return nil
	})
	return n, err
}

// Write writes p after the bytes of earlier calls to Write, which unlike those
// to WriteAt must not be concurrent.
func (t *TensorWriter) Write(p []byte) (int, error) {
	n, err := t.WriteAt(p, t.next)
	t.next += int64(n)
	return n, err
}

// AddKeys gives keys to the next rows that have none, starting from row 0. The
// tensor must have been declared with keys. It does not keep them in memory, so
// a repeated key is found by [Writer.Commit], which builds the index in 27 bytes
// of memory a key. After an error, the keys before the bad one have been added.
func AddKeys[K Key](t *TensorWriter, keys ...K) error {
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

// newKey is encodeKey for a key that is to be stored.
func newKey[K Key](buf *rawKey, kind KeyKind, key K) (string, error) {
	raw, err := encodeKey(buf, kind, key)
	if err == nil && kind == StringKeys {
		if err := keyindex.CheckString(raw); err != nil {
			return "", fmt.Errorf("%w: %w", ErrKey, err)
		}
	}
	return raw, err
}

// complete reports what is missing. No write is running.
func (t *TensorWriter) complete() error {
	d := t.declared
	if start, end := t.written.Gap(d.Size); start < end {
		return fmt.Errorf("%w: bytes %d to %d of tensor %q have not been written", ErrIncomplete, start, end-1, d.Name)
	}
	if t.keys != nil && t.keys.Count != uint64(d.Shape[0]) {
		return fmt.Errorf("%w: tensor %q has %d keys for its %d rows", ErrIncomplete, d.Name, t.keys.Count, d.Shape[0])
	}
	return nil
}
