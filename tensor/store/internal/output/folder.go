package output

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"time"

	"github.com/tensorbop/tensorbop/internal/atomicfile"
	"github.com/tensorbop/tensorbop/internal/folder"
	"github.com/tensorbop/tensorbop/internal/parallel"
)

// A Folder is files that replace those of an earlier folder together. End it with Commit
// or Abort.
type Folder interface {
	Commit() error
	Abort() error
}

// CreateFolder starts the folder at a path or a URL, as [atomicfile.CreateDir] does. Write
// its files in the local folder temp.
func CreateFolder(location string, replaces func(name string) bool, o Options) (f Folder, temp string, err error) {
	if !folder.IsRemote(location) {
		d, err := atomicfile.CreateDir(location, replaces)
		if err != nil {
			return nil, "", err
		}
		return d, d.Temp, nil
	}
	r := &remoteFolder{ctx: o.Context, replaces: replaces}
	if r.dir, err = o.Settings.At(o.Context, location); err != nil {
		return nil, "", err
	}
	if _, err := r.oldFiles(); err != nil {
		return nil, "", err
	}
	r.temp, err = os.MkdirTemp("", "tensorbop-*")
	return r, r.temp, err
}

type remoteFolder struct {
	ctx      context.Context
	dir      folder.Folder
	replaces func(name string) bool
	temp     string
}

func (r *remoteFolder) oldFiles() (names []string, err error) {
	for e, err := range r.dir.List(r.ctx, "") {
		switch {
		case err != nil:
			return nil, err
		case r.replaces(e.Name) && !e.Dir:
			names = append(names, e.Name)
		case e.Name != "" && e.Name[0] != '.' && e.Name[0] != '_':
			return nil, fmt.Errorf("%s: %w: the folder holds %q: name a new or empty folder", folder.Redact(r.dir.Location("")), fs.ErrExist, e.Name)
		}
	}
	return names, nil
}

// Commit uploads every byte before any object appears. A bucket cannot then show them all
// in one step, so for a moment it may hold some of each folder.
func (r *remoteFolder) Commit() error {
	defer func() { _ = r.Abort() }()
	entries, err := os.ReadDir(r.temp)
	if err != nil {
		return err
	}
	old, err := r.oldFiles()
	if err != nil {
		return err
	}
	ctx, cancel := context.WithCancel(context.WithoutCancel(r.ctx))
	defer cancel()
	keep := context.AfterFunc(r.ctx, cancel)
	defer keep()
	var uploads []folder.Upload
	for _, e := range entries {
		u, err := r.dir.Create(ctx, e.Name())
		if err != nil {
			return err
		}
		defer func() { _ = u.Abort() }()
		if err := sendFile(u, filepath.Join(r.temp, e.Name())); err != nil {
			return err
		}
		uploads, old = append(uploads, u), slices.DeleteFunc(old, func(name string) bool { return name == e.Name() })
	}
	if !keep() { // from here on, an interrupt would leave neither folder whole
		return r.ctx.Err()
	}
	defer time.AfterFunc(switchWait, cancel).Stop()
	if err := parallel.Do(len(uploads), atOnce, func(i int) error { return uploads[i].Commit() }); err != nil {
		return err
	}
	return parallel.Do(len(old), atOnce, func(i int) error { return r.dir.Delete(ctx, old[i]) })
}

func sendFile(u folder.Upload, path string) error {
	f, err := os.Open(path)
	if err != nil {
		return err
	}
	if _, err = io.Copy(u, f); err == nil {
		err = u.Flush()
	}
	return errors.Join(err, f.Close())
}

func (r *remoteFolder) Abort() error { return os.RemoveAll(r.temp) }
