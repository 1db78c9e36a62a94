package conformance_test

import (
	"context"
	"math/rand/v2"
	"net"
	"os"
	"slices"
	"strconv"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"golang.org/x/sys/unix"
)

// sockets remembers the open connections of one client, to break them.
type sockets struct {
	mu   sync.Mutex
	open []net.Conn
}

func (s *sockets) dial(ctx context.Context, network, address string) (net.Conn, error) {
	conn, err := new(net.Dialer).DialContext(ctx, network, address)
	if err == nil {
		s.mu.Lock()
		defer s.mu.Unlock()
		s.open = append(slices.DeleteFunc(s.open, isClosed), conn)
	}
	return conn, err
}

// take forgets and returns one open connection, or all of them.
func (s *sockets) take(all bool) (taken []net.Conn) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.open = slices.DeleteFunc(s.open, isClosed); all || len(s.open) == 0 {
		taken, s.open = s.open, nil
		return taken
	}
	i := rand.N(len(s.open))
	taken = []net.Conn{s.open[i]}
	s.open = slices.Delete(s.open, i, i+1)
	return taken
}

func isClosed(conn net.Conn) bool {
	raw, err := conn.(syscall.Conn).SyscallConn()
	return err != nil || raw.Control(func(uintptr) {}) != nil
}

// silenceUntilLeft makes conn lose every packet, and checks that its client closes it within
// the bound. It returns how long that took, or false if conn was closed already.
func silenceUntilLeft(t *testing.T, via string, conn net.Conn, bound time.Duration) (time.Duration, bool) {
	start := time.Now()
	// Not silence.Conn, which turns off the keep-alive probes that this end needs.
	raw, err := conn.(syscall.Conn).SyscallConn()
	if err != nil || raw.Control(func(fd uintptr) { assert.NoError(t, dropAll(int(fd))) }) != nil {
		return 0, false
	}
	silenceOtherEnd(conn)
	for ; !isClosed(conn); time.Sleep(20 * time.Millisecond) {
		if time.Since(start) > bound {
			t.Errorf("the client over %s is still on a connection that has been silent for %v: %+v", via, bound, tcpInfo(conn))
			break
		}
	}
	return time.Since(start), true
}

func dropAll(fd int) error {
	keepNothing := unix.SockFilter{Code: unix.BPF_RET | unix.BPF_K}
	return unix.SetsockoptSockFprog(fd, unix.SOL_SOCKET, unix.SO_ATTACH_FILTER, &unix.SockFprog{Len: 1, Filter: &keepNothing})
}

func tcpInfo(conn net.Conn) (info *unix.TCPInfo) {
	if raw, err := conn.(syscall.Conn).SyscallConn(); err == nil {
		_ = raw.Control(func(fd uintptr) { info, _ = unix.GetsockoptTCPInfo(int(fd), unix.IPPROTO_TCP, unix.TCP_INFO) })
	}
	return info
}

// silenceOtherEnd keeps a server in this process from learning that its client has left.
func silenceOtherEnd(conn net.Conn) {
	isPort := func(address unix.Sockaddr, of net.Addr) bool {
		in, ok := address.(*unix.SockaddrInet4)
		return ok && in.Port == of.(*net.TCPAddr).Port
	}
	entries, _ := os.ReadDir("/proc/self/fd")
	for _, entry := range entries {
		number, _ := strconv.Atoi(entry.Name())
		if peer, _ := unix.Getpeername(number); !isPort(peer, conn.LocalAddr()) {
			continue
		}
		// The number may be closed and reused at any moment, so a duplicate is checked again.
		if fd, err := unix.FcntlInt(uintptr(number), unix.F_DUPFD_CLOEXEC, 0); err == nil {
			peer, _ := unix.Getpeername(fd)
			if own, _ := unix.Getsockname(fd); isPort(peer, conn.LocalAddr()) && isPort(own, conn.RemoteAddr()) {
				_ = dropAll(fd)
			}
			_ = unix.Close(fd)
		}
	}
}
