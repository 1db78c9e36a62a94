package rpc

import (
	"errors"
	"os"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/tensorbop/tensorbop/internal/liveness"
	"github.com/tensorbop/tensorbop/rpc/internal/frame"
	"github.com/tensorbop/tensorbop/rpc/internal/seam"
	"github.com/tensorbop/tensorbop/wire"
)

const (
	// The calls on one multiplexed connection: well under a server's default limit,
	// which also counts cancelled calls until their handlers return.
	maxShared = 256
	// How long a server that refused to multiplex is not asked again.
	muxRetryAfter = time.Minute
)

// A muxSet is a client's multiplexed connections. Its mutex also guards their calls and retired.
type muxSet struct {
	mu      sync.Mutex
	open    []*clientMux // those that take new calls
	dialing *muxDial
	refused time.Time

	// The ids of methods whose last response was large, by hash. Such a response
	// would be copied, and would hold up others, so its call is not multiplexed.
	largeReplies [16]atomic.Uint32
}

type muxDial struct {
	done   chan struct{}
	mux    *clientMux
	status *Error // why no connection could be made
}

// A clientMux is a multiplexed connection, and the goroutine that reads it.
type clientMux struct {
	set     *muxSet
	conn    *clientConn
	calls   callTable
	retired bool
	scratch *frame.Buffer // the frame being read; swapped with its call's empty reply buffer to spare a copy
}

func (s *muxSet) hasLargeReplies(m *Method) bool { return s.largeReplies[m.ID%16].Load() == m.ID+1 }

func (s *muxSet) noteReply(m *Method, size int64) {
	if large := size >= 256<<10; large && !s.hasLargeReplies(m) {
		s.largeReplies[m.ID%16].Store(m.ID + 1)
	} else if !large && s.hasLargeReplies(m) {
		s.largeReplies[m.ID%16].Store(0)
	}
}

// join gives the call a stream on a multiplexed connection. It returns neither
// one nor a status if the server does not multiplex.
func (s *muxSet) join(c *clientCall) (*clientMux, uint32, *Error) {
	for dialed := (*clientMux)(nil); ; {
		s.mu.Lock()
		for _, m := range s.open {
			if id, ok := m.calls.add(c); ok {
				s.mu.Unlock()
				return m, id, nil
			}
		}
		if !s.refused.IsZero() && time.Since(s.refused) < muxRetryAfter {
			s.mu.Unlock()
			return nil, 0, nil
		}
		if dialed != nil && dialed.retired { // count a failed attempt, or this loop would dial for ever
			s.mu.Unlock()
			return nil, 0, refusal(Unavailable, "connection lost: %s closed it before the call was sent", c.client.url)
		}
		if s.dialing == nil {
			s.dialing = &muxDial{done: make(chan struct{})}
			go s.dial(c.client, s.dialing)
		}
		dial := s.dialing
		s.mu.Unlock()
		select {
		case <-dial.done:
			if dialed = dial.mux; dial.status != nil {
				return nil, 0, dial.status
			}
		case <-liveness.ConnectTimer(c.ctx):
			return nil, 0, c.client.cannotConnect(os.ErrDeadlineExceeded)
		case <-c.ctx.Done():
			return nil, 0, contextStatus(c.ctx)
		}
	}
}

// dial makes a multiplexed connection for all the calls that wait, and reads it.
func (s *muxSet) dial(client *Client, dial *muxDial) {
	var m *clientMux
	conn, status := client.dial(client.life)
	if status == nil {
		answer := conn.callEmpty(seam.Header{Method: multiplexID, Metadata: Metadata{keyMultiplex: "1"}}, client.config.stall)
		if answer.ended {
			client.scheme.confirm()
		}
		if answer.ended && answer.status == nil {
			m = &clientMux{set: s, conn: conn}
			client.persistent.Store(true)
		} else if conn.close(); answer.status != nil && answer.status.notRun {
			status = answer.status
		}
	}
	s.mu.Lock()
	if s.dialing, dial.mux, dial.status = nil, m, status; m != nil {
		s.open = append(s.open, m)
	} else if status == nil {
		s.refused = time.Now()
	}
	s.mu.Unlock()
	close(dial.done)
	if m != nil {
		m.fail(m.read())
	}
}

// exchangeShared sends the request and waits for the reply on a multiplexed
// connection, if it can have one.
func (c *clientCall) exchangeShared(request wire.Record, size int) (shared bool, status *Error) {
	c.replies = 0
	m, id, status := c.client.muxes.join(c)
	if m == nil {
		return status != nil, status
	}
	c.attach(&c.replyBuf, m.conn.w, id)
	err := c.writeHeader()
	if err == nil {
		err = c.out.message(request, size, frame.End, 0, frame.NoWait)
	}
	if err != nil {
		if status = writeFault(err); status == nil {
			m.retire()
			status = refusal(Unavailable, "connection lost: %w", err)
		}
		return true, m.cancel(c, id, status)
	}
	if done := c.ctx.Done(); done == nil {
		status = <-c.replied
	} else {
		select {
		case status = <-c.replied:
		case <-done:
			return true, m.cancel(c, id, contextStatus(c.ctx))
		}
	}
	if m.conn.w.Arrive(); status != nil {
		c.reply = c.reply.Keep()
		c.unsent = status.Code == Unavailable && !status.remote && m.conn.w.Dropped(c.out.end)
	}
	c.replyBuf.Reset(c.reply.Bytes(), nil)
	return true, status
}

// leave removes the call from the connection, and reports whether it was still waiting.
func (m *clientMux) leave(c *clientCall, id uint32) bool {
	m.set.mu.Lock()
	waiting := m.calls.get(id) != nil
	if waiting {
		m.calls.remove(id)
	}
	m.set.mu.Unlock()
	if !waiting {
		<-c.replied //nolint:errcheck // the call has been given up
		m.conn.w.Arrive()
	}
	c.reply = c.reply.Keep()
	return waiting
}

// cancel gives up a call, tells the server, and returns status.
func (m *clientMux) cancel(c *clientCall, id uint32, status *Error) *Error {
	if m.leave(c, id) {
		_ = c.out.control((&Error{Code: Cancelled}).record(nil, false), frame.End|frame.Error, frame.NoWait)
	}
	return status
}

// retire keeps new calls off the connection.
func (m *clientMux) retire() {
	m.set.mu.Lock()
	defer m.set.mu.Unlock()
	m.retireLocked()
}

func (m *clientMux) retireLocked() {
	m.retired = true
	m.set.open = slices.DeleteFunc(m.set.open, func(other *clientMux) bool { return other == m })
}

// fail closes the connection, and ends the calls that are on it.
func (m *clientMux) fail(status *Error) {
	m.retire()
	m.conn.close()
	m.set.mu.Lock()
	defer m.set.mu.Unlock()
	for _, slot := range m.calls.slots {
		if slot.call != nil {
			m.calls.remove(slot.id)
			m.wake(slot.call, status)
		}
	}
}

// wake ends a call's wait. Its caller is likely to make another call at once, so
// the requests of other callers wait for that one, and share its write.
func (m *clientMux) wake(c *clientCall, status *Error) {
	m.conn.w.Expect()
	c.replied <- status
}

// read hands out replies until the connection ends, and returns why it did.
func (m *clientMux) read() *Error {
	r, config := &m.conn.r, &m.conn.client.config
	m.conn.link.WaitTimeout = config.idle
	for {
		err := r.Wait()
		if errors.Is(err, os.ErrDeadlineExceeded) {
			if r.Shrink(); m.retireIfIdle() {
				return errClosed
			}
			continue
		}
		var h frame.Header
		if err == nil {
			h, err = r.Next()
		}
		if err == nil {
			err = m.collect(h)
		}
		if err == nil {
			err = m.collectReady()
		}
		if err != nil {
			return config.readStatus(err)
		}
	}
}

// collectReady collects the frames that have been read ahead.
func (m *clientMux) collectReady() (err error) {
	r, w := &m.conn.r, m.conn.w
	w.Expect()
	defer w.Arrive()
	for err == nil && r.Ready() {
		var h frame.Header
		if h, err = r.Next(); err == nil {
			err = m.collect(h)
		}
	}
	return err
}

func (m *clientMux) retireIfIdle() bool {
	m.set.mu.Lock()
	defer m.set.mu.Unlock()
	if m.calls.count > 0 {
		return false
	}
	m.retireLocked()
	return true
}

// collect adds a frame to its call's reply, and wakes the call if that is whole.
func (m *clientMux) collect(h frame.Header) error {
	r, config := &m.conn.r, &m.conn.client.config
	var err error
	status := config.tooLarge(h)
	if m.scratch = m.scratch.Keep(); status == nil {
		m.scratch, err = r.Copy(m.scratch, h)
	} else {
		_, err = r.Finish()
	}
	if err != nil {
		return err
	}
	if status == nil && h.Has(frame.Error) {
		if _, e := config.parseEnd(h, m.scratch.B[frame.HeaderSize:][:h.Length], config.codec()); h.Stream == 0 {
			return e // it concerns all calls that have no answer
		} else if e.notRun {
			m.retire()
		}
	}
	if h.Stream%2 == 0 {
		return errStreamID(h.Stream)
	}
	m.set.mu.Lock()
	c := m.calls.get(h.Stream)
	if c == nil {
		m.set.mu.Unlock()
		return nil
	}
	if c.replies == 0 {
		c.reply, m.scratch = m.scratch, c.reply
	} else {
		c.reply = c.reply.Append(m.scratch.Bytes())
	}
	c.replies++
	whole := h.Has(frame.End) || status != nil || c.replies == 2 // a second message is an error
	if whole {
		m.calls.remove(h.Stream)
	}
	m.set.mu.Unlock()
	if whole {
		m.wake(c, status)
	}
	return nil
}
