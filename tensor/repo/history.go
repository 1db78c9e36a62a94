package repo

import (
	"context"
	"io"
	"iter"
	"slices"
	"sync"

	"github.com/tensorbop/tensorbop/tensor/store"
)

// maxHistory is the most patches that a follower keeps for each file.
const maxHistory = 64

// Patches passes on the patches by which [Follower.Versions] has come, as [Origin.Patches]
// would, so that a server can be a relay. For each file the follower keeps the last patch,
// and up to 64 while they add up to half the file's size. A follower of a [Repository] looks
// there for older patches.
func (f *Follower) Patches(ctx context.Context, v Version, file File, base store.Digest) iter.Seq2[io.Reader, error] {
	return func(yield func(io.Reader, error) bool) {
		rt, found := f.history.find(file, base)
		defer rt.release()
		if r, ok := f.origin.(*Repository); ok && !found {
			r.Patches(ctx, v, file, base)(yield)
			return
		}
		if !found {
			yield(nil, ErrUnknownBase)
		}
		for _, l := range rt.links {
			if !yield(io.NewSectionReader(l.data, 0, l.size), nil) {
				return
			}
		}
	}
}

// A history holds the patches that each file has last been through, oldest first. After a
// rollback they branch.
type history struct {
	mu    sync.Mutex
	links map[string][]*link
}

func (h *history) add(file File, links []*link) {
	h.mu.Lock()
	defer h.mu.Unlock()
	if h.links == nil {
		h.links = map[string][]*link{}
	}
	for _, l := range links {
		l.refs.Add(1)
	}
	kept := append(h.links[file.Name], links...)
	var size int64
	for _, l := range kept {
		size += l.size
	}
	for len(kept) > maxHistory || len(kept) > 1 && size > file.Size/2 {
		size -= kept[0].size
		kept[0].release()
		kept = slices.Delete(kept, 0, 1)
	}
	h.links[file.Name] = kept
}

func (h *history) drop(name string) {
	h.mu.Lock()
	defer h.mu.Unlock()
	for _, l := range h.links[name] {
		l.release()
	}
	delete(h.links, name)
}

// find returns the route from base to a file, which is empty unless it was found.
func (h *history) find(file File, base store.Digest) (rt *route, found bool) {
	h.mu.Lock()
	defer h.mu.Unlock()
	var links []*link
	at := file.Digest
	for _, l := range slices.Backward(h.links[file.Name]) {
		if at != base && l.result == at {
			links, at = append(links, l), l.base
		}
	}
	if at != base {
		return new(route), false
	}
	slices.Reverse(links)
	for _, l := range links {
		l.refs.Add(1)
	}
	return &route{links: links}, true
}
