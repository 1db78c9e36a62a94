package rpc

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"io"
	"net"
	"sync"
	"sync/atomic"
	"time"

	"github.com/tensorbop/tensorbop/rpc/internal/frame"
)

const (
	// A client that has never had an answer probes the port after this long, and a
	// probe's result stands for as long.
	probeAfter = time.Second
	// How long a probe may take, with all its connections.
	probeTimeout = 3 * time.Second
	// A call that goes on trying probes after this many failed attempts.
	probeAfterFailures = 6
)

// A schemeCheck notices a tcp:// or tls:// URL whose port speaks something else.
// The calls themselves cannot tell: an HTTP server waits for the end of a line,
// and a TLS server just closes. So until the server has answered once, a call that
// is slow or has failed makes the client probe the port on another connection.
type schemeCheck struct {
	confirmed atomic.Bool // the scheme is right, or cannot be checked
	reached   atomic.Bool // a TCP connection has been made, so there is a port to probe

	mu      sync.Mutex
	timer   *time.Timer   // set while a probe is scheduled
	probing chan struct{} // set while a probe runs, and closed at its end
	probed  time.Time
	wrong   *Error // what the last probe found
}

// confirm notes that the server has answered in our protocol.
func (s *schemeCheck) confirm() {
	if !s.confirmed.Load() {
		s.confirmed.Store(true)
	}
}

// recent reports whether a probe has just ended, and what it found.
func (s *schemeCheck) recent() (ok bool, wrong *Error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if time.Since(s.probed) >= probeAfter {
		return false, nil
	}
	return true, s.wrong
}

func (s *schemeCheck) stop() {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.timer != nil {
		s.timer.Stop()
	}
}

// scheduleProbe is called with each new socket, and the context of its call.
func (c *Client) scheduleProbe(ctx context.Context, socket net.Conn) {
	s := &c.scheme
	if _, isTCP := socket.RemoteAddr().(*net.TCPAddr); !isTCP {
		s.confirm()
	}
	if s.confirmed.Load() {
		return
	}
	s.reached.Store(true)
	delay := probeAfter
	if deadline, ok := ctx.Deadline(); ok && time.Until(deadline) > probeAfter/2 {
		delay = min(delay, time.Until(deadline)/2)
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.timer == nil {
		s.timer = time.AfterFunc(delay, func() {
			s.mu.Lock()
			s.timer = nil
			s.mu.Unlock()
			_ = c.checkScheme(c.life) // the calls learn of it as their connections close
		})
	}
}

// checkScheme returns the status of a wrong scheme, or nil. It waits for a probe
// unless one is recent, or ctx ends.
func (c *Client) checkScheme(ctx context.Context) *Error {
	s := &c.scheme
	if ok, wrong := s.recent(); ok || s.confirmed.Load() || ctx.Err() != nil {
		return wrong
	}
	s.mu.Lock()
	if s.probing == nil {
		s.probing = make(chan struct{})
		go c.probe()
	}
	done := s.probing
	s.mu.Unlock()
	select {
	case <-done:
	case <-ctx.Done():
	}
	_, wrong := s.recent()
	return wrong
}

// probe finds the port's scheme, and ends the waiting calls if it is not the URL's.
func (c *Client) probe() {
	s, own := &c.scheme, "tcp"
	if c.tls != nil {
		own = "tls"
	}
	var wrong *Error
	if found := c.findScheme(); found == own {
		s.confirm()
	} else if found != "" {
		wrong = newError(FailedPrecondition, "cannot call %s, since that port speaks %s: try %s://%s",
			c.url, protocolNames[found], found, c.address)
	}
	s.mu.Lock()
	done := s.probing
	s.probing, s.probed, s.wrong = nil, time.Now(), wrong
	s.mu.Unlock()
	if wrong != nil && !s.confirmed.Load() {
		c.abortAll()
	}
	close(done)
}

var protocolNames = map[string]string{
	"tcp": "Bebop RPC without TLS", "tls": "TLS", "http": "HTTP", "https": "HTTP over TLS", "h2c": "HTTP/2 without TLS",
}

// findScheme returns the scheme that suits the port, or "" if it cannot tell. It
// tries the URL's own first, so that a server which is merely slow logs nothing.
func (c *Client) findScheme() string {
	ctx, cancel := context.WithTimeout(c.life, probeTimeout)
	defer cancel()
	var plain string
	if c.tls == nil {
		// nginx answers in plain HTTP on an HTTPS port too.
		if plain = c.probeOnce(ctx, false, pingProbe); plain != "" && plain != "http" {
			return plain
		}
	}
	if found := c.probeOnce(ctx, true, pingProbe); found != "" {
		return found
	}
	if c.tls != nil {
		plain = c.probeOnce(ctx, false, pingProbe)
	}
	if plain != "" {
		return plain
	}
	return c.probeOnce(ctx, false, http2Probe)
}

const (
	// A ping whose metadata has line ends, so that an HTTP server answers it too.
	pingProbe = "\x24\x00\x00\x00" + "\x01\xfe\x00\x00\x00" + // the header's length and method
		"\x03\x01\x00\x00\x00" + "\x0b\x00\x00\x00bebop-probe\x00" + "\x04\x00\x00\x00\r\n\r\n\x00" + "\x00" +
		"\x00\x00\x00\x00\x01\x00\x00\x00\x00" // END_STREAM
	// The preface of an HTTP/2 client (RFC 9113, section 3.4), with empty settings.
	http2Probe = "PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n" + "\x00\x00\x00\x04\x00\x00\x00\x00\x00"
)

// probeOnce sends a request on a new connection, and names the scheme of the answer.
func (c *Client) probeOnce(ctx context.Context, secure bool, request string) string {
	socket, err := c.dialer.DialContext(ctx, c.network, c.address)
	if err != nil {
		return ""
	}
	defer socket.Close()
	defer context.AfterFunc(ctx, func() { _ = socket.Close() })()
	conn := socket
	if secure {
		config := c.tls
		if config == nil { // no secret is sent, and the answer only words an error
			host, _, _ := net.SplitHostPort(c.address)
			config = &tls.Config{ServerName: host, InsecureSkipVerify: true} //nolint:gosec // see above
		}
		session := tls.Client(socket, config)
		if session.Handshake() != nil {
			return ""
		}
		conn = session
	}
	_, _ = io.WriteString(conn, request) // the server may have answered before that failed
	found := schemeOf(conn)
	switch {
	case !secure:
		return found
	case found == "http" || found == "h2c":
		return "https"
	}
	return "tls"
}

// schemeOf reads the start of an answer, and names its scheme without regard to TLS.
func schemeOf(conn io.Reader) string {
	const (
		settingsFrame = 4 // which an HTTP/2 server sends first, with no flags, on stream 0
		atCode        = 5 // in an RpcError
	)
	var head [frame.HeaderSize]byte
	if _, err := io.ReadFull(conn, head[:]); err != nil {
		return ""
	}
	switch h, err := frame.Parse(head[:]); {
	case string(head[:5]) == "HTTP/":
		return "http"
	case head[0] == 0 && head[3] == settingsFrame && head[4] == 0 && h.Stream == 0:
		return "h2c"
	case err != nil || !h.Has(frame.End) || h.Stream != 0:
		return ""
	case h.Has(frame.Error):
		var status [atCode + 1]byte
		if _, _ = io.ReadFull(conn, status[:]); Code(status[atCode]) == FailedPrecondition {
			return "http" // so httprpc's listener answers a call header
		}
	}
	return "tcp"
}

// explainByScheme returns the status of a wrong scheme if that is why the call failed,
// and else status.
func (c *clientCall) explainByScheme(status *Error) *Error {
	client := c.client
	if status.remote || client.scheme.confirmed.Load() || !client.scheme.reached.Load() {
		return status
	}
	// The greeting of another protocol reads as a malformed frame, or as a huge one.
	if status.Code != Unavailable && !errors.Is(status, frame.ErrMalformed) && (status.Code != ResourceExhausted || !c.in.broken) {
		return status
	}
	return cmp.Or(client.checkScheme(c.ctx), status)
}
