package store

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"path/filepath"
	"slices"
	"strings"

	"github.com/tensorbop/tensorbop/internal/source"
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
	whole := model{f.name, shardPaths(f.name, placements), f.name}
	f.model = func() model { return whole }
	f.expect(len(placements))
	var shards []*shard
	byName := map[string]*shard{}
	for _, p := range placements {
		s := byName[p.Shard]
		if s == nil {
			if s, err = f.openShard(p.Shard, c); err != nil {
				return fmt.Errorf("shard %q: %w", p.Shard, err)
			}
			shards, byName[p.Shard] = append(shards, s), s
		}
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

// openShard opens a shard and merges its metadata, where the first value stands.
func (f *File) openShard(name string, c *config) (*shard, error) {
	in, err := c.openSource(filepath.Join(filepath.Dir(f.name), name))
	if err != nil {
		return nil, err
	}
	f.sources = append(f.sources, in)
	head, err := in.Head(magicSize)
	if err == nil && !safetensors.Detect(head) {
		err = cmp.Or(foreignFormat(head), errors.New("not a safetensors file"))
	}
	if err != nil {
		return nil, format.Malformed(err)
	}
	contents, err := safetensors.Read(in, c.read)
	if err != nil {
		return nil, format.Malformed(err)
	}
	for key, value := range contents.Metadata {
		if _, taken := f.metadata[key]; !taken {
			f.metadata[key] = value
		}
	}
	s := &shard{name, in, map[string]format.Extent{}}
	for _, t := range contents.Tensors {
		s.unused[t.Name] = t
	}
	return s, nil
}
