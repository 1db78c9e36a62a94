package store

import (
	"encoding/json"
	"errors"
	"fmt"
	"maps"

	"github.com/tensorbop/tensorbop/internal/folder"
	"github.com/tensorbop/tensorbop/tensor/store/internal/format"
	"github.com/tensorbop/tensorbop/tensor/store/internal/output"
	"github.com/tensorbop/tensorbop/tensor/store/internal/safetensors"
)

const defaultMaxShard = 5_000_000_000

// WithMaxShardSize limits the bytes of tensors in each shard of a folder being written
// or converted to. A larger tensor gets a shard to itself. The default is 5 GB, and 0
// means no limit.
func WithMaxShardSize(bytes int64) Option {
	return only(writing|converting, "WithMaxShardSize", func(c *config) { c.maxShard = c.limit("WithMaxShardSize", bytes) })
}

// An outputHeader is the bytes of an output that are no tensor's.
type outputHeader struct {
	offset int64
	data   []byte
}

func (c *config) outputOptions(kind Format) output.Options {
	return output.Options{Context: c.context(), Settings: c.seam().Settings, InOrder: c.task == converting && kind != Tbop}
}

// createFile starts a .tbop file at a path or a URL.
func (c *config) createFile(path string) (*output.Output, error) {
	return output.Create(path, c.outputOptions(Tbop))
}

// start creates what layOut has planned.
func (w *Writer) start(path string, kind Format, c *config) (err error) {
	options, partial := c.outputOptions(kind), partialFiles{Partial: c.seam().Partial}
	if partial.Partial != nil {
		options.Local = partial.create
	}
	if w.shards != nil {
		w.out, err = output.CreateShards(path, w.shards, options)
	} else {
		w.out, err = output.Create(path, options)
	}
	switch {
	case err != nil:
		return err
	case w.out.Streamed:
		err = w.writeHeaders()
	case partial.files != nil:
		err = partial.takeUp(w)
	}
	if err != nil {
		w.Abort()
	}
	return err
}

// writeHeaders does nothing the second time.
func (w *Writer) writeHeaders() error {
	for ; len(w.headers) > 0; w.headers = w.headers[1:] {
		if _, err := w.out.WriteAt(w.headers[0].data, w.headers[0].offset); err != nil {
			return err
		}
	}
	return nil
}

// layOutShards is layOut for a folder. The shards lie end to end, and then the index.
func (w *Writer) layOutShards(declared []format.Declared, c *config) error {
	// Some releases of transformers refuse a shard that has metadata without this entry.
	metadata := map[string]string{"format": "pt"}
	maps.Copy(metadata, c.metadata)
	groups := groupIntoShards(declared, c.maxShard)
	if len(groups) > maxParts {
		return fmt.Errorf("%w: %d shards are more than %d: raise store.WithMaxShardSize", ErrLimit, len(groups), maxParts)
	}
	names, err := output.ShardNames(w.path, len(groups), c.outputOptions(Safetensors))
	if err != nil {
		return err
	}
	var (
		start, total int64
		weightMap    []byte
		tensors      = w.tensors
	)
	for i, group := range groups {
		head, offsets, err := safetensors.Layout(group, metadata, c.read)
		if err != nil {
			return err
		}
		shard := output.Shard{Name: names[i], Size: int64(len(head))}
		for j, d := range group {
			tensors[j].offset, shard.Size, total = start+offsets[j], shard.Size+d.Size, total+d.Size
			name, _ := json.Marshal(d.Name) // a string always marshals
			weightMap = fmt.Appendf(weightMap, ",\n    %s: %q", name, shard.Name)
		}
		w.shards, w.headers = append(w.shards, shard), append(w.headers, outputHeader{start, head})
		start, tensors = start+shard.Size, tensors[len(group):]
	}
	if w.finish = w.writeHeaders; len(groups) == 1 {
		return nil
	}
	index := fmt.Appendf(nil, "{\n  \"metadata\": {\n    \"total_size\": %d\n  },\n  \"weight_map\": {%s\n  }\n}\n", total, weightMap[1:])
	w.shards, w.headers = append(w.shards, output.Shard{Name: folder.UsualIndex, Size: int64(len(index))}), append(w.headers, outputHeader{start, index})
	return c.read.CheckHeader(uint64(len(index)))
}

// groupIntoShards keeps the tensors' order, and returns at least one group.
func groupIntoShards(tensors []format.Declared, limit int64) (groups [][]format.Declared) {
	if limit == 0 {
		limit = defaultMaxShard
	}
	first, size := 0, int64(0)
	for i, t := range tensors {
		if size > 0 && t.Size > 0 && t.Size > limit-size {
			groups, first, size = append(groups, tensors[first:i]), i, 0
		}
		size += t.Size
	}
	return append(groups, tensors[first:])
}

// checkSharding refuses WithMaxShardSize for a single file.
func checkSharding(path string, c *config) error {
	if c.maxShard != 0 && !folder.NamesFolder(path) {
		return fmt.Errorf("%w: WithMaxShardSize needs a folder to write, whose name ends in a slash", errors.ErrUnsupported)
	}
	return nil
}
