//go:build unix

package tensorrpc

import (
	"io/fs"
	"os"
	"path/filepath"
	"syscall"

	"golang.org/x/sys/unix"

	"github.com/tensorbop/tensorbop/rpc"
)

// The permission bits of anyone else, which those of the group and the owner repeat.
const (
	readBit   fs.FileMode = 0o4
	searchBit fs.FileMode = 0o1
)

// mayRead reports whether the peer could open f for reading itself. Most private
// files are so only by a folder above them, so those count too. In doubt it says no.
func mayRead(peer *rpc.UnixCredentials, f *os.File) bool {
	if peer.UID == 0 || int(peer.UID) == os.Geteuid() {
		return true
	}
	path, ok := realPath(f)
	ok = ok && permits(peer, path, readBit)
	for ok && path != "/" {
		path = filepath.Dir(path)
		ok = permits(peer, path, searchBit)
	}
	return ok
}

// realPath returns the absolute path of f without links, if f is still there.
func realPath(f *os.File) (string, bool) {
	path, err := filepath.Abs(f.Name())
	if err == nil {
		path, err = filepath.EvalSymlinks(path)
	}
	if err != nil {
		return "", false
	}
	opened, err1 := f.Stat()
	there, err2 := os.Stat(path)
	return path, err1 == nil && err2 == nil && os.SameFile(opened, there)
}

// permits reports whether the permissions of path give the peer a right.
func permits(peer *rpc.UnixCredentials, path string, right fs.FileMode) bool {
	info, err := os.Stat(path)
	if err != nil {
		return false
	}
	owner, ok := info.Sys().(*syscall.Stat_t)
	switch mode := info.Mode(); {
	case !ok:
		return false
	case peer.UID == owner.Uid:
		return mode&(right<<6) != 0
	case mode&(right<<3) == 0, hasAccessList(path):
		return false // only the peer's primary group is known, so it may be in this one
	default:
		return peer.GID == owner.Gid || mode&right != 0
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
