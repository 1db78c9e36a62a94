package repo

import (
	"fmt"
	"math"
	"slices"

	"github.com/tensorbop/tensorbop/internal/partition"
	"github.com/tensorbop/tensorbop/internal/vm"
	"github.com/tensorbop/tensorbop/tensor/store"
)

// An Option configures publishing, fetching or following. A function ignores the options
// that its documentation does not list.
type Option func(*config)

type config struct {
	base       *store.File
	partitions []int
	tempDir    string
	maxMemory  int64
	warn       func(string)
}

func newConfig(opts []Option) *config {
	c := &config{maxMemory: int64(min(vm.Memory()/2, math.MaxInt/2))}
	if c.maxMemory == 0 { // the system does not tell
		c.maxMemory = math.MaxInt / 2
	}
	for _, opt := range opts {
		opt(c)
	}
	return c
}

// WithBase offers a version that the caller has at hand, so that only the difference
// travels. It may be in any format, or be a folder of partitions. A base that the other
// side does not know is ignored. The file must stay open while it is in use.
func WithBase(f *store.File) Option { return func(c *config) { c.base = f } }

// WithPartitions takes only these partitions of a table. A version that lacks one is an error.
func WithPartitions(indexes ...int) Option {
	return func(c *config) { c.partitions = slices.Clone(indexes) }
}

// WithTempDir names the folder for patches, and for versions that are not held in memory.
// The default is the system's temporary folder. The files there have no names while they
// are in use, so a process that dies does not fill the folder.
func WithTempDir(dir string) Option { return func(c *config) { c.tempDir = dir } }

// WithMaxMemory limits the memory in which a [Follower] holds a model: one copy that is
// current, and one in which to build the next version. A larger model is held in temporary
// files, as tables always are, and takes longer to swap. The default is half of the
// process's memory; 0 means no limit.
func WithMaxMemory(bytes int64) Option {
	return func(c *config) {
		if c.maxMemory = bytes; bytes <= 0 || bytes > math.MaxInt {
			c.maxMemory = math.MaxInt
		}
	}
}

// WithWarnings tells warn when a damaged patch, snapshot or base has been worked around.
func WithWarnings(warn func(text string)) Option { return func(c *config) { c.warn = warn } }

func (c *config) warnf(format string, args ...any) {
	if c.warn != nil {
		c.warn(fmt.Sprintf(format, args...))
	}
}

// bases returns the files of WithBase by their names in a version.
func (c *config) bases() map[string]*store.File {
	bases := map[string]*store.File{}
	for _, f := range split(c.base) {
		bases[nameOf(f)] = f
	}
	return bases
}

// choose returns v with only the files that are to be taken.
func (c *config) choose(v Version) (Version, error) {
	if len(c.partitions) == 0 {
		return v, nil
	}
	missing := map[int]bool{}
	for _, index := range c.partitions {
		missing[index] = true
	}
	var chosen []File
	for _, f := range v.Files {
		if index, _, ok := partition.ParseFileName(f.Name); ok && missing[index] {
			delete(missing, index)
			chosen = append(chosen, f)
		}
	}
	for _, index := range c.partitions {
		if missing[index] {
			return v, fmt.Errorf("repo: version %d has no partition %d", v.Number, index)
		}
	}
	v.Files = chosen
	return v, nil
}
