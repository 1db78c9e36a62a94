package folder

import (
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"io/fs"
	"iter"
	"os"
	"path/filepath"
	"strings"

	"github.com/tensorbop/tensorbop/internal/atomicfile"
	"github.com/tensorbop/tensorbop/internal/filelock"
	"github.com/tensorbop/tensorbop/internal/source"
	"github.com/tensorbop/tensorbop/mmap"
)

// local is a folder on this machine, by its path.
type local string

// Local returns the folder at a path.
func Local(path string) Folder { return Sub(local(path), "") }

// Location does not clean the path, which would cancel a ".." against a link.
func (l local) Location(name string) string {
	switch {
	case name == "" && l == "":
		return "."
	case name == "" || l == "" || os.IsPathSeparator(l[len(l)-1]):
		return string(l) + filepath.FromSlash(name)
	}
	return string(l) + string(filepath.Separator) + filepath.FromSlash(name)
}

func (l local) List(ctx context.Context, dir string) iter.Seq2[Entry, error] {
	return func(yield func(Entry, error) bool) {
		entries, err := os.ReadDir(l.Location(dir))
		if errors.Is(err, fs.ErrNotExist) {
			return
		}
		if err = errors.Join(err, ctx.Err()); err != nil {
			yield(Entry{}, err)
			return
		}
		for _, e := range entries {
			info, err := os.Stat(l.Location(Join(dir, e.Name())))
			if err != nil { // a broken link is listed, so that opening it says what is wrong
				info, err = e.Info()
			}
			if err == nil && !yield(Entry{e.Name(), info.IsDir(), info.Size(), info.ModTime()}, nil) {
				return
			}
		}
	}
}

func (l local) Open(_ context.Context, name string) (source.Source, error) {
	m, err := mmap.Open(l.Location(name))
	if err != nil {
		return nil, err
	}
	return source.Mapped{Mapping: m}, nil
}

// StampOf returns a stamp that depends only on the content, as a bucket's ETag does.
func StampOf(data []byte) string { return fmt.Sprintf("%x", sha256.Sum256(data)) }

func (l local) Read(_ context.Context, name string, limit int64) ([]byte, string, error) {
	f, err := os.Open(l.Location(name))
	if err != nil {
		return nil, "", err
	}
	defer f.Close()
	data, err := ReadAll(f, limit)
	if err != nil {
		return nil, "", fmt.Errorf("%s: %w", f.Name(), err)
	}
	return data, StampOf(data), nil
}

func (l local) makeParent(name string) error {
	return os.MkdirAll(l.Location(name[:max(strings.LastIndex(name, "/"), 0)]), 0o777)
}

func (l local) Create(ctx context.Context, name string) (Upload, error) {
	if err := l.makeParent(name); err != nil {
		return nil, err
	}
	f, err := atomicfile.Create(l.Location(name))
	if err != nil {
		return nil, err
	}
	return localUpload{ctx, f}, nil
}

type localUpload struct {
	ctx context.Context
	f   *atomicfile.File
}

func (u localUpload) Write(p []byte) (int, error) {
	if err := u.ctx.Err(); err != nil {
		return 0, err
	}
	return u.f.Write(p)
}

func (u localUpload) Flush() error { return u.f.Sync() }
func (u localUpload) Abort() error { return u.f.Abort() }

func (u localUpload) Commit() error {
	if err := u.ctx.Err(); err != nil {
		return errors.Join(err, u.f.Abort())
	}
	return u.f.Commit()
}

func (l local) Swap(ctx context.Context, name string, data []byte, stamp string) (string, error) {
	if err := l.makeParent(name); err != nil {
		return "", err
	}
	path := l.Location(name)
	dir, base := filepath.Split(path)
	held, err := filelock.Wait(ctx, dir+"."+base+".lock")
	if err != nil {
		return "", err
	}
	defer held.Close()
	current := ""
	if old, err := os.ReadFile(path); err == nil {
		current = StampOf(old)
	} else if !errors.Is(err, fs.ErrNotExist) {
		return "", err
	}
	if current != stamp {
		return "", fmt.Errorf("%s: %w", path, ErrConflict)
	}
	f, err := atomicfile.Create(path)
	if err != nil {
		return "", err
	}
	_, _ = f.Write(data) // Commit reports a failure
	if err := f.Commit(); err != nil {
		return "", err
	}
	return StampOf(data), nil
}

func (l local) Delete(_ context.Context, name string) error {
	if err := os.Remove(l.Location(name)); !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	return nil
}
