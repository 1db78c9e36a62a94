package seam

import (
	"context"
	"crypto/tls"
	"io"
	"net"
	"net/url"
	"time"
)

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

// A BuffersWriter is a Response that takes large frames as they lie in memory. The
// first piece cannot fault. The others may, so only the calling goroutine, which is
// guarded, or the kernel may read them. It renews its write deadline as it goes.
type BuffersWriter interface {
	WriteBuffers(pieces [][]byte) error
}

// Limits are the settings that a transport must apply itself. A duration of 0
// is no limit.
type Limits struct {
	MessageSize, MetadataSize int
	Connections               int // a server's open ones, or a client's idle ones
	Calls                     int // a server's running ones, which rpc limits itself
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

// A Method is what a transport needs of an rpc.Method. The id is in the Header.
type Method struct {
	Service, Name string
	Type          uint8
}

// A TransportOption is an rpc.ClientOption that overrides the URL's scheme.
type TransportOption interface {
	NewTransport(Target) (Transport, error)
}

// A Transport carries a client's calls.
type Transport interface {
	// Open starts a call. An error means that the call did not run: the client
	// tries again if it is not an *rpc.Error.
	//
	// The client writes its frames, cut as for Incoming.Response, the last with
	// END_STREAM, and reads the server's. It writes the request of a unary or
	// server-stream call before it reads. An error of Read or Write is UNAVAILABLE
	// unless it is an *rpc.Error, and one that wraps ErrNotRun allows a repeat.
	// Close comes once, from any goroutine, when the call ends or ctx is done; it
	// must not block, and must make Read and Write return.
	Open(ctx context.Context, method Method, h Header) (io.ReadWriteCloser, error)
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
