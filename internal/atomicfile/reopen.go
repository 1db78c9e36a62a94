package atomicfile

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
)

// Reopen is [Create] with a temporary file that the caller names, on the same file system.
// The file keeps what it holds, and stays unless Commit puts it at the path.
func Reopen(path, temp string) (*File, error) {
	f := &File{path: path, temp: temp, kept: true}
	if err := f.reopen(); err != nil {
		return nil, f.fail("create", err)
	}
	return f, nil
}

func (f *File) reopen() (err error) {
	if f.target, err = resolve(f.path); err != nil {
		return err
	}
	if f.target.stream {
		return errors.New("it is not a regular file")
	}
	if info, err := os.Lstat(f.temp); err == nil && !info.Mode().IsRegular() {
		return fmt.Errorf("%s is not a regular file", f.temp)
	}
	perm := fs.FileMode(0o666)
	if f.target.old != nil {
		perm = 0o600 // never more open than what it replaces
	}
	f.File, err = os.OpenFile(f.temp, os.O_RDWR|os.O_CREATE, perm)
	return err
}
