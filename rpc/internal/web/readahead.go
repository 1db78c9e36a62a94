package web

import (
	"bytes"
	"io"
	"os"
	"sync"
	"time"
)

// readAheadSize is how far a ReadAhead reads ahead.
const readAheadSize = 64 << 10

// A ReadAhead reads a source ahead of its own reader. On HTTP/1.1 and WebSocket only
// a read shows that the peer has gone, and a handler need not be reading.
type ReadAhead struct {
	// Done is closed when the source has ended.
	Done chan struct{}

	deadline Deadline
	mu       sync.Mutex
	changed  sync.Cond
	buffer   bytes.Buffer
	err      error // comes after buffer
	closed   bool
}

// NewReadAhead starts to read src. It calls ended with the error that ends src.
func NewReadAhead(src io.Reader, ended func(error)) *ReadAhead {
	in := &ReadAhead{Done: make(chan struct{})}
	in.changed.L, in.deadline.Abort = &in.mu, in.Close
	go func() {
		defer close(in.Done)
		err := in.fill(src)
		ended(err)
		in.mu.Lock()
		defer in.mu.Unlock()
		in.err = err
		in.changed.Broadcast()
	}()
	return in
}

func (in *ReadAhead) fill(src io.Reader) error {
	for b := make([]byte, 512); ; {
		n, err := src.Read(b)
		in.mu.Lock()
		for in.buffer.Len() >= readAheadSize && !in.closed {
			in.changed.Wait()
		}
		if !in.closed {
			in.buffer.Write(b[:n])
			in.changed.Broadcast()
		}
		in.mu.Unlock()
		if err != nil {
			return err
		}
		if n == len(b) && n < readAheadSize {
			b = make([]byte, 2*n)
		}
	}
}

func (in *ReadAhead) Read(p []byte) (int, error) {
	return in.deadline.Do(func() (int, error) {
		in.mu.Lock()
		defer in.mu.Unlock()
		for in.buffer.Len() == 0 && in.err == nil && !in.closed {
			in.changed.Wait()
		}
		switch {
		case in.closed:
			return 0, os.ErrDeadlineExceeded
		case in.buffer.Len() == 0:
			return 0, in.err
		}
		in.changed.Broadcast()
		return in.buffer.Read(p)
	})
}

// SetReadDeadline bounds Read. A Read that reaches it closes the ReadAhead.
func (in *ReadAhead) SetReadDeadline(t time.Time) error { return in.deadline.Set(t) }

// Close makes every Read fail, and drops the rest of the source as it comes.
func (in *ReadAhead) Close() {
	in.mu.Lock()
	defer in.mu.Unlock()
	in.closed = true
	in.changed.Broadcast()
}
