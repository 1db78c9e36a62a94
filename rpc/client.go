package rpc

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"maps"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/tensorbop/tensorbop/internal/liveness"
	"github.com/tensorbop/tensorbop/rpc/internal/link"
	"github.com/tensorbop/tensorbop/rpc/internal/seam"
)

// A Client calls the server at one URL. It connects when it needs to, and keeps
// connections for later calls: a stream or a lone unary call has one to itself,
// and concurrent unary calls share one. It is safe for concurrent use.
type Client struct {
	clientSeam
	config           clientConfig
	url              string
	network, address string
	tls              *tls.Config
	dialer           liveness.Dialer
	scheme           schemeCheck
	transport        seam.Transport // set if another package carries the calls

	life context.Context // ends with Close
	end  context.CancelCauseFunc

	unary      atomic.Int32 // the unary calls under way
	persistent atomic.Bool  // the server is known to keep a connection after a call
	muxes      muxSet
	calls      sync.Pool // not global, as a channel must stay in its testing/synctest bubble

	mu         sync.Mutex
	conns      map[*clientConn]struct{} // all that are open
	idle       []*clientConn            // the oldest first
	sweepTimer *time.Timer              // runs while idle is not empty; nil unless a sweep is due
}

// Dial returns a client of "tcp://host:port", "tls://host:port" or
// "unix:///path", or of a URL whose transport's package is imported, such as
// "https://host". It does not connect yet.
func Dial(url string, opts ...ClientOption) (*Client, error) {
	const shard = 4<<20 + 64<<10
	c := &Client{
		config: clientConfig{config: defaultConfig("client", shard, 90*time.Second), maxIdle: 64},
		url:    url,
		conns:  map[*clientConn]struct{}{},
		calls:  sync.Pool{New: newClientCall},
	}
	seam.Of(c).Decoder = &c.config.decoder
	for _, opt := range opts {
		if other, ok := opt.(seam.TransportOption); ok {
			c.config.transport = other.NewTransport
		} else {
			opt.applyClient(&c.config)
		}
	}
	c.config.metadata = c.config.metadata.overlay(c.config.offer())
	u, err := parseURL(url)
	if err != nil {
		return nil, err
	}
	if c.config.decoder.Arena != nil {
		return nil, errDecoderArena
	}
	if c.config.emptyToken {
		return nil, errors.New("rpc: the token of rpc.WithToken is empty")
	}
	if c.config.transport == nil {
		c.config.transport = seam.Schemes[u.Scheme]
	}
	if c.config.transport != nil {
		c.transport, err = c.config.transport(seam.Target{
			Limits: c.config.limits(c.config.maxIdle, 0), URL: u, TLS: c.config.tls, Dial: c.config.dial,
		})
	} else if c.config.dial != nil && !isKnownScheme(u.Scheme) {
		c.network, c.address = u.Scheme, u.Host
	} else {
		c.network, c.address, err = socketAddress(u)
	}
	if err != nil {
		return nil, err
	}
	if u.Scheme == "tls" {
		c.tls = cmp.Or(c.config.tls.Clone(), new(tls.Config))
		c.tls.ServerName = cmp.Or(c.tls.ServerName, u.Hostname())
	} else if c.config.tls != nil && c.transport == nil {
		return nil, fmt.Errorf("rpc: TLS is configured, but %s would not use it: call tls://host:port", c.url)
	}
	c.dialer.Dial = c.config.dial
	c.life, c.end = context.WithCancelCause(context.Background())
	return c, nil
}

// URL returns the URL that c calls.
func (c *Client) URL() string { return c.url }

// Close closes the client's connections. Calls that are under way, and later
// ones, fail with [Cancelled].
func (c *Client) Close() error {
	c.mu.Lock()
	c.end(errClosed)
	conns, idle := c.conns, c.idle
	if c.conns, c.idle = nil, nil; c.sweepTimer != nil {
		c.sweepTimer.Stop()
	}
	c.mu.Unlock()
	c.scheme.stop()
	for _, conn := range idle {
		delete(conns, conn)
		conn.close()
	}
	for conn := range conns {
		conn.abort()
	}
	if c.transport != nil {
		return c.transport.Close()
	}
	return nil
}

// abortAll aborts every connection, and leaves the client open.
func (c *Client) abortAll() {
	c.mu.Lock()
	conns := slices.Collect(maps.Keys(c.conns))
	c.mu.Unlock()
	for _, conn := range conns {
		conn.abort()
	}
}

// dial makes a connection. If it fails, no call has run.
func (c *Client) dial(ctx context.Context) (*clientConn, *Error) {
	if _, wrong := c.scheme.recent(); wrong != nil {
		return nil, wrong
	}
	ctx, cancel := seam.WithTimeout(ctx, c.config.stall)
	defer cancel()
	defer context.AfterFunc(c.life, cancel)()
	socket, err := c.dialer.DialContext(ctx, c.network, c.address)
	if err != nil {
		return nil, c.cannotConnect(err)
	}
	c.scheduleProbe(ctx, socket)
	if c.tls != nil {
		secure := tls.Client(link.ForTLS(socket), c.tls)
		if err := secure.HandshakeContext(ctx); err != nil {
			_ = socket.Close()
			return nil, c.cannotConnect(err)
		}
		socket = secure
	}
	l := link.New(socket)
	l.StallTimeout = c.config.stall
	return c.adopt(l, l)
}

func (c *Client) cannotConnect(err error) *Error {
	// The cause is not wrapped if it would pass for the end of the caller's context.
	status := refusal(Unavailable, "cannot connect to %s: %w", c.url, err)
	if errors.Is(err, context.DeadlineExceeded) || errors.Is(err, context.Canceled) {
		status.cause = nil
	}
	if _, untrusted := errors.AsType[*tls.CertificateVerificationError](err); untrusted {
		status.notRun = false // true, but another attempt would fare no better
	}
	return status
}
