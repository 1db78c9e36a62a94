package silence

import (
	"cmp"
	"errors"
	"net"
	"syscall"

	"golang.org/x/sys/unix"
)

// Supported reports whether this system can silence a socket.
const Supported = true

func control(conn syscall.Conn, f func(fd int) error) error {
	raw, err := conn.SyscallConn()
	if err != nil {
		return err
	}
	closed := raw.Control(func(fd uintptr) { err = f(int(fd)) })
	return cmp.Or(closed, err)
}

func dropAll(conn syscall.Conn) error {
	return control(conn, func(fd int) error {
		// The socket's own keep-alive would end it with a reset, which the peer would get.
		_ = unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_KEEPALIVE, 0)
		keepNothing := unix.SockFilter{Code: unix.BPF_RET | unix.BPF_K}
		return unix.SetsockoptSockFprog(fd, unix.SOL_SOCKET, unix.SO_ATTACH_FILTER, &unix.SockFprog{Len: 1, Filter: &keepNothing})
	})
}

// hold keeps conn's socket open after conn is closed, until release is called.
func hold(conn net.Conn) (release func(), err error) {
	switch c := conn.(type) {
	case syscall.Conn:
		var duplicate int
		err = control(c, func(fd int) (err error) {
			duplicate, err = unix.FcntlInt(uintptr(fd), unix.F_DUPFD_CLOEXEC, 0)
			return err
		})
		return func() {
			_ = unix.SetsockoptLinger(duplicate, unix.SOL_SOCKET, unix.SO_LINGER, &unix.Linger{Onoff: 1})
			_ = unix.Close(duplicate)
		}, err
	case interface{ NetConn() net.Conn }:
		return hold(c.NetConn())
	}
	return nil, errors.ErrUnsupported
}
