package rpc

import (
	"os"
	"time"

	"github.com/tensorbop/tensorbop/rpc/internal/frame"
	"github.com/tensorbop/tensorbop/rpc/internal/seam"
)

// maxQueued bounds the requests that wait for one handler on a multiplexed
// connection, which has no flow control. A single message may be larger.
const maxQueued = 4 << 20

// maxUnchecked bounds the requests that wait for a call whose caller has proved
// nothing so far. Up to this size, the reader does not wait for the header checks.
const maxUnchecked = 32 << 10

// A muxStream is the queue between the connection's reader and one call. The
// mutex of its serverMux guards it.
type muxStream struct {
	mux      *serverMux
	id       uint32
	call     *Call // see begin
	header   seam.Header
	live     bool // the call is queued or running
	r        frame.Reader
	queue    *frame.Buffer
	taken    int           // the bytes of queue that have been read
	signal   chan struct{} // made by a reader that waits
	closed   bool          // the client has ended its side
	dropping bool          // further frames are dropped

	checked bool // the call has passed its header checks
	small   bool // and is held to maxSmallRequest
}

func (s *muxStream) admitted(small bool) {
	s.mux.mu.Lock()
	defer s.mux.mu.Unlock()
	s.checked, s.small = true, small
	s.mux.changed.Broadcast()
}

// mayQueue reports whether the reader may hold the frame with the header h for a
// live call. For a large frame it first waits for the outcome of the call's header
// checks. The caller holds mu.
func (s *muxStream) mayQueue(h frame.Header) bool {
	m := s.mux
	if int64(len(s.queue.Bytes())-s.taken)+h.Rest() <= maxUnchecked {
		return true
	}
	if call := s.begin(); !call.server.config.checksHeaders() && !call.isProbe() {
		return true
	}
	for m.wakeWorker(); s.live && !s.checked; {
		m.changed.Wait()
	}
	if s.live && s.small {
		s.dropping = true
		s.call.abort(s.call.tooLarge)
	}
	return s.live && !s.dropping
}

// begin returns the call of a live stream. It is made on first use, which is usually
// the worker's, so that its memory is in the cache of the worker's processor.
func (s *muxStream) begin() *Call {
	if conn := s.mux.conn; s.call == nil {
		s.call = conn.server.newCall(&s.header, &conn.peer, s, &s.r, conn.w)
		s.call.out.stream = s.id
	}
	return s.call
}

// push queues a client's frame, which is in the reader's scratch buffer, for the
// call. With last, later frames are dropped. The caller holds mu.
func (s *muxStream) push(h frame.Header, last bool) {
	m := s.mux
	if s.closed = s.closed || h.Has(frame.End); !s.live {
		if s.closed {
			m.remove(s)
		}
		return
	}
	switch waiting := len(s.queue.Bytes()) - s.taken; {
	case h.Has(frame.Error):
		s.begin().abort(errPeerCancelled)
	case s.dropping || len(m.scratch.Bytes()) == 0:
	case waiting > maxQueued && h.Length > 0 || waiting-maxQueued > m.conn.server.config.maxMessage:
		last = true
		s.begin().abort(newError(ResourceExhausted,
			"over %d bytes of requests wait for the handler: give a stream a connection of its own", maxQueued))
	case waiting == 0:
		s.queue, s.taken, m.scratch = m.scratch, 0, s.queue
	default:
		if s.taken > waiting {
			s.queue.B, s.taken = append(s.queue.B[:0], s.queue.B[s.taken:]...), 0
		}
		s.queue = s.queue.Append(m.scratch.B)
	}
	if s.dropping = s.dropping || s.closed || last; s.signal != nil {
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

		limit := call.server.config.streamIdle
		if call.in.single {
			limit = call.server.config.stall
		}
		var timeout <-chan time.Time
		if limit > 0 {
			timeout = time.After(limit)
		}
		select {
		case <-signal:
		case <-timeout:
			return 0, os.ErrDeadlineExceeded
		case <-call.activate().Done():
			return 0, call.aborted()
		}
	}
}

// interrupt has nothing to do: Read waits on the context, and writes are shared.
func (s *muxStream) interrupt() {}
