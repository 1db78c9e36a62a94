package catalog

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/zeebo/xxh3"

	"github.com/tensorbop/tensorbop/internal/vm"
	"github.com/tensorbop/tensorbop/mmap"
	"github.com/tensorbop/tensorbop/tensor/store"
)

const localPrefix = "local-"

// IsLocal reports whether version is some catalogue's LocalVersion.
func IsLocal(version string) bool { return strings.HasPrefix(version, localPrefix) }

// A versionJob outlives the call that started it, so that a caller who gives up
// and comes back does not start from nothing.
type versionJob struct {
	done    chan struct{}
	version string
	err     error
}

// Version implements [Catalog]. The first call computes it.
func (s *Set) Version(ctx context.Context) (string, error) {
	s.mu.Lock()
	if s.version == nil {
		s.version = &versionJob{done: make(chan struct{})}
		s.Retain()
		go s.run(context.Background(), s.version)
	}
	job := s.version
	s.mu.Unlock()
	select {
	case <-job.done:
		return job.version, job.err
	case <-ctx.Done():
		return "", ctx.Err()
	}
}

func (s *Set) run(ctx context.Context, job *versionJob) {
	defer close(job.done)
	defer s.Release()
	job.err = mmap.Guard(func() (err error) {
		job.version, err = s.computeVersion(ctx)
		return err
	})
	if job.err != nil {
		s.mu.Lock()
		s.version = nil // a disk may recover
		s.mu.Unlock()
	}
}

// computeVersion gives a lone part's own version, and otherwise one that does not
// depend on the order of the parts.
func (s *Set) computeVersion(ctx context.Context) (string, error) {
	var parts []string
	for _, f := range s.parts.Files {
		digest, err := f.Digest()
		if err != nil {
			return "", err
		}
		parts = append(parts, digest.String())
	}
	for _, other := range s.parts.Others {
		version, err := other.Version(ctx)
		if err != nil {
			return "", err
		}
		parts = append(parts, version)
	}
	if len(parts) == 1 && len(s.parts.Memory.Tensors) == 0 && len(s.parts.Memory.Metadata) == 0 {
		return parts[0], nil
	}
	for _, t := range s.parts.Memory.Tensors {
		var hash xxh3.Hasher
		for piece := range vm.Pieces(t.Data) {
			_, _ = hash.Write(piece) // never fails
		}
		parts = append(parts, fmt.Sprintf("%q %s %d %x", t.Name, t.DType, []int64(t.Shape), hash.Sum128().Bytes()))
	}
	slices.Sort(parts)
	for _, key := range slices.Sorted(maps.Keys(s.Metadata)) {
		parts = append(parts, fmt.Sprintf("%q=%q", key, s.Metadata[key]))
	}
	return store.Digest(xxh3.HashString128(strings.Join(parts, "\n")).Bytes()).String(), nil
}
