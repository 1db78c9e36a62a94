//go:build !unix

package atomicfile

import (
	"io/fs"
	"os"
	"path/filepath"
)

// rename moves a file within its folder. On Windows [os.Root.Rename] can replace
// a file that readers have open, which [os.Rename] cannot.
func rename(from, to string) error {
	dir, err := os.OpenRoot(filepath.Dir(to))
	if err != nil {
		return os.Rename(from, to)
	}
	defer dir.Close()
	return dir.Rename(filepath.Base(from), filepath.Base(to))
}

// inherit does nothing: the file takes its access list from its folder.
func inherit(*os.File, fs.FileInfo) {}

// syncDir does nothing: folders cannot be synced here.
func syncDir(string) error { return nil }
