// Package chunked buffers sequential writes to a file so that they end at
// multiples of 2 MiB in the file.
//
// Linux caches such a write in one huge page where the file system allows, and
// later maps it as one. That takes most TLB misses out of random lookups in the
// file that was just written.
package chunked

import (
	"io"

	"github.com/tensorbop/tensorbop/internal/vm"
)

// Size is the size of a chunk.
const Size = 2 << 20

// Writer writes a range of a file from its start. After an error it is of no use.
type Writer struct {
	out     io.WriterAt
	at, end int64 // pending belongs at at
	pending []byte
}

// NewWriter returns a writer of the size bytes at an offset, which must be no
// fewer than are written. It flushes itself and drops its buffer after the last.
func NewWriter(out io.WriterAt, offset, size int64) *Writer {
	return &Writer{out: out, at: offset, end: offset + size}
}

// Offset returns where in the file the next byte goes.
func (w *Writer) Offset() int64 { return w.at + int64(len(w.pending)) }

// Write copies only what does not fill a chunk.
func (w *Writer) Write(p []byte) (int, error) {
	total := len(p)
	if int64(total) > w.end-w.Offset() {
		return 0, io.ErrShortWrite
	}
	for len(p) > 0 {
		next := w.Offset()
		room := int(min(Size-next%Size, w.end-next))
		n := min(room, len(p))
		var err error
		if len(w.pending) == 0 && n == room {
			err = w.writeOut(p[:n])
		} else {
			if w.pending == nil {
				w.pending = make([]byte, 0, min(Size, w.end-next))
			}
			vm.Prefault(p[:n])
			if w.pending = append(w.pending, p[:n]...); n == room {
				err = w.Flush()
			}
		}
		if err != nil {
			return total - len(p), err
		}
		p = p[n:]
	}
	return total, nil
}

// Flush writes what is buffered.
func (w *Writer) Flush() error {
	if len(w.pending) == 0 {
		return nil
	}
	pending := w.pending
	w.pending = pending[:0]
	return w.writeOut(pending)
}

func (w *Writer) writeOut(p []byte) error {
	_, err := w.out.WriteAt(p, w.at)
	if w.at += int64(len(p)); w.at == w.end {
		w.pending = nil
	}
	return err
}
