package store

import (
	"errors"
	"fmt"
	"maps"
	"path/filepath"
	"slices"
	"strings"

	"github.com/tensorbop/tensorbop/mmap"
	"github.com/tensorbop/tensorbop/tensor"
	"github.com/tensorbop/tensorbop/tensor/store/internal/format"
	"github.com/tensorbop/tensorbop/tensor/store/internal/safetensors"
)

// shard is one file of a sharded model.
type shard struct {
	name    string
	mapping *mmap.Mapping
	unused  map[string]tensor.Tensor
}

// parseShards opens the shards that an index names. The index decides which
// tensors exist and where each comes from.
func (f *File) parseShards(index []byte, c *config) error {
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
		if _, err := f.add(t, s.mapping); err != nil {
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

// openShard maps a shard and merges its metadata, where the first value stands.
func (f *File) openShard(name string, c *config) (*shard, error) {
	m, err := mmap.Open(filepath.Join(filepath.Dir(f.name), name), c.mapping...)
	if err != nil {
		return nil, err
	}
	f.mappings = append(f.mappings, m)
	if err := foreignFormat(m.Bytes()); err != nil {
		return nil, format.Malformed(err)
	}
	if !safetensors.Detect(m.Bytes()) {
		return nil, format.Malformed(errors.New("not a safetensors file"))
	}
	contents, err := safetensors.Read(m.Bytes(), c.read)
	if err != nil {
		return nil, format.Malformed(err)
	}
	for key, value := range contents.Metadata {
		if _, taken := f.metadata[key]; !taken {
			f.metadata[key] = value
		}
	}
	s := &shard{name, m, map[string]tensor.Tensor{}}
	for _, t := range contents.Tensors {
		s.unused[t.Name] = t
	}
	return s, nil
}
