package link

import (
	"io"
	"net"
	"os"
	"sync/atomic"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/tensorbop/tensorbop/internal/checked"
)

// sys holds the callbacks of RawConn with their arguments and results, so that
// a call allocates nothing.
type sys struct {
	in, out transfer
	file    fileTransfer
	poll    func(fd uintptr)
	pending bool
	spin    func(fd uintptr)
	spinner spinner
	muted   bool         // see readBeforeSleep
	written atomic.Int32 // the bytes of the last write
}

// A transfer is a readv or a writev.
type transfer struct {
	try         func(fd uintptr) bool
	beforeSleep func(fd uintptr) // may try again; nil for a write
	moved       int              // by the last transfer
	vector      []unix.Iovec
	size        int
	n           int
	errno       unix.Errno
	noWait      bool // EAGAIN is an error
}

func (t *transfer) add(b []byte) {
	if len(b) > 0 {
		v := unix.Iovec{Base: &b[0]}
		v.SetLen(len(b))
		t.vector, t.size = append(t.vector, v), t.size+len(b)
	}
}

// once makes the system call, and reports whether it is done and need not wait.
func (t *transfer) once(trap, fd uintptr) bool {
	for t.errno = unix.EINTR; t.errno == unix.EINTR; {
		var n uintptr
		switch first := &t.vector[0]; {
		case t.size > maxRawCall:
			n, _, t.errno = unix.Syscall(trap, fd, uintptr(unsafe.Pointer(first)), uintptr(len(t.vector)))
		case len(t.vector) > 1:
			n, _, t.errno = unix.RawSyscall(trap, fd, uintptr(unsafe.Pointer(first)), uintptr(len(t.vector)))
		case trap == unix.SYS_READV: // the socket's own calls bypass the file layer
			n, _, t.errno = unix.RawSyscall6(unix.SYS_RECVFROM, fd, uintptr(unsafe.Pointer(first.Base)), uintptr(t.size), 0, 0, 0)
		default:
			n, _, t.errno = unix.RawSyscall6(unix.SYS_SENDTO, fd, uintptr(unsafe.Pointer(first.Base)), uintptr(t.size), 0, 0, 0)
		}
		t.n = int(n)
	}
	return t.errno != unix.EAGAIN
}

// run makes one system call that moves something, through a method of RawConn.
func (t *transfer) run(trap uintptr, name string, wait func(func(uintptr) bool) error) (int, error) {
	if t.try == nil {
		t.try = func(fd uintptr) bool {
			if !t.once(trap, fd) && t.beforeSleep != nil {
				t.beforeSleep(fd)
			}
			return t.errno != unix.EAGAIN || t.noWait
		}
	}
	err := wait(t.try)
	clear(t.vector)
	if t.vector, t.size = t.vector[:0], 0; err != nil {
		return 0, err
	}
	if t.errno != 0 {
		return 0, os.NewSyscallError(name, t.errno)
	}
	t.moved = t.n
	return t.n, nil
}

// readv reads from a plain socket. The race detector sees what the kernel does to
// memory only through the standard library, so a checked build goes that way.
func (c *Conn) readv(a, b []byte) (int, error) {
	t := &c.sys.in
	if checked.Enabled {
		return c.conn.Read(a)
	}
	if t.beforeSleep == nil {
		t.beforeSleep = c.readBeforeSleep
	}
	t.add(a)
	t.add(b)
	n, err := t.run(unix.SYS_READV, "read", c.raw.Read)
	if n == 0 && err == nil {
		err = io.EOF
	}
	return n, err
}

// readReady reads what has arrived on a plain socket, without waiting. It leaves
// errors and the end of input for the next readv to find.
func (c *Conn) readReady(p []byte) int {
	t := &c.sys.in
	if checked.Enabled {
		return 0
	}
	t.add(p)
	t.noWait = true
	n, _ := t.run(unix.SYS_READV, "read", c.raw.Read)
	t.noWait = false
	return n
}

// writev writes and consumes v, on a plain socket.
func (c *Conn) writev(v *net.Buffers) (total int64, err error) {
	const maxVector = 1024
	if checked.Enabled {
		return v.WriteTo(c.conn)
	}
	for t := &c.sys.out; len(*v) > 0 && err == nil; {
		for _, b := range (*v)[:min(len(*v), maxVector)] {
			t.add(b)
		}
		var n int
		if t.size > 0 {
			n, err = t.run(unix.SYS_WRITEV, "write", c.raw.Write)
			c.sys.written.Store(int32(n))
		}
		for total += int64(n); len(*v) > 0 && n >= len((*v)[0]); *v = (*v)[1:] {
			n -= len((*v)[0])
		}
		if n > 0 {
			(*v)[0] = (*v)[0][n:]
		}
	}
	return total, err
}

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
		s.poll = func(fd uintptr) { // poll would overlook input on a muted socket
			var next byte
			_, _, errno := unix.RawSyscall6(unix.SYS_RECVFROM, fd, uintptr(unsafe.Pointer(&next)), 1, unix.MSG_PEEK, 0, 0)
			s.pending = errno != unix.EAGAIN
		}
	}
	if c.raw.Control(s.poll) != nil || s.pending || c.records.hasInput() {
		return Unusable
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
