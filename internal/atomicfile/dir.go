package atomicfile

import (
	"crypto/rand"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"
)

// A Dir is a folder being written, whose files replace those of an earlier one all at
// once. End it with Commit or Abort.
type Dir struct {
	// Temp is the hidden folder in which to write the files.
	Temp string

	path     string // as the caller gave it
	target   string // absolute, and free of links
	replaces func(name string) bool
	ended    bool
}

// CreateDir starts a new version of the folder at path. If the folder exists, replaces
// picks the files that Commit removes. Hidden entries, whose names start with "." or
// "_", are kept, and any other entry is an error that matches [fs.ErrExist].
func CreateDir(path string, replaces func(name string) bool) (*Dir, error) {
	d := &Dir{path: path, replaces: replaces}
	if err := d.create(); err != nil {
		return nil, d.fail("create", err)
	}
	return d, nil
}

func (d *Dir) create() error {
	if d.path == "" {
		return errors.New("the path is empty")
	}
	// In a folder that exists, which may be a mount point, Temp is on the right file system.
	home, err := realDir(d.path + separator)
	d.target = filepath.Clean(home)
	if errors.Is(err, fs.ErrNotExist) {
		parent, name := filepath.Split(strings.TrimRight(filepath.FromSlash(d.path), separator))
		home, err = realDir(parent)
		d.target = home + name
	}
	if err == nil {
		_, err = d.oldFiles()
	}
	if err != nil {
		return err
	}
	d.Temp = hiddenIn(home)
	return os.Mkdir(d.Temp, 0o777)
}

func hiddenIn(dir string) string { return filepath.Join(dir, ".tensorbop-"+rand.Text()+".tmp") }

// oldFiles returns the names of the files that Commit removes.
func (d *Dir) oldFiles() (names []string, err error) {
	entries, err := os.ReadDir(d.target)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, nil
	}
	for _, e := range entries {
		switch name := e.Name(); {
		case d.replaces(name) && !e.IsDir():
			names = append(names, name)
		case name[0] != '.' && name[0] != '_':
			return nil, foreignError(name)
		}
	}
	return names, err
}

type foreignError string

func (e foreignError) Error() string {
	return fmt.Sprintf("the folder holds %q, which is no part of what is being written: name a new or empty folder", string(e))
}

func (foreignError) Unwrap() error { return fs.ErrExist }

// Commit puts the files of Temp, which must be synced, at the path. On Linux the two
// folders are exchanged in one step. Elsewhere the path is absent for an instant. Where
// the folder cannot be moved, as a mount point cannot, its files are replaced one by one.
func (d *Dir) Commit() error {
	if d.ended {
		return d.fail("commit", fs.ErrClosed)
	}
	defer func() { _ = d.Abort() }()
	old, err := d.oldFiles()
	if err != nil {
		return d.fail("commit", err)
	}
	parent := filepath.Dir(d.target)
	info, err := os.Stat(d.target)
	switch beside := hiddenIn(parent); {
	case err != nil:
		err = os.Rename(d.Temp, d.target)
	case len(old) > 0 && os.Rename(d.Temp, beside) == nil:
		d.Temp = beside
		_ = os.Chmod(d.Temp, info.Mode()) // some file systems have no modes
		err = d.swap()
	default:
		err = d.moveFiles(old)
	}
	if err == nil {
		err = errors.Join(syncDir(d.target), syncDir(parent))
	}
	return d.fail("commit", err)
}

// swap replaces the target by Temp, which lies beside it.
func (d *Dir) swap() error {
	old := d.Temp
	if exchange(d.Temp, d.target) != nil {
		old = hiddenIn(filepath.Dir(d.target))
		if err := os.Rename(d.target, old); err != nil {
			return err
		}
		if err := os.Rename(d.Temp, d.target); err != nil {
			return errors.Join(err, os.Rename(old, d.target))
		}
	}
	d.ended = true // Temp is no longer what Abort may remove
	entries, err := os.ReadDir(old)
	for _, e := range entries {
		if from := filepath.Join(old, e.Name()); d.replaces(e.Name()) {
			err = errors.Join(err, os.Remove(from))
		} else {
			err = errors.Join(err, os.Rename(from, filepath.Join(d.target, e.Name())))
		}
	}
	if err == nil {
		_ = os.Remove(old) // on NFS, files that are still open keep it from being empty
	}
	return err
}

// moveFiles moves the files of Temp into the target, and removes the rest of old.
func (d *Dir) moveFiles(old []string) error {
	entries, err := os.ReadDir(d.Temp)
	for i := 0; err == nil && i < len(entries); i++ {
		name := entries[i].Name()
		old = slices.DeleteFunc(old, func(n string) bool { return n == name })
		err = os.Rename(filepath.Join(d.Temp, name), filepath.Join(d.target, name))
	}
	for i := 0; err == nil && i < len(old); i++ {
		err = os.Remove(filepath.Join(d.target, old[i]))
	}
	return err
}

// Abort drops what has been written, and leaves the path as it was. After Commit or
// Abort it does nothing, so it can be deferred.
func (d *Dir) Abort() error {
	if d.ended {
		return nil
	}
	d.ended = true
	return d.fail("abort", os.RemoveAll(d.Temp))
}

func (d *Dir) fail(op string, err error) error { return (&File{path: d.path}).fail(op, err) }
