package rtcrpc

import (
	"bytes"
	"encoding/binary"
	"errors"
	"io"
	"net"
	"os"
	"sync"
	"time"
)

// A stream is one connection within a session, whose mutex guards it.
type stream struct {
	session *session
	id      uint32
	changed sync.Cond

	input  bytes.Buffer
	owed   int   // the bytes that have been read, and not yet given back as credit
	credit int64 // the bytes that may still be sent

	closed, peerClosed          bool
	readDeadline, writeDeadline deadline
}

type deadline struct {
	at    time.Time
	timer *time.Timer
}

func (d *deadline) passed() bool { return !d.at.IsZero() && time.Until(d.at) <= 0 }

func (c *stream) receive(kind byte, payload []byte) error {
	switch {
	case kind == kindClose:
		c.peerClosed = true
	case kind == kindData && c.input.Len()+c.owed+len(payload) <= window:
		c.input.Write(payload)
	case kind == kindData:
		return errors.New("a stream has sent more than its credit")
	case len(payload) == 4 && c.credit+int64(binary.LittleEndian.Uint32(payload)) <= window:
		c.credit += int64(binary.LittleEndian.Uint32(payload))
	default:
		return errors.New("a stream was given credit for bytes that it has not sent")
	}
	return nil
}

func (c *stream) Read(p []byte) (int, error) {
	c.session.mu.Lock()
	defer c.session.mu.Unlock()
	for ; ; c.changed.Wait() {
		switch {
		case c.closed:
			return 0, net.ErrClosed
		case c.readDeadline.passed():
			return 0, os.ErrDeadlineExceeded
		case c.input.Len() > 0:
			n, _ := c.input.Read(p)
			if c.owed += n; c.owed >= window/4 {
				_ = c.session.send(kindCredit, c.id, binary.LittleEndian.AppendUint32(nil, uint32(c.owed))) // a later Read fails
				c.owed = 0
			}
			return n, nil
		case c.peerClosed:
			return 0, io.EOF
		case c.session.err != nil:
			return 0, c.session.err
		}
	}
}

func (c *stream) Write(p []byte) (n int, err error) {
	c.session.mu.Lock()
	defer c.session.mu.Unlock()
	for n < len(p) {
		switch {
		case c.closed:
			return n, net.ErrClosed
		case c.peerClosed:
			return n, io.ErrClosedPipe
		case c.writeDeadline.passed():
			return n, os.ErrDeadlineExceeded
		case c.session.err == nil && (c.credit == 0 || c.session.channel.BufferedAmount() > sendBuffer):
			c.changed.Wait()
			continue
		}
		size := min(len(p)-n, maxData, int(c.credit))
		if err := c.session.send(kindData, c.id, p[n:n+size]); err != nil {
			return n, err
		}
		n, c.credit = n+size, c.credit-int64(size)
	}
	return n, nil
}

// Close ends both directions. The peer can still read what was written.
func (c *stream) Close() error {
	s := c.session
	s.mu.Lock()
	defer s.mu.Unlock()
	if c.closed {
		return nil
	}
	c.set(&c.readDeadline, time.Time{})
	c.set(&c.writeDeadline, time.Time{})
	if c.closed = true; !c.peerClosed {
		_ = s.send(kindClose, c.id, nil) // a session that has failed has told the peer
	}
	if delete(s.streams, c.id); len(s.streams) == 0 && s.onEmpty != nil {
		s.onEmpty()
	}
	return nil
}

// PeerClosed tells the server of a cancellation while requests wait unread.
func (c *stream) PeerClosed() bool {
	c.session.mu.Lock()
	defer c.session.mu.Unlock()
	return c.peerClosed || c.session.err != nil
}

func (c *stream) LocalAddr() net.Addr  { return address{} }
func (c *stream) RemoteAddr() net.Addr { return remoteAddress(c.session.channel) }

func (c *stream) SetDeadline(t time.Time) error {
	return errors.Join(c.SetReadDeadline(t), c.SetWriteDeadline(t))
}

func (c *stream) SetReadDeadline(t time.Time) error  { return c.lockAndSet(&c.readDeadline, t) }
func (c *stream) SetWriteDeadline(t time.Time) error { return c.lockAndSet(&c.writeDeadline, t) }

func (c *stream) lockAndSet(d *deadline, t time.Time) error {
	c.session.mu.Lock()
	defer c.session.mu.Unlock()
	if c.closed {
		return net.ErrClosed
	}
	c.set(d, t)
	return nil
}

func (c *stream) set(d *deadline, t time.Time) {
	if d.timer != nil {
		d.timer.Stop()
	}
	if d.at = t; !t.IsZero() {
		d.timer = time.AfterFunc(time.Until(t), func() {
			c.session.mu.Lock()
			defer c.session.mu.Unlock()
			c.changed.Broadcast()
		})
	}
	c.changed.Broadcast()
}
