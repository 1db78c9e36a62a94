// Package seam joins package rpc to the transports in its subpackages, without
// either exporting anything for it. A transport moves one call's frames as a
// pair of byte streams; rpc does all the rest. Package rpc sets the function
// variables as it starts; each "any" names the rpc type that it must hold.
package seam

import (
	"context"
	"crypto/tls"
	"io"
	"net"
	"net/url"
	"time"
)

// A Header opens a call.
type Header struct {
	Method   uint32
	Deadline time.Time         // zero for none
	Metadata map[string]string // with the protocol's own keys, such as bebop-encoding
	Cursor   uint64
}

// An Incoming is a call that a transport has accepted.
type Incoming struct {
	Header
	// Transport, Addr and TLS describe the peer.
	Transport string
	Addr      net.Addr
	TLS       *tls.ConnectionState
	// Request yields the client's frames, on stream 0. If it has the method
	// SetReadDeadline(time.Time) error, the server's stall timeout applies.
	Request io.Reader
	// LimitRequest, if set, is called before the first Read of a call whose message
	// has a lower limit than the server's. A transport that gathers a message needs it.
	LimitRequest func(bytes int)
	// Response takes the server's frames, and must pass each Write on at once. A
	// Write may hold many frames or a part of one, and never memory that can
	// fault. Writes come one at a time, from any goroutine. If it has the method
	// SetWriteDeadline(time.Time) error, the server's write timeout applies.
	Response io.Writer
	// Interrupt, if set, is called when the call is cancelled or has ended with a
	// Read still blocked. It must make Read return, and a blocked Write soon.
	Interrupt func()
	// Refuse, if set, is an *rpc.Error that the call gets in place of being run,
	// at the stage of a wrong calling convention.
	Refuse error
}

// Limits are the settings that a transport must apply itself. A duration of 0
// is no limit.
type Limits struct {
	MessageSize, MetadataSize int
	Connections               int // a server's open ones, or a client's idle ones
	Stall, Idle, Write        time.Duration
}

// Grace is how long a peer is given to take a call's end and stop sending.
const Grace = time.Second

// WriteDeadline returns when to give up on a write that starts now, or zero for
// never. The call's deadline, which may be zero, outlasts its handler.
func (l Limits) WriteDeadline(call time.Time) (deadline time.Time) {
	now := time.Now()
	if l.Write > 0 {
		deadline = now.Add(l.Write)
	}
	if !call.IsZero() {
		if left := max(call.Sub(now), Grace); l.Write == 0 || left < l.Write {
			deadline = now.Add(left)
		}
	}
	return deadline
}

// A Transport carries a client's calls.
type Transport interface {
	// Open starts a call of the method, an *rpc.Method. An error means that the
	// call did not run: the client tries again if it is not an *rpc.Error.
	//
	// The client writes its frames, cut as for Incoming.Response, the last with
	// END_STREAM, and reads the server's. It writes the request of a unary or
	// server-stream call before it reads. An error of Read or Write is UNAVAILABLE
	// unless it is an *rpc.Error, and one that wraps ErrNotRun allows a repeat.
	// Close comes once, from any goroutine, when the call ends or ctx is done; it
	// must not block, and must make Read and Write return.
	Open(ctx context.Context, method any, h Header) (io.ReadWriteCloser, error)
	// Close releases idle connections.
	Close() error
}

// Target is what a client's options say of how to connect.
type Target struct {
	Limits
	URL *url.URL
	// TLS and Dial are nil unless given.
	TLS  *tls.Config
	Dial func(ctx context.Context, network, address string) (net.Conn, error)
}

// ErrNotRun marks a failure before any of a call reached the server.
var ErrNotRun error = notRun{}

type notRun struct{}

func (notRun) Error() string { return "the call did not run" }

// Schemes gives rpc.Dial the transports of further URL schemes. A package
// adds its own in an init function.
var Schemes = map[string]func(Target) (Transport, error){}

var (
	// Serve runs a call on an *rpc.Server, through its checks, interceptors and
	// hooks. When it returns, the last frame is written and the streams are no
	// longer in use; the rest of Request may be unread. Cancelling ctx cancels the
	// handler, which also sees its values.
	Serve func(ctx context.Context, server any, call Incoming)
	// ServerLimits returns the limits of an *rpc.Server.
	ServerLimits func(server any) Limits
	// WithTransport returns an rpc.ClientOption that overrides the URL's scheme.
	WithTransport func(open func(Target) (Transport, error)) any
	// Listener returns an *rpc.Listener with this URL.
	Listener func(l net.Listener, url string) any
	// AppendCallHeader appends the CallHeader record of h.
	AppendCallHeader func(b []byte, h Header) []byte
	// ParseCallHeader decodes a CallHeader record, and keeps none of b.
	ParseCallHeader func(b []byte) (Header, error)
)
