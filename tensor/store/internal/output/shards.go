package output

import (
	"context"
	"errors"
	"fmt"
	"regexp"
	"slices"

	"github.com/tensorbop/tensorbop/internal/folder"
)

// A Shard is one file of a model's folder.
type Shard struct {
	Name string
	Size int64
}

// ShardNames returns the names that transformers gives count shards. A bucket cannot
// rename, so where its present model has those names, the new shards get others: both
// models are then whole until the index is replaced.
func ShardNames(location string, count int, o Options) ([]string, error) {
	if count == 1 {
		return []string{folder.UsualModel}, nil
	}
	names := numbered("model", count)
	if !folder.IsRemote(location) {
		return names, nil
	}
	taken, err := inUse(location, names[0], o)
	if taken {
		names = numbered("model-next", count)
	}
	return names, err
}

func numbered(stem string, count int) (names []string) {
	for i := range count {
		names = append(names, fmt.Sprintf("%s-%05d-of-%05d.safetensors", stem, i+1, count))
	}
	return names
}

// modelFile matches the names that a new model replaces. Other files stay.
var modelFile = regexp.MustCompile(`^model((-next)?-\d{5}-of-\d{5}\.safetensors|\.safetensors|\.safetensors\.index\.json)$`)

// Replaces reports whether writing a model to a folder removes its file of this name.
func Replaces(name string) bool { return modelFile.MatchString(name) }

// CreateShards starts a model in a folder. The last shard is the one that opens the
// model: its index, if it has one. At no time does the folder offer shards of both the
// new model and the one that it replaces.
func CreateShards(location string, shards []Shard, o Options) (*Output, error) {
	set := &shardSet{}
	for _, s := range shards {
		set.names, set.ends = append(set.names, s.Name), append(set.ends, set.start(len(set.ends))+s.Size)
	}
	if folder.IsRemote(location) {
		sink, err := createRemoteShards(location, set, o)
		return &Output{Sink: sink, Streamed: o.InOrder}, err
	}
	sink, err := createLocalShards(location, set, o)
	return &Output{Sink: sink}, err
}

type shardSet struct {
	names []string
	ends  []int64
	files []Sink
}

func (s *shardSet) start(i int) int64 {
	if i == 0 {
		return 0
	}
	return s.ends[i-1]
}

func (s *shardSet) find(offset int64) int {
	i, _ := slices.BinarySearch(s.ends, offset+1)
	return i
}

// WriteAt takes bytes that lie within one shard.
func (s *shardSet) WriteAt(p []byte, offset int64) (int, error) {
	if len(p) == 0 {
		return 0, nil
	}
	i := s.find(offset)
	return s.files[i].WriteAt(p, offset-s.start(i))
}

func (s *shardSet) Abort() (err error) {
	for _, f := range s.files {
		err = errors.Join(err, f.Abort())
	}
	return err
}

// oldFiles lists the files of the model in a folder, with those that open it first.
func oldFiles(ctx context.Context, dir folder.Folder) (names []string, err error) {
	for e, err := range dir.List(ctx, "") {
		if err != nil {
			return nil, err
		}
		if !e.Dir && Replaces(e.Name) {
			names = append(names, e.Name)
		}
	}
	slices.Sort(names)
	slices.Reverse(names)
	return names, nil
}
