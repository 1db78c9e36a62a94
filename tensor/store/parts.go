package store

import (
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"github.com/tensorbop/tensorbop/mmap"
	"github.com/tensorbop/tensorbop/tensor/store/internal/format"
	"github.com/tensorbop/tensorbop/tensor/store/internal/safetensors"
)

const (
	usualIndex = "model.safetensors.index.json"
	// maxParts is what the five digits in the name of a part can count.
	maxParts = 99_999
	maxLinks = 8
)

// numberedName splits a name such as model-00001-of-00002.gguf.
var numberedName = regexp.MustCompile(`^(.*?)(\d+)([-_]of[-_](\d+)\D*)$`)

// A model is the set of files over which one model's tensors are spread.
type model struct {
	index  string // empty if there is none
	shards []string
	opened string // the one of those paths that was opened
}

// Parts returns the paths of all the files of the sharded safetensors model or
// split GGUF model that the file belongs to, its own included, with the index
// first if there is one. Some of them may not exist. Parts returns nil for a file
// that stands alone, and for one from [FromFile].
func (f *File) Parts() []string {
	if f.model == nil {
		return nil
	}
	m := f.model()
	if m.index == "" {
		return slices.Clone(m.shards)
	}
	return append([]string{m.index}, m.shards...)
}

// findModel looks in the file's folder for the model that the file is a part of.
func (f *File) findModel(o format.Options) model {
	// The path may be a link to a part, which in Hugging Face's cache is a link itself.
	path := filepath.Clean(f.name)
	for range maxLinks {
		for _, index := range indexCandidates(path) {
			if shards := shardsOf(index, o); slices.Contains(shards, path) {
				return model{index, shards, path}
			}
		}
		if shards := numberedSiblings(path); shards != nil {
			return model{"", shards, path}
		}
		target, err := os.Readlink(path)
		if err != nil {
			break
		}
		if !filepath.IsAbs(target) {
			target = filepath.Join(filepath.Dir(path), target)
		}
		path = target
	}
	return model{}
}

// splitCount returns the number of files in a split GGUF model, or 0.
func (f *File) splitCount() int {
	if f.format != GGUF {
		return 0
	}
	count, _ := strconv.Atoi(f.metadata[splitCountKey])
	return count
}

// indexCandidates returns the paths at which a shard's index may lie. It lists the
// folder only for a numbered name, so that other files open quickly in a large one.
func indexCandidates(path string) (paths []string) {
	dir := filepath.Dir(path)
	if numberedSiblings(path) == nil {
		return []string{filepath.Join(dir, usualIndex)}
	}
	entries, _ := os.ReadDir(dir)
	for _, e := range entries {
		if name := e.Name(); strings.Contains(name, ".index.") && strings.HasSuffix(name, ".json") {
			paths = append(paths, filepath.Join(dir, name))
		}
	}
	return paths
}

// shardsOf returns the paths that an index names, or nil if it cannot be read.
func shardsOf(index string, o format.Options) (paths []string) {
	if info, err := os.Stat(index); err != nil || !info.Mode().IsRegular() {
		return nil
	}
	in, err := readerOf(mmap.Open(index))
	if err != nil {
		return nil
	}
	defer in.Close()
	_ = mmap.Guard(func() error {
		placements, err := safetensors.ReadIndex(in, o)
		paths = shardPaths(index, placements)
		return err
	})
	return paths
}

func shardPaths(index string, placements []safetensors.Placement) (paths []string) {
	seen := map[string]bool{}
	for _, p := range placements {
		if !seen[p.Shard] {
			seen[p.Shard], paths = true, append(paths, filepath.Join(filepath.Dir(index), p.Shard))
		}
	}
	slices.Sort(paths)
	return paths
}

// numberedSiblings returns every path of the series that a numbered name is in.
func numberedSiblings(path string) (paths []string) {
	dir, name := filepath.Split(path)
	if !strings.Contains(name, "of") {
		return nil
	}
	match := numberedName.FindStringSubmatch(name)
	if match == nil {
		return nil
	}
	number, _ := strconv.Atoi(match[2])
	count, _ := strconv.Atoi(match[4])
	if number < 1 || number > count || count < 2 || count > maxParts {
		return nil
	}
	width := 1
	if match[2][0] == '0' || match[4][0] == '0' {
		width = len(match[2])
	}
	for n := range count {
		paths = append(paths, filepath.Join(dir, fmt.Sprintf("%s%0*d%s", match[1], width, n+1, match[3])))
	}
	return paths
}

// warnIfPart warns of a file that holds only some of its model's tensors, unless
// the caller opens the other files too.
func (f *File) warnIfPart(c *config) {
	if c.warn == nil {
		return
	}
	var m model
	if f.model != nil {
		m = f.model()
	}
	const rest = "and the others hold the rest of its tensors"
	switch count := len(m.shards); {
	case m.index == f.name, count > 0 && coveredBy(m.shards, append(slices.Clip(c.siblings), m.opened)):
	case m.index != "":
		c.warnf(f.name, "this is one of the %d files of a sharded model, %s: open %s for the whole model", count, rest, m.index)
	case count > 0 && f.format == GGUF:
		c.warnf(f.name, "this is one of the %d files of a split model, %s: they are %s to %s", count, rest, m.shards[0], filepath.Base(m.shards[count-1]))
	case count > 0:
		c.warnf(f.name, "by its name this is one of the %d files of a sharded model, %s: no index beside it, such as %s, lists it", count, rest, usualIndex)
	case f.splitCount() > 1 && (c.dir == nil || len(c.siblings) < f.splitCount()):
		c.warnf(f.name, "this is one of the %d files of a split model, %s", f.splitCount(), rest)
	}
}

// coveredBy reports whether every path of want is among have.
func coveredBy(want, have []string) bool {
	absolute := func(path string) string {
		if abs, err := filepath.Abs(path); err == nil {
			return abs
		}
		return path
	}
	known := make(map[string]bool, len(have))
	for _, path := range have {
		known[absolute(path)] = true
	}
	return !slices.ContainsFunc(want, func(path string) bool { return !known[absolute(path)] })
}
