package repo

import (
	"context"
	"iter"

	"github.com/tensorbop/tensorbop/tensor/store"
)

// Versions yields the origin's current version and then each new one, until ctx ends or the
// caller leaves the loop. Each version has been checked against its digest. Its files are
// the follower's: they stay valid until the loop's body has returned for the next version,
// or the loop has ended. Call [store.File.Retain] to keep one for longer.
//
// An error does not end the loop: the follower keeps the version that it has, and tries
// again. While nothing has been published, the error is [ErrNoVersion]. An error that
// repeats is yielded once.
func (f *Follower) Versions(ctx context.Context) iter.Seq2[*Checkout, error] {
	return exclusive(f, func(yield func(*Checkout, error) bool) {
		removeAbandoned(f.tempDir)
		h := holder{Follower: f, slots: map[string]*slot{}}
		defer h.keep(nil)
		for name, base := range f.bases() {
			if base.Retain() {
				h.slots[name] = &slot{file: base, unchecked: true}
			}
		}
		var shown []*store.File
		defer func() { release(shown) }()
		var last Version
		f.follow(ctx, func(v Version) error {
			if v.same(last) { // the origin has gone back from a version that could not be had
				return nil
			}
			files, err := h.advance(ctx, v)
			if err != nil {
				return err
			}
			defer release(shown)
			shown, last = files, v
			f.setStatus(func(s *Status) { s.Version = v })
			if !yield(&Checkout{Version: v, Files: append([]*store.File(nil), files...)}, nil) {
				return errStop
			}
			h.warm(ctx)
			return nil
		}, func(err error) bool { return yield(nil, err) })
	})
}

// A holder has the files of one loop over Versions, by their names.
type holder struct {
	*Follower
	slots map[string]*slot
}

// A slot has the latest content of one file. It may be ahead of the version that was last
// yielded, so that a table of many partitions gets there even if some attempts fail.
type slot struct {
	file      *store.File
	unchecked bool // file is the caller's base
	pool      pool
	cold      int64 // the size of the first version in memory, until the pool has a block for the second
	warmed    bool
}

// advance returns references to the files of v.
func (h *holder) advance(ctx context.Context, v Version) ([]*store.File, error) {
	h.keep(v.Files)
	var files []*store.File
	for _, file := range v.Files {
		s := h.slots[file.Name]
		if s == nil {
			s = new(slot)
			h.slots[file.Name] = s
		}
		if s.unchecked || digestOf(s.file) != file.Digest {
			next, err := h.build(ctx, v, file, s)
			if err != nil {
				release(files)
				return nil, err
			}
			release([]*store.File{s.file})
			s.file, s.unchecked = next, false
		}
		s.file.Retain()
		files = append(files, s.file)
	}
	return files, nil
}

// keep drops all that is held for other files than these.
func (h *holder) keep(files []File) {
	wanted := map[string]bool{}
	for _, file := range files {
		wanted[file.Name] = true
	}
	for name, s := range h.slots {
		if !wanted[name] {
			s.pool.close()
			release([]*store.File{s.file})
			h.history.drop(name)
			delete(h.slots, name)
		}
	}
}

// build returns a reference to a checked copy of a file.
func (h *holder) build(ctx context.Context, v Version, file File, s *slot) (built *store.File, err error) {
	if b := s.pool.take(func(b *block) bool { return b.layout.Digest == file.Digest }); b != nil {
		return b.file(h.label(file))
	}
	err = h.reach(ctx, v, file, s.file, func(rt *route, patched bool) error {
		content, err := rt.source(ctx)
		if err != nil {
			return err
		}
		tensors := content.Tensors()
		if size := sizeOf(tensors); isPlain(tensors) && max(size, v.Size()) <= h.maxMemory/2 {
			if built, err = inMemory(ctx, h.label(file), content, &s.pool); err == nil {
				s.cold = size + int64(len(tensors))*tensorAlign
			}
		} else if r, ok := h.origin.(*Repository); ok && !r.remote && !patched && len(rt.links) == 0 {
			if err = rt.start.Verify(); err == nil && rt.start.Retain() {
				built = rt.start
			}
		} else {
			built, err = inTempFile(ctx, content, h.tempDir)
		}
		if err != nil {
			return err
		}
		if h.count(rt, patched); patched {
			h.history.add(file, rt.links)
		}
		return nil
	})
	return built, err
}

// warm prepares the memory for the second version. Later ones reuse that of earlier ones.
func (h *holder) warm(ctx context.Context) {
	for _, s := range h.slots {
		if s.cold > 0 && !s.warmed {
			s.pool.warm(ctx, s.cold)
			s.warmed = true
		}
	}
}
