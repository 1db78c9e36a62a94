package store

import (
	"errors"
	"fmt"
	"math"

	"github.com/tensorbop/tensorbop/internal/folder"
	"github.com/tensorbop/tensorbop/internal/readplan"
	"github.com/tensorbop/tensorbop/mmap"
	"github.com/tensorbop/tensorbop/tensor"
	"github.com/tensorbop/tensorbop/tensor/store/internal/format"
)

// A task is a kind of call that takes options, or a set of them.
type task uint8

const (
	opening task = 1 << iota
	scanning
	writing
	converting
	tabling
)

var taskNames = map[task]string{
	opening:    "opening a file",
	scanning:   "a Scanner",
	writing:    "writing a new file",
	converting: "Convert",
	tabling:    "CreateTable",
}

const defaultAlign = 64

type config struct {
	seamOptions
	task task
	err  error // of the first option that is refused

	dir   folder.Folder // of the remote file being opened
	whole bool          // the first part of a split model stands for all

	read      format.Options
	transfers *readplan.Limits
	mapping   []mmap.Option
	advice    mmap.Advice
	checks    Checks
	alone     bool // the file has no path, beside which others could be opened
	siblings  []string
	held      []int // the partitions to open; nil means all
	warn      func(string)
	maxRecord int64

	metadata map[string]string
	align    int
	alignSet bool
	maxShard int64 // 0 unless it is set

	partitions int
	lastRepeat bool

	dtype    tensor.DType
	filter   func(name string) bool
	keyFile  string
	keyKind  KeyKind
	keyPlace func(row int64) string // where a key is in keyFile, once that is read
	padded   bool
	progress func(done, total int64)
}

func newConfig(t task, opts []Option) (*config, error) {
	c := &config{
		task:      t,
		read:      format.Options{MaxHeader: 100 << 20, MaxTensors: 1 << 20, MaxDecoded: 16 << 30},
		transfers: readplan.NewLimits(),
		maxRecord: 256 << 20,
		align:     defaultAlign,
	}
	for _, opt := range opts {
		opt(c)
	}
	if c.padded && c.keyFile == "" {
		c.refuse("WithPaddedRows needs WithKeyFile: %w", errors.ErrUnsupported)
	}
	return c, c.err
}

// only returns an option that is an error outside the given tasks.
func only(tasks task, name string, set func(*config)) Option {
	return func(c *config) {
		if c.task&tasks == 0 {
			c.refuse("%s does not apply to %s: %w", name, taskNames[c.task], errors.ErrUnsupported)
			return
		}
		set(c)
	}
}

func (c *config) refuse(text string, args ...any) {
	if c.err == nil {
		c.err = fmt.Errorf("store: "+text, args...)
	}
}

// limit returns the bound that an option's value stands for.
func (c *config) limit(name string, value int64) int64 {
	if value < 0 {
		c.refuse("%s(%d): a limit cannot be negative", name, value)
	}
	if value == 0 {
		return math.MaxInt64
	}
	return value
}

func (c *config) warnf(file, text string, args ...any) {
	if c.warn != nil {
		c.warn(file + ": " + fmt.Sprintf(text, args...))
	}
}
