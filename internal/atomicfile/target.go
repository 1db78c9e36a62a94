package atomicfile

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
)

const (
	separator = string(filepath.Separator)
	maxLinks  = 40
)

// A target is where a path leads.
type target struct {
	dir    string      // the folder for the temporary file: absolute, ending in a separator
	name   string      // the final name in dir
	old    fs.FileInfo // nil if nothing is there yet
	stream bool        // it must be written to, not replaced
}

// Destination returns the absolute path, free of links, at which [Create] would put a
// file. It is empty if Create would fail, or write to a stream.
func Destination(path string) string {
	if t, err := resolve(path); err == nil && !t.stream {
		return t.dir + t.name
	}
	return ""
}

func resolve(path string) (target, error) {
	old, err := os.Stat(path)
	switch {
	case path == "":
		return target{}, errors.New("the path is empty")
	case err != nil && !errors.Is(err, fs.ErrNotExist):
		return target{}, err
	case err == nil && old.IsDir(), os.IsPathSeparator(path[len(path)-1]):
		return target{}, errors.New("is a directory")
	}
	stream := target{dir: os.TempDir() + separator, old: old, stream: true}
	if old != nil && !old.Mode().IsRegular() {
		return stream, nil
	}
	for range maxLinks {
		spelled, name := filepath.Split(path)
		dir, err := realDir(spelled)
		if err != nil {
			return target{}, err
		}
		if isBlob(spelled, name) || isBlob(dir, name) { // the folder of blobs may itself be a link
			return target{}, blobError{}
		}
		if old != nil && (dir == "/dev/fd/" || strings.HasPrefix(dir, "/proc/") && strings.HasSuffix(dir, "/fd/")) {
			return stream, nil // an open descriptor, such as redirected standard output
		}
		if path, err = os.Readlink(dir + name); err != nil {
			return target{dir: dir, name: name, old: old}, nil
		}
		if !filepath.IsAbs(path) {
			path = dir + path // not Join, which would cancel a ".." against a link
		}
	}
	return target{}, errors.New("too many levels of symbolic links")
}

// realDir returns dir in a form that a later change of directory cannot affect.
func realDir(dir string) (string, error) {
	dir, err := filepath.EvalSymlinks(dir + ".")
	if err != nil {
		return "", err
	}
	if strings.HasPrefix(dir, "..") { // the working directory may itself be named through a link
		wd, err := os.Getwd()
		if err == nil {
			wd, err = filepath.EvalSymlinks(wd)
		}
		if err != nil {
			return "", err
		}
		dir = filepath.Join(wd, dir)
	}
	if dir, err = filepath.Abs(dir); err != nil {
		return "", err
	}
	return strings.TrimSuffix(dir, separator) + separator, nil
}
