package mmap

import (
	"math"

	"github.com/tensorbop/tensorbop/internal/vm"
)

// A Mode chooses between mapping a file and reading it into memory.
type Mode uint8

const (
	// ModeAuto maps, but reads what cannot be mapped. On Linux and macOS it also
	// reads a file on a network mount, where page faults are slow, if the file
	// is within the read limit.
	ModeAuto Mode = iota
	// ModeMap maps, or fails.
	ModeMap
	// ModeRead reads the whole file into memory outside the Go heap. Nothing
	// that happens to the file afterwards affects the bytes.
	ModeRead
)

// An Option configures [Open] and [FromFile].
type Option func(*config)

type config struct {
	mode      Mode
	readLimit int64
}

// WithMode chooses between mapping and reading. The default is [ModeAuto].
func WithMode(mode Mode) Option {
	return func(c *config) { c.mode = mode }
}

// WithMaxReadSize bounds the bytes that are read into memory when a file is not
// mapped. The default, 0, is half of the machine's memory (or the container's),
// and 4 GiB where that is not known.
func WithMaxReadSize(bytes int64) Option {
	return func(c *config) { c.readLimit = bytes }
}

func (c config) limit() int64 {
	limit := c.readLimit
	if limit <= 0 {
		limit = int64(vm.Memory() / 2)
	}
	if limit <= 0 {
		limit = 4 << 30
	}
	return min(limit, math.MaxInt/2)
}
