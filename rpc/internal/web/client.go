package web

import (
	"context"
	"fmt"
	"net"
	"net/http"
	"time"

	"github.com/tensorbop/tensorbop/rpc/internal/link"
	"github.com/tensorbop/tensorbop/rpc/internal/seam"
)

// CheckTarget checks a client's URL against its options.
func CheckTarget(target seam.Target) error {
	switch u := target.URL; {
	case u.Host == "":
		return fmt.Errorf("%s has no host", u.Redacted())
	case u.User != nil:
		return fmt.Errorf("%s has a user name: send credentials with rpc.WithToken", u.Redacted())
	case target.TLS != nil && u.Scheme != "https" && u.Scheme != "wss":
		return fmt.Errorf("TLS is configured, but %s would not use it: call https:// or wss://", u.Redacted())
	}
	return nil
}

// Transport returns an HTTP transport that connects as a client's options say.
func Transport(target seam.Target, protocols *http.Protocols) *http.Transport {
	dial := func(ctx context.Context, network, address string) (net.Conn, error) {
		if target.Stall > 0 {
			var cancel context.CancelFunc
			ctx, cancel = context.WithTimeout(ctx, target.Stall)
			defer cancel()
		}
		if target.Dial == nil {
			return new(net.Dialer).DialContext(ctx, network, address)
		}
		return target.Dial(ctx, network, address)
	}
	t := &http.Transport{
		Protocols: protocols, DialContext: dial, TLSClientConfig: target.TLS.Clone(),
		TLSHandshakeTimeout: target.Stall, IdleConnTimeout: target.Idle,
		MaxIdleConnsPerHost: target.Connections, MaxResponseHeaderBytes: int64(HeaderLimit(target.Limits)),
		DisableCompression: true,
		HTTP2:              &http.HTTP2Config{MaxReadFrameSize: 256 << 10},
	}
	if !protocols.UnencryptedHTTP2() {
		t.Proxy = http.ProxyFromEnvironment
	}
	return t
}

// HeaderLimit returns a size of headers that holds any metadata within the
// limit, although escaping may triple it.
func HeaderLimit(limits seam.Limits) int { return 4*min(limits.MetadataSize, 1<<28) + 16<<10 }

// A Paced is a source of frames that gives up on a server which stalls within
// one. It is a frame.Socket.
type Paced struct {
	read     func([]byte) (int, error)
	deadline Deadline
	stall    time.Duration
	within   bool
	credit   int // the bytes that may come before the timeout starts anew
}

// Pace makes p read with read, which abort must end without blocking.
func (p *Paced) Pace(read func([]byte) (int, error), abort func(), stall time.Duration) {
	p.read, p.deadline.Abort, p.stall = read, abort, stall
}

// Expect tells whether the next reads are within a frame or wait for one.
func (p *Paced) Expect(within bool) { p.within, p.credit = within, 0 }

// ReadTwo reads into a.
func (p *Paced) ReadTwo(a, _ []byte) (int, error) { return p.Read(a) }

func (p *Paced) Read(b []byte) (int, error) {
	if !p.within || p.stall == 0 {
		return p.read(b)
	}
	if p.credit <= 0 {
		p.credit = link.Stride
		_ = p.deadline.Set(time.Now().Add(p.stall))
	}
	n, err := p.deadline.Do(func() (int, error) { return p.read(b) })
	p.credit -= n
	return n, err
}
