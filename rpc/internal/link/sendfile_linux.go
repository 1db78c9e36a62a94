package link

import (
	"errors"
	"fmt"
	"net"
	"os"
	"runtime"
	"slices"

	"golang.org/x/sys/unix"

	"github.com/tensorbop/tensorbop/internal/vm"
	"github.com/tensorbop/tensorbop/mmap"
)

// A fileTransfer is a sendfile, with the short head that precedes the file's bytes.
type fileTransfer struct {
	try    func(fd uintptr) bool
	head   []byte
	file   int
	offset int64
	left   int
	err    error
}

// writeFromSource is writev, except that the pieces within source go by sendfile.
func (c *Conn) writeFromSource(v *net.Buffers, source *FileRange) (total int64, err error) {
	for len(*v) > 0 && err == nil {
		var n int64
		switch i := slices.IndexFunc(*v, func(p []byte) bool { _, ok := source.locate(p); return ok }); {
		case i < 0:
			n, err = c.writev(v)
		case i > 1: // all but the last piece before the file's
			c.vector = (*v)[:i-1]
			n, err = c.writev(&c.vector)
			*v = (*v)[i-1-len(c.vector):]
		default:
			n, err = c.sendfile(v, i == 1, source)
		}
		total += n
	}
	return total, err
}

// sendfile writes and consumes the first piece of v that lies in source, which is
// the second of v if hasHead, and else the first.
func (c *Conn) sendfile(v *net.Buffers, hasHead bool, source *FileRange) (int64, error) {
	t, body := &c.sys.file, &(*v)[0]
	if hasHead {
		t.head, body = (*v)[0], &(*v)[1]
	}
	t.offset, _ = source.locate(*body)
	t.file, t.left, t.err = int(source.File.Fd()), len(*body), nil
	if t.try == nil {
		t.try = t.send
	}
	size := len(t.head) + t.left
	err := c.raw.Write(t.try)
	runtime.KeepAlive(source.File)
	sent := int64(size - len(t.head) - t.left)

	if *body = (*body)[len(*body)-t.left:]; hasHead {
		(*v)[0], t.head = t.head, nil
	}
	for len(*v) > 0 && len((*v)[0]) == 0 {
		*v = (*v)[1:]
	}
	switch {
	case err != nil || t.err == nil:
		return sent, err
	case errors.Is(t.err, unix.EINVAL) || errors.Is(t.err, errors.ErrUnsupported): // by this file system
		*source = FileRange{}
		for _, p := range *v {
			vm.Prefault(p)
		}
		return sent, nil
	case errors.Is(t.err, unix.EIO):
		return sent, fmt.Errorf("%w (%w)", mmap.ErrFault, t.err)
	}
	return sent, t.err
}

// send writes until all has gone, or the socket is full, in which case it returns false.
func (t *fileTransfer) send(fd uintptr) bool {
	for t.left > 0 {
		var n int
		var err error
		if len(t.head) > 0 { // MSG_MORE lets it share a packet with the file's bytes
			n, err = unix.SendmsgN(int(fd), t.head, nil, nil, unix.MSG_MORE)
			t.head = t.head[max(n, 0):]
		} else {
			if n, err = unix.Sendfile(int(fd), t.file, &t.offset, t.left); err == nil && n == 0 {
				t.err = mmap.ErrFault // the file has shrunk
				return true
			}
			t.left -= max(n, 0)
		}
		switch {
		case err == nil || errors.Is(err, unix.EINTR):
		case errors.Is(err, unix.EAGAIN):
			return false
		default:
			t.err = os.NewSyscallError("sendfile", err)
			return true
		}
	}
	return true
}
