// Package delayproxy is a TCP proxy on loopback that stands in for a long network
// path, and counts the round trips that are made over it.
package delayproxy

import (
	"bytes"
	"context"
	"net"
	"sync"
	"sync/atomic"
	"time"
)

// A Proxy delays all bytes by the same time, without limiting their rate.
type Proxy struct {
	listener net.Listener
	target   string
	delay    time.Duration
	cancel   context.CancelFunc
	running  sync.WaitGroup
	trips    atomic.Int64
}

// New starts a proxy to the target address that adds roundTrip, half in each direction.
func New(target string, roundTrip time.Duration) (*Proxy, error) {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		return nil, err
	}
	ctx, cancel := context.WithCancel(context.Background())
	p := &Proxy{listener: listener, target: target, delay: roundTrip / 2, cancel: cancel}
	p.running.Go(func() {
		for {
			client, err := listener.Accept()
			if err != nil {
				return
			}
			p.running.Go(func() { p.serve(ctx, client) })
		}
	})
	return p, nil
}

// Addr returns the address to connect to.
func (p *Proxy) Addr() string { return p.listener.Addr().String() }

// RoundTrips returns how often, on any connection, the target's bytes have followed the client's.
func (p *Proxy) RoundTrips() int64 { return p.trips.Load() }

// Close ends the proxy and its connections.
func (p *Proxy) Close() {
	_ = p.listener.Close()
	p.cancel()
	p.running.Wait()
}

func (p *Proxy) serve(ctx context.Context, client net.Conn) {
	server, err := net.Dial("tcp", p.target)
	if err != nil {
		_ = client.Close()
		return
	}
	ctx, cancel := context.WithCancel(ctx)
	var asked atomic.Bool
	p.relay(server, client, cancel, func() { asked.Store(true) })
	p.relay(client, server, cancel, func() {
		if asked.Swap(false) {
			p.trips.Add(1)
		}
	})
	<-ctx.Done()
	_, _ = client.Close(), server.Close()
}

// relay copies src to dst in the background. It calls arrived after each read, and done at the end.
func (p *Proxy) relay(dst, src net.Conn, done, arrived func()) {
	type chunk struct {
		data []byte
		due  time.Time
	}
	path := make(chan chunk, 256)
	p.running.Go(func() {
		defer close(path)
		for buf := make([]byte, 64<<10); ; {
			n, err := src.Read(buf)
			if err != nil {
				return
			}
			arrived()
			path <- chunk{bytes.Clone(buf[:n]), time.Now().Add(p.delay)}
		}
	})
	p.running.Go(func() {
		defer done()
		for c := range path {
			time.Sleep(time.Until(c.due))
			if _, err := dst.Write(c.data); err != nil {
				done() // and drain, so that the reader can end
			}
		}
	})
}
