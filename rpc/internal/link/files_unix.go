//go:build unix

package link

import (
	"errors"
	"net"
	"os"

	"golang.org/x/sys/unix"
)

// Attach makes a duplicate of f go with the next write. The last one attached
// must have gone.
func (c *Conn) Attach(f *os.File) error {
	if _, ok := c.conn.(*net.UnixConn); !ok {
		return ErrNoFiles
	}
	raw, err := f.SyscallConn()
	if err != nil {
		return err
	}
	var dup int
	var dupErr error
	err = raw.Control(func(fd uintptr) { dup, dupErr = unix.FcntlInt(fd, unix.F_DUPFD_CLOEXEC, 0) })
	if err := errors.Join(err, dupErr); err != nil {
		return err
	}
	if file := os.NewFile(uintptr(dup), f.Name()); !c.file.CompareAndSwap(nil, file) {
		_ = file.Close()
		return errors.New("a message carries one file at most")
	}
	return nil
}

// writeFile writes p, and the attached file with its first byte.
func (c *Conn) writeFile(p []byte) (int, error) {
	f := c.file.Swap(nil)
	if f == nil {
		return 0, net.ErrClosed
	}
	defer f.Close()
	n, _, err := c.conn.(*net.UnixConn).WriteMsgUnix(p, unix.UnixRights(int(f.Fd())), nil)
	if err != nil || n == len(p) {
		return max(n, 0), err
	}
	rest, err := c.conn.Write(p[n:])
	return n + rest, err
}

// readFiles reads into p, and gives OnFile the files that come with the bytes.
func (c *Conn) readFiles(p []byte) (int, error) {
	conn, ok := c.conn.(*net.UnixConn)
	if !ok {
		return c.conn.Read(p)
	}
	control := make([]byte, unix.CmsgSpace(4))
	n, used, flags, _, err := conn.ReadMsgUnix(p, control)
	messages, _ := unix.ParseSocketControlMessage(control[:max(used, 0)])
	for i := range messages {
		fds, _ := unix.ParseUnixRights(&messages[i])
		for _, fd := range fds {
			c.OnFile(os.NewFile(uintptr(fd), "file from "+conn.RemoteAddr().String()))
		}
	}
	if err == nil && flags&unix.MSG_CTRUNC != 0 {
		return 0, ErrFileDropped
	}
	return max(n, 0), err
}
