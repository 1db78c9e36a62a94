package wsrpc

import (
	"bufio"
	"context"
	"errors"
	"io"
	"net"
	"net/http"
	"os"
	"sync/atomic"
	"time"

	"github.com/coder/websocket"

	"github.com/tensorbop/tensorbop/rpc"
	"github.com/tensorbop/tensorbop/rpc/internal/frame"
	"github.com/tensorbop/tensorbop/rpc/internal/seam"
	"github.com/tensorbop/tensorbop/rpc/internal/web"
)

// An Option configures a handler.
type Option func(*handler)

// WithOrigins lets pages from these origins, such as "https://app.example",
// connect; "*" lets any page. The server's own origin always may, as may a
// program that names none.
//
// A page that only "*" allows calls without the user's credentials: the cookie and
// authorization headers of its handshake are dropped, and a client certificate is
// refused. The page can still send a token in its call header.
func WithOrigins(origins ...string) Option {
	return func(h *handler) { h.origins = append(h.origins, origins...) }
}

type handler struct {
	server  *rpc.Server
	limits  seam.Limits
	origins web.Origins
	open    atomic.Int64 // connections, which an HTTP server no longer counts
}

// NewHandler returns a handler that accepts a WebSocket at any path, and runs its
// call on server, through its limits, interceptors and hooks. Mount it in an HTTP
// server of yours, or give it to httprpc.WithUpgrade. An HTTP server's Shutdown
// does not end these calls; [rpc.Server.Shutdown] does.
func NewHandler(server *rpc.Server, opts ...Option) http.Handler {
	h := &handler{server: server, limits: seam.Of(server).Limits()}
	for _, opt := range opts {
		opt(h)
	}
	return h
}

func (h *handler) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	open := h.open.Add(1)
	defer h.open.Add(-1)
	if r.ContentLength != 0 { // net/http would wait for the body without end
		_ = http.NewResponseController(w).SetReadDeadline(time.Now().Add(seam.Grace))
	}
	w.Header().Set("Connection", "close") // unless it is upgraded
	headers, forbidden := h.origins.Headers(r, "Cookie", "Authorization")
	switch {
	case forbidden != nil:
		http.Error(w, forbidden.Error(), http.StatusForbidden)
		return
	case seam.IsClosed(h.server.Stopping()): // refused here, even a call that streams its requests is tried again
		http.Error(w, "the server is shutting down", http.StatusServiceUnavailable)
		return
	case web.CrossOrigin(r) && !h.origins.Allow(r.Header.Get("Origin")):
		http.Error(w, "pages of this origin may not connect (see wsrpc.WithOrigins)", http.StatusForbidden)
		return
	case open > int64(h.limits.Connections) || web.CheckConnectionLimit(r) != nil:
		http.Error(w, web.TooManyConnections, http.StatusTooManyRequests)
		return
	}
	s := &session{ResponseWriter: w}
	conn, err := websocket.Accept(s, r, &websocket.AcceptOptions{InsecureSkipVerify: true}) // the origin has been checked
	if err != nil {
		return // Accept has answered
	}
	conn.SetReadLimit(-1) // frames have limits of their own
	s.writer.conn = conn
	s.writes.Abort = func() { _ = s.socket.SetWriteDeadline(time.Unix(1, 0)) }
	h.serve(s, r, headers)
}

// serve runs the call of a connection, and closes that.
func (h *handler) serve(s *session, r *http.Request, headers http.Header) {
	call := web.Incoming(r, "ws")
	var err error
	if call.Header, err = h.readHeader(s, headers); err != nil {
		s.refuse(err)
		s.close()
		return
	}
	ctx, cancel := context.WithCancel(r.Context())
	defer cancel()
	requests := web.NewReadAhead(&reader{conn: s.writer.conn}, func(err error) {
		if !errors.Is(err, frame.ErrMalformed) { // which gets a status of its own
			cancel()
		}
	})
	call.Request, call.Response = requests, (*response)(s)
	call.Interrupt = func() {
		requests.Close()
		_ = s.writes.Set(time.Now().Add(seam.Grace))
	}
	seam.Of(h.server).Serve(ctx, call)
	requests.Close()
	s.close()
	<-requests.Done
}

func (h *handler) readHeader(s *session, handshake http.Header) (header seam.Header, err error) {
	if h.limits.Stall > 0 {
		_ = s.socket.SetDeadline(time.Now().Add(h.limits.Stall))
		defer s.socket.SetDeadline(time.Time{}) //nolint:errcheck // the next read reports it
	}
	var record []byte
	message, err := nextMessage(s.writer.conn)
	if err == nil {
		record, err = io.ReadAll(io.LimitReader(message, int64(h.limits.MetadataSize)+1))
	}
	switch {
	case errors.Is(err, os.ErrDeadlineExceeded):
		return header, rpc.Errorf(rpc.DeadlineExceeded, "the client sent no call header (see rpc.WithStallTimeout on the server)")
	case err != nil:
		return header, rpc.Errorf(rpc.InvalidArgument, "cannot read the call header: %w", err)
	case len(record) > h.limits.MetadataSize:
		return header, rpc.Errorf(rpc.ResourceExhausted,
			"the call header is over the limit of %d bytes (raise it with rpc.WithMaxMetadataSize on the server)", h.limits.MetadataSize)
	}
	if header, err = seam.ParseCallHeader(record); err != nil {
		return header, rpc.Errorf(rpc.InvalidArgument, "%w", err)
	}
	if header.Metadata, err = web.Metadata(header.Metadata, handshake); err != nil {
		return header, rpc.Errorf(rpc.InvalidArgument, "%w", err)
	}
	return header, nil
}

// A session is the server's side of a connection. As the handshake's
// ResponseWriter it gets hold of the socket, which the WebSocket would hide.
type session struct {
	http.ResponseWriter
	socket net.Conn
	writer writer
	writes web.Deadline
}

func (s *session) Hijack() (net.Conn, *bufio.ReadWriter, error) {
	socket, buffers, err := http.NewResponseController(s.ResponseWriter).Hijack()
	if err != nil {
		return nil, nil, err
	}
	s.socket, s.writer.writeBuffer = socket, &writeBuffer{ReadWriteCloser: socket}
	buffers.Writer.Reset(s.writer.writeBuffer)
	return serverSocket{socket}, buffers, nil
}

type serverSocket struct{ net.Conn }

func (s serverSocket) Read(p []byte) (int, error) { return readSocket(s.Conn, p) }

// A response is a session as the destination of the server's frames.
type response session

func (r *response) Write(p []byte) (int, error) {
	return r.writes.Do(func() (int, error) { return r.writer.Write(p) })
}

func (r *response) SetWriteDeadline(t time.Time) error { return r.writes.Set(t) }

// refuse answers a connection that has not opened a call.
func (s *session) refuse(err error) {
	s.writes.Freeze(time.Now().Add(seam.Grace))
	_, _ = (*response)(s).Write(web.ErrorFrame(err))
}

// close sends a WebSocket close frame, and waits a little for the peer's.
func (s *session) close() {
	if !s.writes.Aborted() {
		_ = s.socket.SetDeadline(time.Now().Add(5 * seam.Grace))
		_ = s.writer.conn.Close(websocket.StatusNormalClosure, "")
	}
	_ = s.writer.conn.CloseNow()
}
