// Package folder is a folder of objects: on a local disk, in a bucket, on the Hugging
// Face Hub or on a web server. A location is a path or a URL. Packages remote and s3
// register the URL schemes, so that importing this package links none of their libraries.
package folder

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"iter"
	"path/filepath"
	"strings"
	"time"

	"github.com/tensorbop/tensorbop/internal/source"
)

// A Folder holds objects by name. A name has "/" between its parts, and one that would
// lead outside the folder is refused. A missing object is an error that matches
// [fs.ErrNotExist], and what a kind of folder cannot do matches [errors.ErrUnsupported].
// Errors name the object. A Folder is safe for concurrent use.
type Folder interface {
	// Location returns the path or URL of an object, or for "" of the folder. It may
	// hold a signature: see [Redact].
	Location(name string) string
	// List yields what lies directly in a subfolder, or for "" in the folder itself,
	// in no particular order. A missing subfolder is empty.
	List(ctx context.Context, dir string) iter.Seq2[Entry, error]
	// Open opens an object. Every read is of the version that was opened.
	Open(ctx context.Context, name string) (source.Source, error)
	// Read returns an object of at most limit bytes, and its stamp for Swap.
	Read(ctx context.Context, name string, limit int64) (data []byte, stamp string, err error)
	// Create starts an object, or a new version of one. The context bounds the upload.
	Create(ctx context.Context, name string) (Upload, error)
	// Swap replaces an object if it still has the stamp, or for an empty stamp creates
	// it if there is none. Otherwise it fails with [ErrConflict].
	Swap(ctx context.Context, name string, data []byte, stamp string) (newStamp string, err error)
	// Delete removes an object, if there is one.
	Delete(ctx context.Context, name string) error
}

// ErrConflict reports a [Folder.Swap] that another writer came before.
var ErrConflict = errors.New("another writer has changed it")

// An Entry is an object or a subfolder.
type Entry struct {
	// Name is relative to the folder that was listed.
	Name     string
	Dir      bool
	Size     int64
	Modified time.Time // zero if unknown
}

// An Upload is an object being written in bounded memory, by one goroutine. Defer Abort,
// and end with Commit.
type Upload interface {
	io.Writer
	// Flush ends the writing and stores the bytes out of sight, so that Commit is quick.
	Flush() error
	// Commit makes the object appear, whole.
	Commit() error
	// Abort leaves the folder as it was. After Commit it does nothing.
	Abort() error
}

// Walk yields the objects at any depth below dir. Their names are relative to dir.
func Walk(ctx context.Context, f Folder, dir string) iter.Seq2[Entry, error] {
	return func(yield func(Entry, error) bool) {
		for pending := []string{""}; len(pending) > 0; pending = pending[1:] {
			for e, err := range f.List(ctx, strings.TrimSuffix(Join(dir, pending[0]), "/")) {
				e.Name = Join(pending[0], e.Name)
				if err == nil && e.Dir {
					pending = append(pending, e.Name)
				} else if !yield(e, err) || err != nil {
					return
				}
			}
		}
	}
}

// Join puts a name below dir, which may be empty. It cleans neither: in a bucket
// "a//b" and "a/b" are different objects.
func Join(dir, name string) string {
	if dir == "" {
		return name
	}
	return dir + "/" + name
}

// ReadAll reads the content of an object for [Folder.Read].
func ReadAll(r io.Reader, limit int64) ([]byte, error) {
	data, err := io.ReadAll(io.LimitReader(r, min(limit, 1<<62)+1))
	if err == nil && int64(len(data)) > limit {
		return nil, fmt.Errorf("it has more than the %d bytes expected", limit)
	}
	return data, err
}

// subfolder is a part of root. It is the only Folder that callers get, so no other
// checks names.
type subfolder struct {
	root Folder
	dir  string
}

// Sub returns a subfolder of f. It trusts dir.
func Sub(f Folder, dir string) Folder { return subfolder{f, strings.TrimSuffix(dir, "/")} }

func (s subfolder) check(name string) error {
	if !filepath.IsLocal(name) || strings.Contains("/"+name+"/", "/../") {
		return fmt.Errorf("%s: %w: %q is not a name within the folder", Redact(s.Location("")), fs.ErrInvalid, name)
	}
	return nil
}

func (s subfolder) Location(name string) string { return s.root.Location(Join(s.dir, name)) }

func (s subfolder) List(ctx context.Context, dir string) iter.Seq2[Entry, error] {
	if dir = strings.TrimSuffix(dir, "/"); dir == "" {
		return s.root.List(ctx, s.dir)
	}
	if err := s.check(dir); err != nil {
		return func(yield func(Entry, error) bool) { yield(Entry{}, err) }
	}
	return s.root.List(ctx, Join(s.dir, dir))
}

func (s subfolder) Open(ctx context.Context, name string) (source.Source, error) {
	if err := s.check(name); err != nil {
		return nil, err
	}
	return s.root.Open(ctx, Join(s.dir, name))
}

func (s subfolder) Read(ctx context.Context, name string, limit int64) ([]byte, string, error) {
	if err := s.check(name); err != nil {
		return nil, "", err
	}
	return s.root.Read(ctx, Join(s.dir, name), limit)
}

func (s subfolder) Create(ctx context.Context, name string) (Upload, error) {
	if err := s.check(name); err != nil {
		return nil, err
	}
	return s.root.Create(ctx, Join(s.dir, name))
}

func (s subfolder) Swap(ctx context.Context, name string, data []byte, stamp string) (string, error) {
	if err := s.check(name); err != nil {
		return "", err
	}
	return s.root.Swap(ctx, Join(s.dir, name), data, stamp)
}

func (s subfolder) Delete(ctx context.Context, name string) error {
	if err := s.check(name); err != nil {
		return err
	}
	return s.root.Delete(ctx, Join(s.dir, name))
}
