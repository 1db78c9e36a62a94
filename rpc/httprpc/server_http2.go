package httprpc

import (
	"bufio"
	"sync"
	"sync/atomic"
	"time"
)

const (
	// The read buffer holds the requests that a client sends in one write.
	readBufferSize = 8 << 10
	// The header of an HTTP/2 frame: length (3 bytes), type, flags, stream (4 bytes).
	http2HeaderSize = 9
)

// http2Buffers spare a serverConn system calls on HTTP/2 without TLS. net/http makes
// two to read each frame, and writes a response's headers apart from its body.
type http2Buffers struct {
	input *bufio.Reader
	due   atomic.Int32 // the small responses that are announced, and not written yet

	mu sync.Mutex // held during a write
	batch
	ends streamEnds
}

func (c *serverConn) readBuffered(p []byte) (int, error) {
	if c.input == nil {
		c.input = bufio.NewReaderSize(c.Conn, readBufferSize)
	}
	return c.input.Read(p)
}

// expectResponse announces a small response that net/http is about to write.
func (c *serverConn) expectResponse() { c.due.Add(1) }

// writeJoined holds frames back while announced responses are still to come.
func (c *serverConn) writeJoined(p []byte) (int, error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	ended := c.ends.count(p)
	due := c.due.Add(-min(int32(ended), c.due.Load()))
	if !c.fits(p) || due == 0 && c.held == nil {
		return c.writeThrough(c.Conn, p)
	}
	if c.held, c.calls = c.held.Append(p), c.calls+ended; due == 0 || c.calls >= maxHeldCalls {
		return len(p), c.flush(c.Conn)
	}
	if !c.timed {
		c.timed = true
		time.AfterFunc(maxHoldTime, c.expire)
	}
	return len(p), nil
}

func (c *serverConn) expire() {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.timed = false
	c.due.Store(0) // a response whose stream was reset never comes
	_ = c.flush(c.Conn)
}

// streamEnds finds the frames that end a stream, in HTTP/2 bytes that are cut anywhere.
type streamEnds struct {
	header [http2HeaderSize]byte
	have   int // bytes of header
	skip   int // bytes of the frame's payload that are still to come
}

func (s *streamEnds) count(p []byte) (n int) {
	const data, headers, endStream = 0, 1, 1
	for len(p) > s.skip {
		p, s.skip = p[s.skip:], 0
		copied := copy(s.header[s.have:], p)
		if s.have, p = s.have+copied, p[copied:]; s.have == http2HeaderSize {
			h := &s.header
			s.have, s.skip = 0, int(h[0])<<16|int(h[1])<<8|int(h[2])
			if (h[3] == data || h[3] == headers) && h[4]&endStream != 0 {
				n++
			}
		}
	}
	s.skip -= len(p)
	return n
}
