//go:build unix

package tensorrpc

import (
	"os"
	"syscall"

	"golang.org/x/sys/unix"

	"github.com/tensorbop/tensorbop/rpc"
)

// mayRead reports whether the file's permission bits let the peer read it. Only
// the peer's primary group is known.
func mayRead(peer *rpc.UnixCredentials, f *os.File) bool {
	info, err := f.Stat()
	if err != nil {
		return false
	}
	owner, ok := info.Sys().(*syscall.Stat_t)
	switch mode := info.Mode(); {
	case !ok:
		return false
	case peer.UID == 0, int(peer.UID) == os.Geteuid():
		return true
	case peer.UID == owner.Uid:
		return mode&0o400 != 0
	case peer.GID == owner.Gid:
		return mode&0o040 != 0
	default:
		return mode&0o004 != 0
	}
}

// reopen returns a second handle of f, which may have no path, under another name.
func reopen(f *os.File, name string) (*os.File, error) {
	fd, err := unix.FcntlInt(f.Fd(), unix.F_DUPFD_CLOEXEC, 0)
	if err != nil {
		return nil, os.NewSyscallError("fcntl", err)
	}
	return os.NewFile(uintptr(fd), name), nil
}
