package link

import (
	"io"
	"os"

	"golang.org/x/sys/unix"
)

// sys holds the callbacks of RawConn with their arguments and results, so that
// a call allocates nothing.
type sys struct {
	read    func(fd uintptr) bool
	into    [2][]byte
	n       int
	err     error
	poll    func(fd uintptr)
	pending bool
}

func (c *Conn) readv(a, b []byte) (int, error) {
	if len(b) == 0 {
		return c.conn.Read(a)
	}
	s := &c.sys
	if s.read == nil {
		s.read = func(fd uintptr) bool {
			for {
				if s.n, s.err = unix.Readv(int(fd), s.into[:]); s.err != unix.EINTR { //nolint:errorlint // a bare Errno
					return s.err != unix.EAGAIN //nolint:errorlint // a bare Errno
				}
			}
		}
	}
	s.into = [2][]byte{a, b}
	err := c.raw.Read(s.read)
	s.into = [2][]byte{}
	switch {
	case err != nil:
		return 0, err
	case s.err != nil:
		return 0, os.NewSyscallError("readv", s.err)
	case s.n == 0:
		return 0, io.EOF
	}
	return s.n, nil
}

func (c *Conn) write(p []byte) (int, error) { return c.conn.Write(p) }

// ready reports whether fd has one of the events, has failed or is closed.
func ready(fd uintptr, events int16) bool {
	fds := [1]unix.PollFd{{Fd: int32(fd), Events: events}}
	n, err := unix.Poll(fds[:], 0)
	return err == nil && n > 0
}

// hungUp reports whether the peer has closed, even with input still unread.
func (c *Conn) hungUp() (gone bool) {
	if c.raw != nil {
		_ = c.raw.Control(func(fd uintptr) { gone = ready(fd, unix.POLLRDHUP) })
	}
	return gone
}

// State checks a connection that nobody is using.
func (c *Conn) State() State {
	if c.raw == nil {
		return Unknown
	}
	s := &c.sys
	if s.poll == nil {
		s.poll = func(fd uintptr) { s.pending = ready(fd, unix.POLLIN) }
	}
	if c.raw.Control(s.poll) != nil || s.pending {
		return Spoiled
	}
	return Quiet
}

func credentials(fd int) (Credentials, error) {
	cred, err := unix.GetsockoptUcred(fd, unix.SOL_SOCKET, unix.SO_PEERCRED)
	if err != nil {
		return Credentials{}, err
	}
	return Credentials{PID: int(cred.Pid), UID: cred.Uid, GID: cred.Gid}, nil
}
