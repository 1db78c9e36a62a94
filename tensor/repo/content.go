package repo

import (
	"cmp"
	"context"
	"crypto/rand"
	"fmt"
	"math"
	"os"
	"path/filepath"
	"runtime"
	"slices"
	"sort"
	"strings"
	"time"

	"github.com/tensorbop/tensorbop/internal/source"
	"github.com/tensorbop/tensorbop/internal/storeseam"
	"github.com/tensorbop/tensorbop/tensor"
	"github.com/tensorbop/tensorbop/tensor/patch"
	"github.com/tensorbop/tensorbop/tensor/store"
)

// This file turns the end of a route into a store.File, in one of three ways: in memory,
// in a temporary file, or computed as it is read.

const tensorAlign = 64

// isPlain reports whether tensors have neither keys nor nulls, for which only a .tbop
// file has room.
func isPlain(tensors []store.Info) bool {
	return !slices.ContainsFunc(tensors, func(t store.Info) bool { return t.Keys != store.NoKeys || t.Nulls })
}

// layOut places plain tensors end to end, and returns the size that they take.
func layOut(ctx context.Context, s *patch.Source) (layout storeseam.Layout, size int64, err error) {
	if layout.Digest, err = s.Digest(ctx); err != nil {
		return layout, 0, err
	}
	layout.Metadata = s.Metadata()
	for _, t := range s.Tensors() {
		if t.Size() > math.MaxInt64-tensorAlign-size {
			return layout, 0, fmt.Errorf("%w: the tensors' sizes overflow", store.ErrLimit)
		}
		layout.Tensors = append(layout.Tensors, tensor.Tensor{Name: t.Name, DType: t.DType, Shape: t.Shape})
		layout.Offsets = append(layout.Offsets, size)
		size += (t.Size() + tensorAlign - 1) &^ (tensorAlign - 1)
	}
	return layout, size, nil
}

// assemble returns a reference to the file whose bytes are those of s, which it takes over.
func assemble(ctx context.Context, name string, s source.Source, layout storeseam.Layout) (*store.File, error) {
	return asReference(store.Open(name, storeseam.WithLayout[store.Option](ctx, s, layout)))
}

// inMemory copies plain tensors to memory of their own, and checks them. The pool may be nil.
func inMemory(ctx context.Context, name string, s *patch.Source, p *pool) (*store.File, error) {
	layout, size, err := layOut(ctx, s)
	if err != nil {
		return nil, err
	}
	b, err := p.get(size)
	if err != nil {
		return nil, err
	}
	dst := slices.Clone(layout.Tensors)
	for i, t := range s.Tensors() {
		dst[i].Data = b.Bytes()[layout.Offsets[i]:][:t.Size()]
	}
	if err := s.ReadInto(ctx, dst); err != nil {
		b.Close()
		return nil, err
	}
	b.layout = layout
	return b.file(name)
}

const (
	tempPrefix = ".tensorbop-version-"
	// A temporary file has a name only while it is synced and opened. One that has had it for
	// this long was left by a process that died just then.
	abandonedAge = 10 * time.Minute
)

func removeAbandoned(dir string) {
	dir = cmp.Or(dir, os.TempDir())
	entries, _ := os.ReadDir(dir)
	for _, e := range entries {
		if !strings.HasPrefix(e.Name(), tempPrefix) {
			continue
		}
		if info, err := e.Info(); err == nil && info.Mode().IsRegular() && time.Since(info.ModTime()) > abandonedAge {
			_ = os.Remove(filepath.Join(dir, e.Name())) // it may be another user's
		}
	}
}

// inTempFile writes the tensors to a file without a name, and checks them.
func inTempFile(ctx context.Context, s *patch.Source, dir string) (*store.File, error) {
	path := filepath.Join(cmp.Or(dir, os.TempDir()), tempPrefix+rand.Text()+".tbop")
	if err := s.Write(ctx, path); err != nil {
		return nil, err
	}
	file, err := os.Open(path)
	removed := os.Remove(path) == nil
	if err != nil {
		return nil, err
	}
	f, err := asReference(store.FromFile(file))
	if err != nil {
		_ = os.Remove(path)
		return nil, err
	}
	if !removed { // Windows removes no open file
		runtime.AddCleanup(f, func(path string) { _ = os.Remove(path) }, path)
	}
	want, err := s.Digest(ctx)
	if got := digestOf(f); err == nil && got != want {
		err = fmt.Errorf("%w: the result has the digest %s, not %s", patch.ErrCorrupt, got, want)
	}
	if err != nil {
		f.Release()
		return nil, err
	}
	return f, nil
}

// onDemand returns the file at the end of a route, which it may take over. Plain tensors
// are computed as they are read, under ctx.
func onDemand(ctx context.Context, name string, rt *route, tempDir string) (*store.File, error) {
	if len(rt.links) == 0 && rt.start.Retain() {
		return rt.start, nil
	}
	s, err := rt.source(ctx)
	if err != nil {
		return nil, err
	}
	if !isPlain(s.Tensors()) {
		return inTempFile(ctx, s, tempDir)
	}
	layout, size, err := layOut(ctx, s)
	if err != nil {
		return nil, err
	}
	c := &computed{route: *rt, content: s, tensors: s.Tensors(), offsets: layout.Offsets, size: size}
	*rt = route{}
	return assemble(ctx, name, c, layout)
}

// computed is a source whose bytes are the tensors at the end of a route, as layOut places them.
type computed struct {
	route
	content *patch.Source
	tensors []store.Info
	offsets []int64
	size    int64
}

func (c *computed) Size() int64                           { return c.size }
func (c *computed) Stamp(context.Context) (string, error) { return "", c.unchanged() }
func (c *computed) Close() error                          { c.release(); return nil }

func (c *computed) unchanged() error {
	if c.start == nil {
		return nil
	}
	return c.start.Unchanged()
}

func (c *computed) ReadAt(ctx context.Context, p []byte, offset int64) error {
	end := offset + int64(len(p))
	clear(p) // the padding
	for i := max(sort.Search(len(c.offsets), func(i int) bool { return c.offsets[i] > offset })-1, 0); i < len(c.offsets) && c.offsets[i] < end; i++ {
		if from, to := max(offset, c.offsets[i]), min(end, c.offsets[i]+c.tensors[i].Size()); from < to {
			if err := c.content.ReadAt(ctx, c.tensors[i].Name, p[from-offset:to-offset], from-c.offsets[i]); err != nil {
				return err
			}
		}
	}
	return nil
}
