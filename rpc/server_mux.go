package rpc

import (
	"errors"
	"fmt"
	"os"
	"runtime"
	"sync"
	"time"

	"github.com/tensorbop/tensorbop/rpc/internal/frame"
	"github.com/tensorbop/tensorbop/rpc/internal/seam"
)

// A serverMux reads a multiplexed connection, and has its workers run the calls.
type serverMux struct {
	conn    *serverConn
	scratch *frame.Buffer // the reader fills it, and swaps it with a stream's empty queue

	mu      sync.Mutex
	streams streamTable  // the streams that either side has yet to end
	spare   []*muxStream // ended streams, which only the reader reuses
	workers workerPool
	quick   quickCalls
	closed  bool // the reader has ended
	running int
	changed sync.Cond // signals that a call was admitted or has ended, or that closed is set
}

// multiplex serves the rest of the connection, and returns false.
func (c *serverConn) multiplex() bool {
	m := &serverMux{conn: c}
	m.changed.L, m.quick.epoch = &m.mu, time.Now()
	c.mu.Lock()
	c.mux = m
	c.mu.Unlock()
	c.link.WaitTimeout = c.server.config.idle
	m.readToEnd()
	m.mu.Lock()
	defer m.mu.Unlock()
	for !m.closed {
		m.changed.Wait()
	}
	return false
}

// readToEnd reads the connection and then ends it, unless another reader takes over.
func (m *serverMux) readToEnd() {
	c, status := m.conn, m.read()
	if status == nil {
		return
	}
	m.startQueued()

	m.mu.Lock()
	for s := range m.streams.live() {
		s.begin().abort(errPeerGone)
	}
	if m.running > 0 {
		c.link.Interrupt(closeGrace)
	}
	m.mu.Unlock()
	if status.Code != Cancelled {
		c.refuse(status)
	}
	_ = c.link.Close()
	m.mu.Lock()
	defer m.mu.Unlock()
	for m.running > 0 {
		m.changed.Wait()
	}
	m.closed = true
	m.workers.stopIdle()
	m.changed.Broadcast()
}

// read hands out frames until the connection must end, and returns why. It returns
// nil if another reader has taken over.
func (m *serverMux) read() *Error {
	r, server := &m.conn.r, m.conn.server
	for {
		if !r.Ready() && !m.beforeWait() {
			return nil
		}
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
			return errClosing
		default:
			return server.config.readStatus(err)
		}
	}
}

// beforeWait runs before the reader waits for input. All calls that came together
// start together, on this processor, which has their requests in its cache. If
// that leaves the server idle, their callers' next requests are due soon. It reports
// whether this goroutine is still the reader.
func (m *serverMux) beforeWait() bool {
	ran, replaced := m.runQuick()
	if replaced {
		return false
	}
	if m.startQueued() {
		runtime.Gosched()
		ran = true
	}
	if ran {
		m.conn.link.InputDue = m.conn.server.running.Load() == 0
	}
	return true
}

func (m *serverMux) dispatch(h frame.Header) (err error) {
	if h.Stream%2 == 0 {
		return errStreamID(h.Stream)
	}
	r := &m.conn.r
	m.scratch = m.scratch.Keep()
	m.mu.Lock()
	s := m.streams.get(h.Stream)
	listening := s != nil && s.live && !s.dropping && s.mayQueue(h)
	m.mu.Unlock()
	if s == nil && !h.Has(frame.Error|frame.Trailer) {
		return m.open(h)
	}
	tooLarge := m.conn.server.config.tooLarge(h) != nil
	if listening && !tooLarge && !h.Has(frame.Error) {
		m.scratch, err = r.Copy(m.scratch, h)
	} else if _, err = r.Finish(); listening && tooLarge {
		m.scratch = m.scratch.Append(frame.Header{Length: h.Length, Flags: h.Flags}.Append(nil)) // the call refuses it
	}
	if s != nil && err == nil {
		m.mu.Lock()
		s.push(h, tooLarge)
		m.mu.Unlock()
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
	if open := m.streams.count; open/2 >= config.maxConnCalls+16 {
		m.mu.Unlock()
		return newError(ResourceExhausted, "the client has left %d calls open (see rpc.WithMaxCallsPerConnection)", open)
	}
	s := m.add(h.Stream)
	switch {
	case bad != nil:
	case conn.server.at() != serving:
		bad = errClosing
	case m.running >= config.maxConnCalls:
		bad = newError(ResourceExhausted,
			"the connection carries its limit of %d calls (raise it with rpc.WithMaxCallsPerConnection)", config.maxConnCalls)
	default:
		m.running++
		s.header, s.live = header, true
		m.workers.jobs = append(m.workers.jobs, s)
	}
	if h.Has(frame.End) {
		m.scratch = m.scratch.Append(frame.Header{Flags: frame.End}.Append(nil))
		s.push(h, true)
	}
	m.mu.Unlock()
	if bad == nil {
		return nil
	}
	m.startQueued() // the reader writes the refusal, so a client that does not read is held back
	out := sender{w: conn.w, stream: h.Stream}
	return out.control(bad.record(nil, bad.notRun), frame.End|frame.Error, frame.Together)
}

func (m *serverMux) add(id uint32) (s *muxStream) {
	if last := len(m.spare) - 1; last >= 0 {
		s, m.spare = m.spare[last], m.spare[:last]
	} else {
		s = new(muxStream)
	}
	*s = muxStream{mux: m, id: id, queue: s.queue}
	m.streams.add(s)
	return s
}

func (m *serverMux) remove(s *muxStream) {
	if m.streams.remove(s) && len(m.spare) < maxShared {
		m.spare = append(m.spare, s)
	}
}

// readHeader reads a call's first frame. It returns bad for a fault that fails only
// this call, and err for one that ends the connection.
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
	for s := range m.streams.live() {
		s.begin().stop(at)
	}
	if m.running == 0 && at == draining {
		m.conn.interrupt()
	}
}
