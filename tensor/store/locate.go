package store

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"

	"github.com/tensorbop/tensorbop/internal/folder"
	"github.com/tensorbop/tensorbop/internal/parallel"
	"github.com/tensorbop/tensorbop/internal/source"
	"github.com/tensorbop/tensorbop/internal/storeseam"
	"github.com/tensorbop/tensorbop/mmap"
	"github.com/tensorbop/tensorbop/tensor/store/internal/format"
)

func (c *config) seam() *storeseam.Opening { return storeseam.OpeningOf(&c.seamOptions) }

func (c *config) context() context.Context { return cmp.Or(c.seam().Context, context.Background()) }

// open opens the file or folder at a path or a URL.
func (c *config) open(location string) (*File, error) {
	c.whole = c.seam().Sources
	if folder.SchemeOf(location) != "" && c.seam().Open == nil {
		if c.seam().Sources {
			return c.openRemote(location)
		}
		if _, err := os.Stat(location); err != nil {
			return nil, fmt.Errorf("%s: %w: a URL is opened by remote.Open", folder.Redact(location), fs.ErrNotExist)
		}
	}
	in, err := c.openPath(location)
	if err == nil {
		return load(location, in, c)
	}
	if info, statErr := os.Stat(location); statErr == nil && info.IsDir() {
		return c.openLocalFolder(location, info)
	}
	return nil, err
}

func (c *config) openRemote(url string) (*File, error) {
	c.seam().Settings.MaxUnsized = c.read.MaxDecoded
	dir, name, err := c.seam().Settings.Split(c.context(), url)
	if err != nil {
		return nil, err
	}
	if c.dir = dir; name == "" {
		return c.openFolder(dir)
	}
	in, err := c.openIn(dir, name)
	if err == nil {
		return load(folder.Redact(url), in, c)
	}
	if errors.Is(err, fs.ErrNotExist) && !folder.HasFileExtension(name) { // a folder's URL may lack its last slash
		c.dir = folder.Sub(dir, name)
		for _, listErr := range c.dir.List(c.context(), "") {
			if listErr == nil {
				return c.openFolder(c.dir)
			}
		}
	}
	return nil, err
}

// openFolder opens what a folder stands for.
func (c *config) openFolder(dir folder.Folder) (*File, error) {
	name, err := folder.Resolve(c.context(), dir)
	if kind, ok := errors.AsType[*folder.KindError](err); ok && kind.Kind == folder.Partitions {
		return c.openPartitions(dir, kind.Names)
	}
	if err != nil {
		return nil, err
	}
	in, err := c.openIn(dir, name)
	if err != nil {
		return nil, err
	}
	c.whole = true
	return load(folder.Redact(dir.Location(name)), in, c)
}

// openIn opens a file of a folder, which is remote if c.dir is set.
func (c *config) openIn(dir folder.Folder, name string) (*source.Reader, error) {
	if c.dir == nil {
		return c.openPath(dir.Location(name))
	}
	s, err := dir.Open(c.context(), name)
	if err != nil {
		return nil, err
	}
	if _, local := s.(source.Mapped); !local && c.seam().Settings.Wrap != nil {
		s = c.seam().Settings.Wrap(dir.Location(name), s)
	}
	return c.readerOf(s)
}

func (c *config) openPath(path string) (*source.Reader, error) {
	open := c.seam().Open
	if open == nil {
		return readerOf(mmap.Open(path, c.mapping...))
	}
	s, err := open(c.context(), path)
	if err != nil {
		return nil, err
	}
	return c.readerOf(s)
}

func (c *config) readerOf(s source.Source) (*source.Reader, error) {
	in, err := source.NewReader(c.context(), s)
	if err == nil {
		in.Ahead = c.transfers.ReadAhead
	}
	return in, err
}

// pathsBeside returns where files of these names lie beside the file being opened.
func (c *config) pathsBeside(file string, names []string) []string {
	paths := make([]string, len(names))
	for i, name := range names {
		if paths[i] = filepath.Join(filepath.Dir(file), name); c.dir != nil {
			paths[i] = folder.Redact(c.dir.Location(filepath.ToSlash(name)))
		}
	}
	return paths
}

// A part is one more file of a model, with its header read.
type part struct {
	in *source.Reader
	*format.Contents
}

// partsAtOnce is how many remote files are opened together.
const partsAtOnce = 32

// openParts opens files that lie beside f, which takes them over. An error calls a file what.
func (f *File) openParts(what string, names []string, c *config, read func(*source.Reader, format.Options) (*format.Contents, error)) ([]part, error) {
	parts, limit := make([]part, len(names)), 1
	if c.dir != nil {
		limit = partsAtOnce
	}
	err := parallel.Do(len(names), limit, func(i int) (err error) {
		if parts[i], err = f.openPart(names[i], c, read); err != nil {
			return fmt.Errorf("%s %q: %w", what, names[i], err)
		}
		return nil
	})
	for _, p := range parts {
		if p.in != nil {
			f.sources = append(f.sources, p.in)
		}
	}
	return parts, err
}

func (f *File) openPart(name string, c *config, read func(*source.Reader, format.Options) (*format.Contents, error)) (p part, err error) {
	if c.dir != nil {
		p.in, err = c.openIn(c.dir, filepath.ToSlash(name))
	} else {
		p.in, err = c.openPath(filepath.Join(filepath.Dir(f.name), name))
	}
	if err != nil {
		return p, err
	}
	err = mmap.Guard(func() (err error) {
		p.Contents, err = read(p.in, c.read)
		return format.Malformed(err)
	})
	return p, err
}
