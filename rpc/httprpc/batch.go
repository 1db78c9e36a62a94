package httprpc

import (
	"net"
	"time"

	"github.com/tensorbop/tensorbop/rpc/internal/frame"
)

const (
	// A batch is written once it has this many requests or responses, so that the peer
	// works on them while the next ones are made, or once it would pass this many bytes.
	maxHeldCalls, maxHeldBytes = 16, 32 << 10
	// The longest that a batch waits for frames that are announced, and then held up by
	// flow control or dropped with their stream.
	maxHoldTime = 5 * time.Millisecond
)

// A batch is HTTP/2 frames that are held back to share a system call. Its owner has
// a mutex for it, and a timer that flushes it within maxHoldTime.
type batch struct {
	held  *frame.Buffer
	calls int  // the whole requests or responses in held
	timed bool // the timer is running
}

func (b *batch) fits(p []byte) bool { return len(b.held.Bytes())+len(p) <= maxHeldBytes }

// writeThrough writes the batch, and then p.
func (b *batch) writeThrough(conn net.Conn, p []byte) (int, error) {
	if err := b.flush(conn); err != nil {
		return 0, err
	}
	return conn.Write(p)
}

// flush writes the batch. If that fails it closes conn, since net/http takes those
// bytes to be sent.
func (b *batch) flush(conn net.Conn) (err error) {
	if b.held != nil {
		if _, err = conn.Write(b.held.B); err != nil {
			_ = conn.Close()
		}
	}
	b.held.Free()
	b.held, b.calls = nil, 0
	return err
}
