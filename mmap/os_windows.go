package mmap

import (
	"os"
	"path/filepath"

	"golang.org/x/sys/windows"
)

var errBadAddress error = windows.ERROR_NOACCESS

// openShared opens a file so that others may still rename or delete it, which
// [os.Open] forbids and [os.OpenInRoot] allows. What the latter refuses (a
// device, a link to another folder) is opened in the usual way.
func openShared(path string) (*os.File, error) {
	if f, err := os.OpenInRoot(filepath.Dir(path), filepath.Base(path)); err == nil {
		return f, nil
	}
	return os.Open(path)
}
