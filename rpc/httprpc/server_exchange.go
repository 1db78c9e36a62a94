package httprpc

import (
	"errors"
	"io"
	"net/http"
	"sync/atomic"
	"time"

	"github.com/tensorbop/tensorbop/rpc"
	"github.com/tensorbop/tensorbop/rpc/internal/seam"
	"github.com/tensorbop/tensorbop/rpc/internal/web"
)

var longAgo = time.Unix(1, 0)

type readDeadliner interface{ SetReadDeadline(time.Time) error }

// An exchange is the server's side of a request and its response, as a pair of
// streams with deadlines.
type exchange struct {
	w             http.ResponseWriter
	r             *http.Request
	control       *http.ResponseController
	server        *rpc.Server
	limits        seam.Limits
	deadline      time.Time // the call's, or zero
	reads, writes web.Deadline
	ahead         *web.ReadAhead
	bare          *bareRequest // the body, if it is one record
	begun         atomic.Bool  // the body has been asked for
	drained       atomic.Bool  // the body has been read to its end
	interrupted   atomic.Bool
	cut           atomic.Bool // a write stopped part way, so the response must not end as if whole
	started       bool        // the response's header is written
	deferred      bool        // the whole response fits net/http's buffer, so Write cannot block
	continued     bool        // more follows at once, so Write need not flush
}

func newExchange(w http.ResponseWriter, r *http.Request, server *rpc.Server, limits seam.Limits) *exchange {
	x := &exchange{w: w, r: r, control: http.NewResponseController(w), server: server, limits: limits}
	x.reads.Abort = func() { _ = x.control.SetReadDeadline(longAgo) }
	x.writes.Abort = func() { _ = x.control.SetWriteDeadline(longAgo) }
	x.drained.Store(r.ContentLength == 0 && r.ProtoMajor == 1)
	if r.ProtoMajor == 1 {
		_ = x.control.EnableFullDuplex() // or an early answer would wait for the body
	}
	return x
}

func (x *exchange) Read(p []byte) (int, error) {
	if x.begun.Store(true); x.drained.Load() {
		return 0, io.EOF
	}
	n, err := x.reads.Do(func() (int, error) { return x.r.Body.Read(p) })
	if errors.Is(err, io.EOF) {
		x.drained.Store(true)
	}
	return n, err
}

func (x *exchange) SetReadDeadline(t time.Time) error  { return x.reads.Set(t) }
func (x *exchange) SetWriteDeadline(t time.Time) error { return x.writes.Set(t) }

func (x *exchange) renewReadDeadline() {
	if x.limits.Stall > 0 {
		_ = x.reads.Set(time.Now().Add(x.limits.Stall))
	}
}

func (x *exchange) renewWriteDeadline() {
	_ = x.writes.Set(x.limits.WriteDeadline(x.deadline))
	if x.interrupted.Load() {
		_ = x.writes.Set(time.Now().Add(seam.Grace))
	}
}

// readAhead returns the body through a web.ReadAhead. An HTTP/1.1 server
// learns that a client has gone only by reading.
func (x *exchange) readAhead() io.Reader {
	x.ahead = web.NewReadAhead(x, func(error) {})
	return x.ahead
}

// start writes the response's header.
func (x *exchange) start(status int) {
	x.w.Header().Set("X-Content-Type-Options", "nosniff")
	// What is left of a body must never pass for a request, and the next call to a
	// server that is stopping should go to another. HTTP/2 sends this as GOAWAY.
	if x.r.ProtoMajor == 1 && (!x.drained.Load() || x.reads.Aborted()) || web.CheckConnectionLimit(x.r) != nil || seam.IsClosed(x.server.Stopping()) {
		x.w.Header().Set("Connection", "close")
	}
	x.w.WriteHeader(status)
	x.started = true
}

// Write passes p on at once, unless more follows or the handler's return will.
func (x *exchange) Write(p []byte) (int, error) {
	if x.deferred {
		return x.w.Write(p)
	}
	return x.writes.Do(func() (int, error) {
		n, err := x.w.Write(p)
		if err == nil && !x.continued {
			if err = x.control.Flush(); errors.Is(err, http.ErrNotSupported) {
				err = nil
			}
		}
		return n, err
	})
}

func (x *exchange) interrupt() {
	x.interrupted.Store(true)
	_ = x.writes.Set(time.Now().Add(seam.Grace))
	if x.ahead != nil {
		x.ahead.Close()
	} else {
		x.reads.Freeze(longAgo)
	}
}

// awaitSmallBody lets the short body of a refused call arrive. HTTP/2 would otherwise
// reset the stream, and curl then reports that reset in place of the refusal.
func (x *exchange) awaitSmallBody() {
	const small = 32 << 10
	if x.begun.Load() || x.r.ContentLength <= 0 || x.r.ContentLength > small {
		return
	}
	x.reads.Freeze(time.Now().Add(seam.Grace))
	_, _ = io.Copy(io.Discard, x)
}

// finish bounds what net/http does after the handler. A client that is still
// sending gets a moment to notice the answer, which a reset could destroy.
func (x *exchange) finish() {
	if x.r.ProtoMajor != 1 {
		x.awaitSmallBody()
		return
	}
	end := time.Now().Add(seam.Grace)
	if x.ahead != nil {
		x.ahead.Close()
		x.reads.Freeze(end)
		<-x.ahead.Done
	}
	if !x.drained.Load() && !x.reads.Aborted() {
		_ = x.control.SetReadDeadline(end)
	}
	if x.limits.Stall > 0 && !x.writes.Aborted() && !x.cut.Load() {
		_ = x.control.SetWriteDeadline(time.Now().Add(x.limits.Stall))
	}
}
