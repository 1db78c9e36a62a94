package store

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"os"
	"slices"
	"strings"

	"github.com/tensorbop/tensorbop/internal/source"
	"github.com/tensorbop/tensorbop/mmap"
	"github.com/tensorbop/tensorbop/tensor/store/internal/format"
	"github.com/tensorbop/tensorbop/tensor/store/internal/safetensors"
)

// shard is one file of a sharded model.
type shard struct {
	name   string
	in     *source.Reader
	unused map[string]format.Extent
}

// parseShards opens the shards that an index names. The index decides which
// tensors exist and where each comes from.
func (f *File) parseShards(index *source.Reader, c *config) error {
	f.format, f.metadata = Safetensors, map[string]string{}
	placements, err := safetensors.ReadIndex(index, c.read)
	if err != nil {
		return format.Malformed(err)
	}
	var names []string
	byName := map[string]*shard{}
	for _, p := range placements {
		if byName[p.Shard] == nil {
			names, byName[p.Shard] = append(names, p.Shard), &shard{name: p.Shard, unused: map[string]format.Extent{}}
		}
	}
	whole := model{f.name, c.pathsBeside(f.name, slices.Sorted(slices.Values(names))), f.name}
	f.model = func() model { return whole }
	parts, err := f.openParts("shard", names, c, readShard)
	if err := cmp.Or(stillAt(f.name, index, c), err); err != nil {
		return err
	}
	shards := make([]*shard, len(parts))
	for i, part := range parts {
		shards[i] = byName[names[i]]
		f.takeShard(shards[i], part)
	}
	f.expect(len(placements))
	for _, p := range placements {
		s := byName[p.Shard]
		t, ok := s.unused[p.Tensor]
		if !ok {
			return format.Malformed(fmt.Errorf("shard %q lacks tensor %q, which the index puts there", p.Shard, p.Tensor))
		}
		delete(s.unused, p.Tensor)
		if _, err := f.addExtent(t, s.in); err != nil {
			return format.Malformed(err)
		}
	}
	for _, s := range shards {
		if len(s.unused) > 0 {
			names := slices.Sorted(maps.Keys(s.unused))
			c.warnf(f.name, "shard %q: left out %d of its tensors, which the index does not put there: %s", s.name, len(names), someNames(names))
		}
	}
	return nil
}

// someNames lists the first few names.
func someNames(names []string) string {
	const most = 8
	quoted := make([]string, min(len(names), most))
	for i := range quoted {
		quoted[i] = fmt.Sprintf("%.200q", names[i])
	}
	if len(names) > most {
		quoted = append(quoted, "...")
	}
	return strings.Join(quoted, ", ")
}

// stillAt returns an error if a local index has been replaced while its shards were
// opened, as they may then be of two models.
func stillAt(path string, index *source.Reader, c *config) error {
	if c.dir != nil || index.Mapping == nil || index.Mapping.File() == nil {
		return nil
	}
	opened, err := index.Mapping.File().Stat()
	if err != nil {
		return err
	}
	if current, err := os.Stat(path); err != nil || !os.SameFile(opened, current) {
		return fmt.Errorf("%w: the model was replaced while it was being opened", mmap.ErrChanged)
	}
	return nil
}

func readShard(in *source.Reader, o format.Options) (*format.Contents, error) {
	head, err := in.Head(magicSize)
	if err == nil && !safetensors.Detect(head) {
		err = cmp.Or(foreignFormat(head), errors.New("not a safetensors file"))
	}
	if err != nil {
		return nil, err
	}
	return safetensors.Read(in, o)
}

// takeShard lists a shard's tensors, and merges its metadata, where the first value stands.
func (f *File) takeShard(s *shard, p part) {
	for key, value := range p.Metadata {
		if _, taken := f.metadata[key]; !taken {
			f.metadata[key] = value
		}
	}
	s.in = p.in
	for _, t := range p.Tensors {
		s.unused[t.Name] = t
	}
}
