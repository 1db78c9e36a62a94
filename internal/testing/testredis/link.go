package testredis

import (
	"bytes"
	"context"
	"io"
	"net"
	"sync"
	"sync/atomic"

	"github.com/redis/go-redis/v9"
)

// A Link is a client whose connections to a server fail on demand.
type Link struct {
	*redis.Client

	mu      sync.Mutex
	conns   []*linkConn
	word    []byte
	drops   int
	dropped atomic.Int64
}

// Link returns a client with go-redis's default options, which ends with the test.
func (s *Server) Link() *Link {
	l := new(Link)
	l.Client = redis.NewClient(&redis.Options{Dialer: func(ctx context.Context, _, _ string) (net.Conn, error) {
		conn, err := new(net.Dialer).DialContext(ctx, "unix", s.Socket)
		if err != nil {
			return nil, err
		}
		l.mu.Lock()
		defer l.mu.Unlock()
		l.conns = append(l.conns, &linkConn{Conn: conn, link: l})
		return l.conns[len(l.conns)-1], nil
	}})
	s.t.Cleanup(func() { _ = l.Close() })
	return l
}

// DropReplies lets Redis run the next n commands that have this word as an argument,
// and closes the connection in place of each reply.
func (l *Link) DropReplies(word string, n int) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.word, l.drops = []byte("\r\n"+word+"\r\n"), n
}

// Dropped returns how many replies were dropped.
func (l *Link) Dropped() int { return int(l.dropped.Load()) }

// Silence makes the open connections lose all data, without closing them.
func (l *Link) Silence() {
	l.mu.Lock()
	defer l.mu.Unlock()
	for _, c := range l.conns {
		c.silent.Store(true)
	}
}

type linkConn struct {
	net.Conn
	link              *Link
	silent, dropReply atomic.Bool
}

func (c *linkConn) Write(p []byte) (int, error) {
	if c.silent.Load() {
		return len(p), nil
	}
	c.link.mu.Lock()
	if c.link.drops > 0 && bytes.Contains(p, c.link.word) {
		c.link.drops--
		c.dropReply.Store(true)
	}
	c.link.mu.Unlock()
	return c.Conn.Write(p)
}

func (c *linkConn) Read(p []byte) (int, error) {
	for {
		n, err := c.Conn.Read(p)
		switch {
		case err != nil:
			return n, err
		case c.dropReply.Load():
			c.link.dropped.Add(1)
			_ = c.Close()
			return 0, io.EOF
		case !c.silent.Load():
			return n, nil
		}
	}
}
