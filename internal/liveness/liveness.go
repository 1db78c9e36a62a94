// Package liveness keeps clients and servers off TCP connections whose peer has
// vanished without a reset, as a machine does when it loses power or its network.
//
// It relies on the peer's kernel, which acknowledges packets however slow the
// program behind it is. So it sends no byte of its own, works with any protocol,
// and does not mistake a slow handler or a slow reader for a dead one.
//
//   - While nothing is waiting to be sent, TCP keep-alive probes draw the
//     acknowledgements, and the system ends a connection that gets none.
//   - While data is unacknowledged, or the peer's window is closed, the system
//     sends no keep-alive probes and retries for many minutes. On Linux a timer
//     reads TCP_INFO and closes the connection. Elsewhere the system's own limit on
//     retransmissions applies.
//
// TCP_USER_TIMEOUT is not used, since it also ends a healthy connection whose
// window stays closed.
package liveness

import (
	"errors"
	"fmt"
	"math"
	"net"
	"sync"
	"sync/atomic"
	"syscall"
	"time"
)

// DefaultLimit is how long a peer may leave a connection unacknowledged.
const DefaultLimit = 10 * time.Second

// A healthy connection is checked this many times within the limit.
const checksPerLimit = 4

var testLimit atomic.Int64

// SetLimit replaces [DefaultLimit] for connections that are watched afterwards,
// and 0 restores it. It is for tests. The least that works is 3 seconds, since
// probes are a second apart.
func SetLimit(d time.Duration) { testLimit.Store(int64(d)) }

func currentLimit() time.Duration {
	if d := testLimit.Load(); d > 0 {
		return time.Duration(d)
	}
	return DefaultLimit
}

// Watch closes conn, which a server has accepted, if its peer vanishes. It looks
// beneath TLS, and does nothing for a connection that is not TCP. The watch needs
// no goroutine, and ends by itself soon after conn is closed; stop ends it at once.
func Watch(conn net.Conn) (stop func()) { return startWatch(conn, nil).stop }

// Explain adds the likely cause to an error of a watched connection that its
// owner has not closed. Other errors are returned as they are.
func Explain(err error) error {
	if (errors.Is(err, net.ErrClosed) || errors.Is(err, syscall.ETIMEDOUT)) && !errors.Is(err, errVanished) {
		return fmt.Errorf("%w (%w)", errVanished, err)
	}
	return err
}

var errVanished = errors.New("the peer's machine stopped answering")

// A socket is a *net.TCPConn, or a type that embeds one.
type socket interface {
	syscall.Conn
	SetKeepAliveConfig(net.KeepAliveConfig) error
	SetLinger(seconds int) error
	Close() error
}

// socketOf returns the TCP socket beneath conn, or nil.
func socketOf(conn net.Conn) socket {
	for {
		switch c := conn.(type) {
		case socket:
			return c
		case interface{ NetConn() net.Conn }:
			conn = c.NetConn()
		default:
			return nil
		}
	}
}

// A watch checks one connection.
type watch struct {
	inspector
	socket socket
	raw    syscall.RawConn
	limit  time.Duration
	group  *group      // nil on a server
	timer  *time.Timer // runs check; nil where the system has no counters
}

func startWatch(conn net.Conn, g *group) *watch {
	w := &watch{socket: socketOf(conn), limit: currentLimit(), group: g}
	if w.socket == nil {
		return w
	}
	idle := (w.limit * 2 / 5).Truncate(time.Second)
	_ = w.socket.SetKeepAliveConfig(net.KeepAliveConfig{
		Enable: true, Idle: idle, Interval: time.Second, Count: int((w.limit-idle)/time.Second) + spareProbes,
	})
	var err error
	if w.raw, err = w.socket.SyscallConn(); err != nil {
		return w
	}
	if _, _, err := w.inspect(w.raw); err != nil {
		return w
	}
	if g != nil {
		probeOften(w.raw, w.limit/4)
		g.add(w)
	}
	w.timer = time.AfterFunc(math.MaxInt64, w.check) // not due until w.timer is set, since check uses it
	w.timer.Reset(w.limit / checksPerLimit)
	return w
}

func (w *watch) stop() {
	if w.timer != nil {
		w.timer.Stop()
	}
}

// check closes the connection if it is dead, and else schedules the next check.
func (w *watch) check() {
	silent, unanswered, err := w.inspect(w.raw)
	switch {
	case err != nil: // its owner has closed it
		w.group.remove(w)
	case unanswered && silent >= w.limit:
		w.group.remove(w)
		w.group.closeSilent() // first, so that the owner's next attempt cannot pick a dead one
		w.close()
	default:
		w.timer.Reset(min(max(w.limit-silent, w.limit/20), w.limit/checksPerLimit))
	}
}

func (w *watch) close() {
	_ = w.socket.SetLinger(0) // or the kernel would go on retransmitting
	_ = w.socket.Close()
}

// A group is the connections of one client, which tend to die together. A nil
// group is empty.
type group struct {
	mu      sync.Mutex
	watches map[*watch]struct{}
}

func (g *group) add(w *watch) {
	g.mu.Lock()
	defer g.mu.Unlock()
	if g.watches == nil {
		g.watches = map[*watch]struct{}{}
	}
	g.watches[w] = struct{}{}
}

func (g *group) remove(w *watch) {
	if g != nil {
		g.mu.Lock()
		defer g.mu.Unlock()
		delete(g.watches, w)
	}
}

// closeSilent is called when one connection has died. It closes the others that
// have been unanswered for half the limit. All those to the same vanished machine
// have, since a live peer is heard more often than that.
func (g *group) closeSilent() {
	if g == nil {
		return
	}
	g.mu.Lock()
	defer g.mu.Unlock()
	for w := range g.watches {
		if silent, unanswered, err := w.inspect(w.raw); err == nil && unanswered && silent >= w.limit/2 {
			delete(g.watches, w)
			w.close()
		}
	}
}
