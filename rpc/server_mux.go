package rpc

import (
	"errors"
	"fmt"
	"os"
	"sync"
	"time"

	"github.com/tensorbop/tensorbop/rpc/internal/frame"
	"github.com/tensorbop/tensorbop/rpc/internal/seam"
)

// maxQueued bounds the requests that wait for one handler on a multiplexed
// connection, which has no flow control. A single message may be larger.
const maxQueued = 4 << 20

// A serverMux reads a multiplexed connection, and runs each call in a goroutine.
type serverMux struct {
	conn *serverConn

	mu      sync.Mutex
	streams map[uint32]*muxStream // those that either side has yet to end
	spare   []*muxStream          // ended ones, which only the reader takes up again
	running int
	idle    sync.Cond // signals that running is 0
}

// A muxStream is the queue between the connection's reader and one call. The
// mutex of its serverMux guards it.
type muxStream struct {
	mux    *serverMux
	start  func() // serve, bound once
	id     uint32
	call   *Call // nil once it has ended
	r      frame.Reader
	queue  *frame.Buffer
	taken  int           // the bytes of queue that have been read
	signal chan struct{} // made by a reader that waits
	closed bool          // the client has ended its side
	deaf   bool          // further frames are dropped
}

// multiplex serves the rest of the connection, and returns false.
func (c *serverConn) multiplex() bool {
	m := &serverMux{conn: c, streams: map[uint32]*muxStream{}}
	m.idle.L = &m.mu
	c.mu.Lock()
	c.mux = m
	c.mu.Unlock()
	c.link.Patience = c.server.config.idle
	status := m.read()

	m.mu.Lock()
	for _, s := range m.streams {
		if s.call != nil {
			s.call.abort(errPeerGone)
		}
	}
	if m.running > 0 {
		c.link.Interrupt(lastWords)
	}
	m.mu.Unlock()
	if status.Code != Cancelled {
		c.refuse(status)
	}
	_ = c.link.Close()
	m.mu.Lock()
	defer m.mu.Unlock()
	for m.running > 0 {
		m.idle.Wait()
	}
	return false
}

// read hands out frames until the connection must end, and returns why.
func (m *serverMux) read() *Error {
	r, server := &m.conn.r, m.conn.server
	for {
		var h frame.Header
		err := r.Wait()
		between := err != nil
		if err == nil {
			h, err = r.Next()
		}
		if err == nil {
			err = m.dispatch(h)
		}
		if err == nil {
			continue
		}
		m.mu.Lock()
		busy := m.running > 0
		m.mu.Unlock()
		switch timeout := errors.Is(err, os.ErrDeadlineExceeded); {
		case timeout && between && busy:
			r.Shrink()
		case timeout && !busy && (between || server.at() != serving):
			return errGoodbye
		default:
			return server.config.readStatus(err)
		}
	}
}

func (m *serverMux) dispatch(h frame.Header) error {
	if h.Stream%2 == 0 {
		return errStreamID(h.Stream)
	}
	r := &m.conn.r
	m.mu.Lock()
	s := m.streams[h.Stream]
	listening := s != nil && s.call != nil && !s.deaf && !s.closed
	m.mu.Unlock()
	if s == nil && !h.Has(frame.Error|frame.Trailer) {
		return m.open(h)
	}
	var b *frame.Buffer
	var err error
	tooLarge := m.conn.server.config.tooLarge(h) != nil
	if listening && !tooLarge && !h.Has(frame.Error) {
		b, err = r.Copy(nil, h)
	} else if _, err = r.Finish(); listening && tooLarge {
		b = &frame.Buffer{B: frame.Header{Length: h.Length, Flags: h.Flags}.Append(nil)} // the call refuses it
	}
	if s != nil && err == nil {
		s.push(h, b, tooLarge)
	}
	return err
}

// open starts the call whose first frame has the header h.
func (m *serverMux) open(h frame.Header) error {
	conn, config := m.conn, &m.conn.server.config
	header, bad, err := m.readHeader(h)
	if err != nil {
		return err
	}
	m.mu.Lock()
	if len(m.streams)/2 >= config.maxConnCalls+16 {
		m.mu.Unlock()
		return newError(ResourceExhausted, "the client has left %d calls open (see rpc.WithMaxCallsPerConnection)", len(m.streams))
	}
	s := m.add(h.Stream)
	switch {
	case bad != nil:
	case conn.server.at() != serving:
		bad = errGoodbye
	case m.running >= config.maxConnCalls:
		bad = newError(ResourceExhausted,
			"the connection carries its limit of %d calls (raise it with rpc.WithMaxCallsPerConnection)", config.maxConnCalls)
	default:
		m.running++
		s.call = conn.server.newCall(&header, &conn.peer, s, &s.r, conn.w)
		s.call.out.stream = s.id
	}
	m.mu.Unlock()
	if h.Has(frame.End) {
		s.push(h, &frame.Buffer{B: frame.Header{Flags: frame.End}.Append(nil)}, false)
	}
	if bad != nil { // answered here, so that a client that does not read is not read either
		out := sender{w: conn.w, stream: s.id}
		return out.control(bad.record(nil, bad.notRun), frame.End|frame.Error, frame.Together)
	}
	go s.start()
	return nil
}

func (m *serverMux) add(id uint32) (s *muxStream) {
	if last := len(m.spare) - 1; last >= 0 {
		s, m.spare = m.spare[last], m.spare[:last]
	} else {
		s = new(muxStream)
		s.start = s.serve
	}
	*s = muxStream{mux: m, start: s.start, id: id}
	m.streams[id] = s
	return s
}

func (m *serverMux) remove(s *muxStream) {
	if m.streams[s.id] == s {
		if delete(m.streams, s.id); len(m.spare) < maxShared {
			m.spare = append(m.spare, s)
		}
	}
}

// readHeader reads a call's first frame. A fault of that call alone is bad.
func (m *serverMux) readHeader(h frame.Header) (header seam.Header, bad *Error, err error) {
	r, config := &m.conn.r, &m.conn.server.config
	if int64(h.Length) > int64(config.maxMetadata) {
		bad = config.readStatus(fmt.Errorf("%w: %d bytes, and the limit is %d", frame.ErrTooLarge, h.Length, config.maxMetadata))
	} else if b, err := r.Peek(int(h.Length)); err != nil {
		return header, nil, err
	} else if header, err = parseCallHeader(b); err != nil {
		bad = statusOf(err)
	}
	_, err = r.Finish()
	return header, bad, err
}

func (m *serverMux) stop(at stage) {
	m.mu.Lock()
	defer m.mu.Unlock()
	for _, s := range m.streams {
		if s.call != nil {
			s.call.stop(at)
		}
	}
	if m.running == 0 && at == draining {
		m.conn.interrupt()
	}
}

func (s *muxStream) serve() {
	m, call := s.mux, s.call
	m.mu.Lock()
	first := s.queue // as a rule the whole request
	s.queue = nil
	m.mu.Unlock()
	s.r.Reset(first.Bytes(), s)

	call.run(nil)
	_ = m.conn.w.Release(frame.Together) // a failure ends the connection

	call.inMu.Lock() // a goroutine that the handler left behind has been woken
	s.r.Reset(nil, nil)
	first.Free()
	call.inMu.Unlock()

	m.mu.Lock()
	s.queue.Free()
	if s.call, s.queue = nil, nil; s.closed {
		m.remove(s)
	}
	if m.running--; m.running == 0 {
		m.idle.Broadcast()
		if m.conn.server.at() != serving {
			m.conn.link.Interrupt(lastWords)
		}
	}
	m.mu.Unlock()
	call.free()
}

// push takes note of a client's frame, and queues b, which may be nil.
func (s *muxStream) push(h frame.Header, b *frame.Buffer, last bool) {
	m := s.mux
	m.mu.Lock()
	defer m.mu.Unlock()
	if s.closed = s.closed || h.Has(frame.End); s.call == nil {
		if b.Free(); s.closed {
			m.remove(s)
		}
		return
	}
	switch waiting := len(s.queue.Bytes()) - s.taken; {
	case h.Has(frame.Error):
		s.call.abort(&Error{Code: Cancelled, Detail: "the client cancelled the call"})
	case b == nil:
	case waiting > maxQueued && h.Length > 0 || waiting-maxQueued > m.conn.server.config.maxMessage:
		last = true
		s.call.abort(newError(ResourceExhausted,
			"over %d bytes of requests wait for the handler: give a stream a connection of its own", maxQueued))
	case waiting == 0:
		s.queue, s.taken, b = b, 0, s.queue
	default:
		if s.taken > waiting {
			s.queue.B, s.taken = append(s.queue.B[:0], s.queue.B[s.taken:]...), 0
		}
		s.queue = s.queue.Grow(len(b.B))
		s.queue.B = append(s.queue.B, b.B...)
	}
	b.Free()
	if s.deaf = s.deaf || last; s.signal != nil {
		close(s.signal)
		s.signal = nil
	}
}

// Read gives the call its queued frames.
func (s *muxStream) Read(p []byte) (int, error) {
	for m := s.mux; ; {
		m.mu.Lock()
		n := copy(p, s.queue.Bytes()[s.taken:])
		if s.taken += n; n > 0 {
			m.mu.Unlock()
			return n, nil
		}
		signal, call := make(chan struct{}), s.call
		s.signal = signal
		m.mu.Unlock()

		patience := call.server.config.streamIdle
		if call.in.single {
			patience = call.server.config.stall
		}
		var timeout <-chan time.Time
		if patience > 0 {
			timeout = time.After(patience)
		}
		select {
		case <-signal:
		case <-timeout:
			return 0, os.ErrDeadlineExceeded
		case <-call.wake().Done():
			return 0, call.aborted()
		}
	}
}

// interrupt has nothing to do: Read waits on the context, and writes are shared.
func (s *muxStream) interrupt() {}
