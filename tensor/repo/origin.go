package repo

import (
	"context"
	"errors"
	"fmt"
	"io"
	"iter"
	"slices"
	"time"

	"github.com/tensorbop/tensorbop/internal/backoff"
	"github.com/tensorbop/tensorbop/internal/folder"
	"github.com/tensorbop/tensorbop/internal/source"
	"github.com/tensorbop/tensorbop/internal/storeseam"
	"github.com/tensorbop/tensorbop/tensor/repo/internal/document"
	"github.com/tensorbop/tensorbop/tensor/store"
)

const (
	folderPollInterval = 100 * time.Millisecond
	// pollTimeout ends a poll that hangs.
	pollTimeout = 30 * time.Second
)

var bucketPollInterval = 2 * time.Second // tests shorten it

// Watch implements [Origin]. It reads the pointer ten times a second in a folder, and every
// two seconds in a bucket.
func (r *Repository) Watch(ctx context.Context) iter.Seq2[Version, error] {
	interval := folderPollInterval
	if r.remote {
		interval = bucketPollInterval
	}
	return func(yield func(Version, error) bool) {
		var last *document.Manifest
		for failures := 0; ; {
			poll, cancel := context.WithTimeout(ctx, pollTimeout)
			m, err := r.find(poll, 0)
			cancel()
			switch {
			case ctx.Err() != nil:
				return
			case err != nil:
				if failures++; !yield(Version{}, err) {
					return
				}
			case m != last && (last == nil || !versionOf(m).same(versionOf(last))):
				if failures = 0; !yield(versionOf(m), nil) {
					return
				}
			}
			if last = m; !backoff.Sleep(ctx, nil, backoff.Delay(1+failures, interval, max(interval, time.Second))) {
				return
			}
		}
	}
}

// Patches implements [Origin].
func (r *Repository) Patches(ctx context.Context, v Version, file File, base store.Digest) iter.Seq2[io.Reader, error] {
	return func(yield func(io.Reader, error) bool) {
		chain, err := r.chain(ctx, v, file, document.Digest(base))
		for i := 0; err == nil && i < len(chain); i++ {
			var in *source.Reader
			if in, err = r.openPatch(ctx, chain[i]); err == nil {
				more := yield(objectReader{io.NewSectionReader(in, 0, in.Size), in}, nil)
				if err = in.Close(); !more {
					return
				}
			}
		}
		if err != nil {
			yield(nil, err)
		}
	}
}

// An objectReader is copied in large ranges, since each read of a bucket is a request.
type objectReader struct {
	*io.SectionReader
	in *source.Reader
}

func (o objectReader) WriteTo(w io.Writer) (int64, error) {
	at, _ := o.Seek(0, io.SeekCurrent)
	buffer := make([]byte, max(min(o.in.Size-at, 32<<20), 1))
	return io.CopyBuffer(struct{ io.Writer }{w}, o.SectionReader, buffer)
}

// entry returns the manifest of v, and its entry for one file.
func (r *Repository) entry(ctx context.Context, v Version, file File) (*document.Manifest, *document.File, error) {
	r.mu.Lock()
	m := r.manifests[r.pointer.Find(v.Number)]
	r.mu.Unlock()
	if entry := m.File(file.Name); entry != nil && store.Digest(entry.Digest) == file.Digest {
		return m, entry, nil
	}
	m, err := r.find(ctx, v.Number)
	if err != nil {
		return nil, nil, err
	}
	if entry := m.File(file.Name); entry != nil && store.Digest(entry.Digest) == file.Digest {
		return m, entry, nil
	}
	return nil, nil, fmt.Errorf("%s: %w: version %d has no file %s with the digest %s", r.name, ErrNoVersion, v.Number, file.Name, file.Digest)
}

// chain returns the patches from base to a file, unless reading the file afresh is less.
func (r *Repository) chain(ctx context.Context, v Version, file File, base document.Digest) (chain []document.Patch, err error) {
	m, entry, err := r.entry(ctx, v, file)
	if err != nil {
		return nil, err
	}
	unknown := fmt.Errorf("%s: %w", r.name, ErrUnknownBase)
	if base == (document.Digest{}) {
		return nil, unknown
	}
	at, budget := entry.Digest, entry.Snapshot.Size+document.SizeOf(entry.Replay())
	for entry != nil {
		for _, p := range slices.Backward(entry.Patches) {
			if at != base && p.Result == at {
				chain, at, budget = append(chain, p), p.Base, budget-p.Size
			}
		}
		if budget < 0 || len(chain) > maxChain {
			break
		}
		if at == base {
			slices.Reverse(chain)
			return chain, nil
		}
		r.mu.Lock()
		parent := r.pointer.Find(m.Parent)
		r.mu.Unlock()
		if parent == "" {
			break
		}
		if m, err = r.readManifest(ctx, parent); err != nil {
			return nil, err
		}
		entry = m.File(file.Name)
	}
	return nil, unknown
}

func (r *Repository) openPatch(ctx context.Context, p document.Patch) (*source.Reader, error) {
	s, err := r.folder.Open(ctx, string(p.Object))
	if err != nil {
		return nil, err
	}
	if size := s.Size(); size != p.Size {
		return nil, errors.Join(r.errSize(p.Object, size, p.Size), s.Close())
	}
	return source.NewReader(ctx, s)
}

func (r *Repository) errSize(object document.Name, size, want int64) error {
	return r.damaged(object, fmt.Errorf("it has %d bytes, and its manifest says %d", size, want))
}

// openSnapshot returns a reference to a snapshot, and its size.
func (r *Repository) openSnapshot(ctx context.Context, object document.Name) (f *store.File, size int64, err error) {
	first := true
	open := func(ctx context.Context, _ string) (source.Source, error) {
		if !first { // the object is the index of a sharded model, and names other files
			return nil, r.damaged(object, errors.New("it is not a .tbop file"))
		}
		s, err := r.folder.Open(ctx, string(object))
		if first = false; err == nil {
			size = s.Size()
		}
		return s, err
	}
	f, err = asReference(store.Open(folder.Redact(r.folder.Location(string(object))), storeseam.WithOpener[store.Option](ctx, open)))
	return f, size, err
}

// replay makes rt the route to a file from its snapshot.
func (r *Repository) replay(ctx context.Context, entry *document.File, rt *route, tempDir string) error {
	s := entry.Snapshot
	f, size, err := r.openSnapshot(ctx, s.Object)
	if err != nil {
		return err
	}
	switch rt.start = f; {
	case size != s.Size:
		return r.errSize(s.Object, size, s.Size)
	case f.Format() != store.Tbop || digestOf(f) != store.Digest(s.Digest):
		return r.damaged(s.Object, errors.New("it does not have the digest that its manifest gives"))
	}
	for _, p := range entry.Replay() {
		in, err := r.openPatch(ctx, p)
		if err != nil {
			return err
		}
		if r.remote { // a patch is read twice
			err = errors.Join(rt.receive(ctx, objectReader{io.NewSectionReader(in, 0, in.Size), in}, tempDir), in.Close())
		} else {
			err = rt.add(ctx, in, in.Size)
		}
		if err != nil {
			return fmt.Errorf("%s: %s: %w", r.name, p.Object, err)
		}
	}
	return rt.check(store.Digest(s.Digest), store.Digest(entry.Digest))
}
