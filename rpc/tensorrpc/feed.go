package tensorrpc

import (
	"context"
	"fmt"
	"iter"
	"sync"
	"sync/atomic"

	"github.com/tensorbop/tensorbop/internal/catalog"
	"github.com/tensorbop/tensorbop/internal/partition"
	"github.com/tensorbop/tensorbop/rpc"
	"github.com/tensorbop/tensorbop/tensor/patch"
	"github.com/tensorbop/tensorbop/tensor/repo"
	"github.com/tensorbop/tensorbop/tensor/store"
)

// Follow serves each version that f reaches, in place of all earlier files, and yields it
// once it is live. It runs for as long as the caller's loop does, and yields errors as
// [repo.Follower.Versions] does; the last version stays served throughout, and afterwards.
// A call sees one version from its start to its end.
//
// If the catalogue is empty, calls and [Service.Ready] fail with [rpc.Unavailable] from the
// start of the loop until the first version. The service passes f's patches on to its own
// followers. [Service.Reload] does nothing while a followed version is served.
func (s *Service) Follow(ctx context.Context, f *repo.Follower) iter.Seq2[repo.Version, error] {
	return func(yield func(repo.Version, error) bool) {
		s.swap.Lock()
		s.feed.waiting.Store(s.current != nil && len(s.current.Entries) == 0 && len(s.files) == 0)
		s.swap.Unlock()
		for c, err := range f.Versions(ctx) {
			var v repo.Version
			if err == nil {
				v, err = c.Version, s.serveCheckout(c, f)
			}
			if !yield(v, err) {
				return
			}
		}
	}
}

func (s *Service) serveCheckout(c *repo.Checkout, f *repo.Follower) error {
	s.swap.Lock()
	defer s.swap.Unlock()
	s.feed.next = &offer{follower: f, version: c.Version, files: c.Files}
	defer func() { s.feed.next = nil }()
	return s.publish(c.Files, s.memory)
}

var errWaiting = rpc.Errorf(rpc.Unavailable, "the server is waiting for its first version")

// A feed tells the calls of Watch and Patch what is being served.
type feed struct {
	waiting atomic.Bool // for a follower's first version
	next    *offer      // of the catalogue that is being swapped in, if it is a follower's; under Service.swap

	mu      sync.Mutex
	current *offer
	changed chan struct{} // closed when current is replaced; nil while nobody waits
}

// An offer is a catalogue as followers see it: a version of one or more files.
type offer struct {
	set      *catalog.Set
	follower *repo.Follower // nil unless the catalogue is a followed version
	files    []*store.File
	memory   catalog.Memory

	describing sync.Mutex
	version    repo.Version    // complete once sources is set
	sources    []*patch.Source // for each of version.Files
}

// replace is called as a catalogue is swapped in, before the old one is released. The set is
// nil when the service closes.
func (f *feed) replace(set *catalog.Set, files []*store.File, memory catalog.Memory) {
	o := f.next
	if o == nil {
		o = &offer{files: files, memory: memory}
	}
	if o.set = set; set == nil {
		o = nil
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	f.waiting.Store(false)
	if f.current = o; f.changed != nil {
		close(f.changed)
		f.changed = nil
	}
}

// acquire returns the current offer, whose set the caller releases, and a channel that is
// closed when that is replaced. The offer is nil if nothing has been loaded, or the service
// is closed.
func (f *feed) acquire() (*offer, <-chan struct{}) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.changed == nil {
		f.changed = make(chan struct{})
	}
	if f.current != nil {
		f.current.set.Retain()
	}
	return f.current, f.changed
}

// following reports whether the catalogue is a followed version.
func (f *feed) following() bool {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.waiting.Load() || f.current != nil && f.current.follower != nil
}

// describe completes the offer. Unless its files store their digests, the first call reads them.
func (o *offer) describe(ctx context.Context) error {
	o.describing.Lock()
	defer o.describing.Unlock()
	if o.sources != nil {
		return nil
	}
	var sources []*patch.Source
	for _, f := range o.files {
		for _, part := range partitionsOf(f) {
			sources = append(sources, patch.File(part))
		}
	}
	if len(o.memory.Tensors) > 0 || len(o.memory.Metadata) > 0 {
		sources = append(sources, patch.Memory(o.memory.Tensors, o.memory.Metadata))
	}
	if o.follower == nil {
		var err error
		if o.version, err = versionOf(ctx, o.set, sources); err != nil {
			return err
		}
	}
	o.sources = sources
	return nil
}

func partitionsOf(f *store.File) []*store.File {
	if partitions := f.Partitions(); partitions != nil {
		return partitions
	}
	return []*store.File{f}
}

// versionOf describes a catalogue that comes from no repository.
func versionOf(ctx context.Context, set *catalog.Set, sources []*patch.Source) (v repo.Version, err error) {
	version, err := set.Version(ctx)
	if err == nil {
		v.Digest, err = parseDigest(version)
	}
	for i, s := range sources {
		f := repo.File{Name: "model.tbop"}
		if label, _ := partition.ParseLabel(s.Metadata()); label.Count > 0 {
			f.Name = partition.FileName(label.Index, label.Count)
		} else if i > 0 {
			f.Name = fmt.Sprintf("model-%d.tbop", i)
		}
		for _, t := range s.Tensors() {
			f.Size += t.Size()
		}
		if err == nil {
			f.Digest, err = s.Digest(ctx)
		}
		v.Files = append(v.Files, f)
	}
	return v, err
}
