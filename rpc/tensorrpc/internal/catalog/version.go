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

// A digestJob outlives the call that started it, so that a caller who gives up
// and comes back does not start from nothing.
type digestJob struct {
	done    chan struct{}
	version string
	err     error
}

// Version returns a digest of the content, which the first call computes.
func (c *Catalog) Version(ctx context.Context) (string, error) {
	c.mu.Lock()
	if c.digest == nil {
		c.digest = &digestJob{done: make(chan struct{})}
		c.Retain()
		go c.run(c.digest)
	}
	job := c.digest
	c.mu.Unlock()
	select {
	case <-job.done:
		return job.version, job.err
	case <-ctx.Done():
		return "", ctx.Err()
	}
}

func (c *Catalog) run(job *digestJob) {
	defer close(job.done)
	defer c.Release()
	job.err = mmap.Guard(func() (err error) {
		job.version, err = c.computeVersion()
		return err
	})
	if job.err != nil {
		c.mu.Lock()
		c.digest = nil // a disk may recover
		c.mu.Unlock()
	}
}

// computeVersion gives a lone file's own digest, and otherwise one that does not
// depend on the order of the parts.
func (c *Catalog) computeVersion() (string, error) {
	var parts []string
	for _, f := range c.files {
		digest, err := f.Digest()
		if err != nil {
			return "", err
		}
		parts = append(parts, digest.String())
	}
	if len(parts) == 1 && len(c.memory.Tensors) == 0 && len(c.memory.Metadata) == 0 {
		return parts[0], nil
	}
	for _, t := range c.memory.Tensors {
		var hash xxh3.Hasher
		for piece := range vm.Pieces(t.Data) {
			_, _ = hash.Write(piece) // never fails
		}
		parts = append(parts, fmt.Sprintf("%q %s %d %x", t.Name, t.DType, []int64(t.Shape), hash.Sum128().Bytes()))
	}
	slices.Sort(parts)
	for _, key := range slices.Sorted(maps.Keys(c.Metadata)) {
		parts = append(parts, fmt.Sprintf("%q=%q", key, c.Metadata[key]))
	}
	return store.Digest(xxh3.HashString128(strings.Join(parts, "\n")).Bytes()).String(), nil
}
