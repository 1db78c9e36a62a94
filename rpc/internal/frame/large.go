package frame

import (
	"runtime"

	"github.com/tensorbop/tensorbop/internal/vm"
	"github.com/tensorbop/tensorbop/mmap"
)

// writeLarge writes the queue and then f, whose large arrays are not copied
// unless the destination needs it.
func (w *Writer) writeLarge(f *Frame) error {
	w.writing.Lock()
	defer w.writing.Unlock()
	own := GetBuffer(4 << 10)
	defer func() {
		own.Free()
		w.encoder.Reset()
		clear(w.pieces)
	}()
	if err := f.append(own, &w.encoder); err != nil {
		return err
	}
	w.pieces = w.encoder.Buffers(append(w.pieces[:0], nil), own.B) // the first is for the queue
	if err := w.touch(w.pieces[1:]); err != nil {
		return &EncodeError{err}
	}
	queue, err := w.take(false)
	if err != nil {
		return err
	}
	defer queue.Free()
	w.vector = w.pieces
	if w.vector[0] = queue.Bytes(); len(w.vector[0]) == 0 {
		w.vector = w.vector[1:]
	}
	return w.recordWrite(mmap.Guard(func() error {
		if w.gather != nil {
			return w.gather.WriteBuffers(&w.vector)
		}
		return w.writeCopy(w.vector)
	}))
}

// A socketGatherer leaves the reading of some memory to the kernel.
type socketGatherer interface {
	// ToPrefault returns the end of the piece that it may read without being
	// preemptible, or nothing for a piece that it sends from a file and checks itself.
	ToPrefault(piece []byte) ([]byte, error)
}

// touch brings in the pages of each piece, since neither a short write nor a copy
// can be preempted, and reads its last byte. That finds a file that was truncated
// under its mapping before half a frame is out, while the peer can still be told.
func (w *Writer) touch(pieces [][]byte) error {
	socket, _ := w.gather.(socketGatherer)
	return mmap.Guard(func() (err error) {
		var sum byte
		for _, p := range pieces {
			if socket != nil {
				if p, err = socket.ToPrefault(p); err != nil {
					return err
				}
			}
			if len(p) > 0 {
				vm.Prefault(p)
				sum += p[len(p)-1]
			}
		}
		runtime.KeepAlive(sum)
		return nil
	})
}

// writeCopy writes pieces through a buffer. A fault then happens here, not under
// dst's locks or in its goroutines, and TLS gets full records.
func (w *Writer) writeCopy(pieces [][]byte) error {
	buffer := GetBuffer(2 * pieceSize)
	defer buffer.Free()
	left := 0
	for _, p := range pieces {
		left += len(p)
	}
	for left > 0 {
		b := buffer.B[:pieceSize]
		if left <= cap(b) {
			b = b[:left] // no write for a short tail alone
		}
		for n := 0; n < len(b); {
			k := copy(b[n:], pieces[0])
			if n, pieces[0] = n+k, pieces[0][k:]; len(pieces[0]) == 0 {
				pieces = pieces[1:]
			}
		}
		if _, err := w.dst.Write(b); err != nil {
			return err
		}
		left -= len(b)
	}
	return nil
}
