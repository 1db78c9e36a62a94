// Package silence makes TCP connections and addresses on loopback go silent, as
// those of a machine that has lost power do: packets get no answer, not even a reset.
// It works on Linux only.
package silence

import (
	"errors"
	"fmt"
	"net"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/tensorbop/tensorbop/internal/liveness"
)

// ShortLimit is the time after which a silent connection is closed, under [Shorten].
const ShortLimit = 3 * time.Second

// Conn makes conn's socket drop every packet that arrives. It looks beneath TLS.
// The socket still sends, so closing it tells the peer: keep it open, or silence
// the peer's end too.
func Conn(conn net.Conn) error {
	for {
		switch c := conn.(type) {
		case syscall.Conn:
			return dropAll(c)
		case interface{ NetConn() net.Conn }:
			conn = c.NetConn()
		default:
			return fmt.Errorf("silence: a %T has no socket", conn)
		}
	}
}

var shortened struct {
	sync.Mutex
	tests int
}

// Shorten makes [ShortLimit] the limit of all connections that the process makes
// until the test ends. It skips the test where connections cannot be silenced.
func Shorten(t testing.TB) {
	require(t)
	shortened.Lock()
	defer shortened.Unlock()
	shortened.tests++
	liveness.SetLimit(ShortLimit)
	t.Cleanup(func() {
		shortened.Lock()
		defer shortened.Unlock()
		if shortened.tests--; shortened.tests == 0 {
			liveness.SetLimit(0)
		}
	})
}

func require(t testing.TB) {
	if !Supported {
		t.Skip("only Linux has socket filters")
	}
	l, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	defer l.Close()
	if err := dropAll(l.(syscall.Conn)); errors.Is(err, syscall.ENOPROTOOPT) {
		t.Skip("this emulator has no socket filters")
	}
}

// Address listens at a loopback address and never answers, until the test ends.
func Address(t testing.TB, address string) net.Addr {
	require(t)
	var config net.ListenConfig
	config.SetMultipathTCP(false) // such a socket takes no filter
	l, err := config.Listen(t.Context(), "tcp", address)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = l.Close() })
	if err := dropAll(l.(syscall.Conn)); err != nil {
		t.Fatal(err)
	}
	return l.Addr()
}

// A Listener is the listener of a server whose machine can vanish.
type Listener struct {
	net.Listener

	mu       sync.Mutex
	accepted []net.Conn
	held     []func() // each releases a silenced socket
}

// Listen wraps inner, whose connections it returns as they are.
func Listen(inner net.Listener) *Listener { return &Listener{Listener: inner} }

// Accept accepts a connection, and remembers it.
func (l *Listener) Accept() (net.Conn, error) {
	conn, err := l.Listener.Accept()
	if err == nil {
		l.mu.Lock()
		defer l.mu.Unlock()
		l.accepted = append(l.accepted, conn)
	}
	return conn, err
}

// Vanish silences the open connections, and returns how many there were. Later
// connections work, as when the machine's address answers again. Until l is
// closed, a client does not learn that the server has closed a silenced connection.
func (l *Listener) Vanish() (silenced int) {
	l.mu.Lock()
	defer l.mu.Unlock()
	for _, conn := range l.accepted {
		if release, err := hold(conn); err == nil {
			l.held = append(l.held, release)
			if Conn(conn) == nil {
				silenced++
			}
		}
	}
	l.accepted = nil
	return silenced
}

// Close closes the listener, and releases the silenced sockets.
func (l *Listener) Close() error {
	l.mu.Lock()
	defer l.mu.Unlock()
	for _, release := range l.held {
		release()
	}
	l.held = nil
	return l.Listener.Close()
}
