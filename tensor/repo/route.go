package repo

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"sync/atomic"

	"github.com/tensorbop/tensorbop/internal/scratch"
	"github.com/tensorbop/tensorbop/mmap"
	"github.com/tensorbop/tensorbop/tensor/patch"
	"github.com/tensorbop/tensorbop/tensor/repo/internal/document"
	"github.com/tensorbop/tensorbop/tensor/store"
)

// maxChain is the most patches that are applied to reach one version.
const maxChain = document.MaxPatches

// A link is a patch whose frames have been checked. It is closed with its last reference.
type link struct {
	*patch.Patch
	base, result store.Digest
	data         patchData
	size         int64
	refs         atomic.Int32
}

type patchData interface {
	io.ReaderAt
	io.Closer
}

func (l *link) release() {
	if l.refs.Add(-1) == 0 {
		l.data.Close()
	}
}

// A route is a way to the content of a file: where to start, and the patches to apply. It
// holds a reference to each.
type route struct {
	start *store.File // nil for no tensors
	links []*link
}

func (rt *route) release() {
	release([]*store.File{rt.start})
	for _, l := range rt.links {
		l.release()
	}
	*rt = route{}
}

// add appends a patch. It takes over data, and closes it on failure too.
func (rt *route) add(ctx context.Context, data patchData, size int64) error {
	p, err := patch.Open(ctx, data, size)
	if err != nil {
		return errors.Join(err, data.Close())
	}
	summary := p.Summary()
	l := &link{Patch: p, base: summary.Base, result: summary.Result, data: data, size: size}
	l.refs.Store(1)
	rt.links = append(rt.links, l)
	return nil
}

// receive appends the patch that r delivers.
func (rt *route) receive(ctx context.Context, r io.Reader, tempDir string) error {
	if len(rt.links) == maxChain {
		return fmt.Errorf("%w: more than %d patches lead to one version", store.ErrLimit, maxChain)
	}
	spool, err := scratch.Read(r, tempDir)
	if err != nil {
		return err
	}
	return rt.add(ctx, spool, spool.Size())
}

// check returns an error unless the patches lead from one digest to the other. The zero
// digest stands for any base.
func (rt *route) check(from, to store.Digest) error {
	for _, l := range rt.links {
		if l.base != from && from != (store.Digest{}) {
			return fmt.Errorf("%w: a patch from %s came where one from %s was due", patch.ErrBase, l.base, from)
		}
		from = l.result
	}
	if from != to {
		return fmt.Errorf("%w: the patches lead to %s, not to %s", patch.ErrCorrupt, from, to)
	}
	return nil
}

// source returns the content at the route's end, which is computed as it is read.
func (rt *route) source(ctx context.Context) (s *patch.Source, err error) {
	if s = patch.Memory(nil, nil); rt.start != nil {
		s = patch.File(rt.start)
	}
	for _, l := range rt.links {
		if s, err = l.On(ctx, s); err != nil {
			return nil, err
		}
	}
	return s, nil
}

// A fetcher finds the routes to the files of one origin.
type fetcher struct {
	origin Origin
	*config
}

// patches appends the origin's patches from base to a file.
func (f fetcher) patches(ctx context.Context, v Version, file File, base store.Digest, rt *route) error {
	if base == file.Digest {
		return nil
	}
	for r, err := range f.origin.Patches(ctx, v, file, base) {
		if err == nil {
			err = rt.receive(ctx, r, f.tempDir)
		}
		if err != nil {
			return err
		}
	}
	return rt.check(base, file.Digest)
}

// whole makes rt the route to a file for a reader who has no base.
func (f fetcher) whole(ctx context.Context, v Version, file File, rt *route) error {
	r, ok := f.origin.(*Repository)
	if !ok {
		return f.patches(ctx, v, file, store.Digest{}, rt)
	}
	_, entry, err := r.entry(ctx, v, file)
	if err != nil {
		return err
	}
	return r.replay(ctx, entry, rt, f.tempDir)
}

// reach passes build the route to a file from base, which may be nil. If there is none, or
// it turns out to be damaged, reach tries again with the whole file. Build may take over
// what the route holds.
func (f fetcher) reach(ctx context.Context, v Version, file File, base *store.File, build func(rt *route, patched bool) error) (err error) {
	rt := new(route)
	defer rt.release()
	if digest := digestOf(base); digest != (store.Digest{}) && base.Retain() {
		rt.start = base
		if err = f.patches(ctx, v, file, digest, rt); err == nil {
			err = build(rt, true)
		}
		if !f.needsWhole(v, err) {
			return err
		}
		rt.release()
	}
	if err := f.whole(ctx, v, file, rt); err != nil {
		return err
	}
	return build(rt, false)
}

// needsWhole reports whether err, from fetching or applying patches, would come again. An
// outage is no reason to fetch a hundred times the bytes.
func (f fetcher) needsWhole(v Version, err error) bool {
	if errors.Is(err, ErrUnknownBase) {
		return true
	}
	for _, kind := range []error{ErrCorrupt, patch.ErrCorrupt, patch.ErrBase, store.ErrCorrupt, fs.ErrNotExist, mmap.ErrChanged, mmap.ErrFault} {
		if errors.Is(err, kind) {
			f.warnf("fetching version %d whole, since patching failed: %v", v.Number, err)
			return true
		}
	}
	return false
}
