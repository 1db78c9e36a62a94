//go:build unix

package atomicfile

import (
	"errors"
	"io/fs"
	"os"
	"syscall"
)

func rename(from, to string) error { return os.Rename(from, to) }

// inherit gives f the owner and permissions of old, as far as the process and
// the file system allow.
func inherit(f *os.File, old fs.FileInfo) {
	perm := old.Mode().Perm()
	if st, ok := old.Sys().(*syscall.Stat_t); ok {
		if f.Chown(int(st.Uid), int(st.Gid)) != nil && f.Chown(-1, int(st.Gid)) != nil {
			perm &^= 0o070 &^ (perm << 3) // another group gets no more than everyone had
		}
	}
	_ = f.Chmod(perm)
}

// syncDir makes a rename in dir last, where the folder can be opened and synced.
func syncDir(dir string) error {
	d, err := os.Open(dir)
	if err == nil {
		err = d.Sync()
		d.Close()
	}
	if errors.Is(err, fs.ErrPermission) || errors.Is(err, syscall.EINVAL) || errors.Is(err, errors.ErrUnsupported) {
		return nil
	}
	return err
}
