package wsrpc

import (
	"context"
	"errors"
	"fmt"
	"io"
	"sync"

	"github.com/coder/websocket"

	"github.com/tensorbop/tensorbop/rpc/internal/frame"
	"github.com/tensorbop/tensorbop/rpc/internal/link"
	"github.com/tensorbop/tensorbop/rpc/internal/web"
)

// Reads and writes end by way of the connection's deadline or its closing, which
// is cheaper than a context for each message.
var background = context.Background()

var (
	errText  = fmt.Errorf("%w: a WebSocket message is text, not binary", frame.ErrMalformed)
	errShort = fmt.Errorf("%w: a WebSocket message ends within its frame", frame.ErrMalformed)
	errLong  = fmt.Errorf("%w: a WebSocket message holds more than one frame", frame.ErrMalformed)
	errLost  = errors.New("the connection was closed without a WebSocket goodbye")
)

// readSocket reads from beneath a WebSocket. The library would pass the socket's
// io.EOF off as the end of a message, and a lost connection for a malformed frame.
func readSocket(socket io.Reader, p []byte) (int, error) {
	n, err := socket.Read(p)
	if errors.Is(err, io.EOF) {
		err = errLost
	}
	return n, err
}

func nextMessage(conn *websocket.Conn) (io.Reader, error) {
	kind, message, err := conn.Reader(background)
	if err == nil && kind != websocket.MessageBinary {
		err = errText
	}
	return message, err
}

// A reader joins messages, each of which must be one frame, into a stream.
type reader struct {
	conn    *websocket.Conn
	message io.Reader
	begun   bool   // only the first byte of the message has been read
	head    []byte // the unread part of the frame's header
	room    [frame.HeaderSize + 1]byte
	left    int64 // the unread bytes after it
	ended   bool  // the last frame of the side has begun
}

func (r *reader) Read(p []byte) (n int, err error) {
	switch {
	case r.begun:
		if err := r.readHeader(); err != nil {
			return 0, err
		}
	case len(r.head) == 0 && r.left == 0:
		// The first byte goes alone, so that the stall timeout covers the header.
		if r.message, err = nextMessage(r.conn); err != nil {
			return 0, err
		}
		if _, err = r.read(r.room[:1]); err != nil {
			return 0, err
		}
		r.begun = true
		return copy(p, r.room[:1]), nil
	}
	if len(r.head) > 0 {
		n = copy(p, r.head)
		r.head = r.head[n:]
		return n, nil
	}
	n, err = r.read(p[:min(int64(len(p)), r.left, link.Stride)]) // each Stride has a stall timeout of its own
	if r.left -= int64(n); err == nil {
		err = r.checkEnd()
	}
	if err != nil {
		return 0, err // the frame must not look whole
	}
	return n, nil
}

func (r *reader) readHeader() error {
	head := r.room[:frame.HeaderSize]
	if _, err := r.read(head[1:]); err != nil {
		return err
	}
	h, err := frame.Parse(head)
	if err != nil {
		return err
	}
	r.begun, r.head, r.left, r.ended = false, head[1:], h.Rest(), r.ended || h.Has(frame.End)
	return r.checkEnd()
}

// read fills p from the message.
func (r *reader) read(p []byte) (n int, err error) {
	for n < len(p) && err == nil {
		var got int
		got, err = r.message.Read(p[n:])
		n += got
	}
	switch {
	case err != io.EOF: // only a bare EOF is the message's end
		return n, err
	case n < len(p):
		return n, errShort
	}
	return n, nil
}

// checkEnd checks that the message ends where its frame does.
func (r *reader) checkEnd() error {
	if r.left > 0 {
		return nil
	}
	switch _, err := r.read(r.room[frame.HeaderSize:]); {
	case err == nil:
		return errLong
	case !errors.Is(err, errShort):
		return err
	}
	return nil
}

// A writer sends each frame of a stream as a message.
type writer struct {
	conn        *websocket.Conn
	writeBuffer *writeBuffer
	splitter    web.Splitter
	message     io.WriteCloser // of a frame that comes in pieces
	room        [frame.HeaderSize]byte
}

func (w *writer) Write(p []byte) (int, error) {
	w.writeBuffer.hold()
	err := w.splitter.Split(p, w.put)
	if released := w.writeBuffer.release(); err == nil {
		err = released
	}
	return len(p), err
}

func (w *writer) put(p web.Piece) (err error) {
	if p.First && p.Last {
		b := frame.GetBuffer(frame.HeaderSize + len(p.Data))
		defer b.Free()
		return w.conn.Write(background, websocket.MessageBinary, append(p.Header.Append(b.B), p.Data...))
	}
	if p.First {
		if w.message, err = w.conn.Writer(background, websocket.MessageBinary); err != nil {
			return err
		}
		if _, err = w.message.Write(p.Header.Append(w.room[:0])); err != nil {
			return err
		}
	}
	if _, err = w.message.Write(p.Data); err == nil && p.Last {
		err = w.message.Close()
	}
	return err
}

// A writeBuffer lies beneath a WebSocket and joins its writes, which would
// otherwise take a system call for each message, or for each 4 KiB that a client sends.
type writeBuffer struct {
	io.ReadWriteCloser

	mu      sync.Mutex
	holding bool
	held    *frame.Buffer
}

func (c *writeBuffer) Read(p []byte) (int, error) { return readSocket(c.ReadWriteCloser, p) }

func (c *writeBuffer) hold() {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.holding = true
}

func (c *writeBuffer) Write(p []byte) (int, error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if !c.holding {
		return c.ReadWriteCloser.Write(p)
	}
	c.held = c.held.Grow(len(p))
	c.held.B = append(c.held.B, p...)
	return len(p), nil
}

func (c *writeBuffer) release() (err error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.held != nil {
		_, err = c.ReadWriteCloser.Write(c.held.B)
	}
	c.held.Free()
	c.held, c.holding = nil, false
	return err
}
