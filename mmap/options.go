package mmap

import (
	"cmp"
	"fmt"
	"math"

	"github.com/tensorbop/tensorbop/internal/vm"
)

// A Mode chooses between mapping a file and reading it into memory.
type Mode uint8

const (
	// ModeAuto maps, but reads what cannot be mapped. On Linux and macOS it also
	// reads a file on a network mount, where page faults are slow, if the file
	// is within [WithMaxReadSize].
	ModeAuto Mode = iota
	// ModeMap maps, or fails. Only a file whose size is 0 is still read.
	ModeMap
	// ModeRead reads the whole file into memory outside the Go heap. Nothing
	// that happens to the file afterwards affects the bytes.
	ModeRead
)

// An Option configures [Open] and [FromFile].
type Option func(*config)

type config struct {
	mode    Mode
	maxRead *int64 // nil for the default
}

// WithMode chooses between mapping and reading. The default is [ModeAuto].
func WithMode(mode Mode) Option {
	return func(c *config) { c.mode = mode }
}

// WithMaxReadSize bounds the bytes that are read into memory when a file is not
// mapped; 0 sets no bound. The default is half of the memory that the machine, or
// the process's control group, has, and 4 GiB where that is not known.
func WithMaxReadSize(bytes int64) Option {
	return func(c *config) { c.maxRead = &bytes }
}

func configure(opts []Option) (c config, err error) {
	for _, opt := range opts {
		opt(&c)
	}
	switch {
	case c.mode > ModeRead:
		return c, fmt.Errorf("mmap.WithMode was given the unknown mode %d", c.mode)
	case c.maxRead != nil && *c.maxRead < 0:
		return c, fmt.Errorf("mmap.WithMaxReadSize was given the negative size %d", *c.maxRead)
	}
	return c, nil
}

// limit asks the system, which a file that is simply mapped need not pay for.
func (c config) limit() int64 {
	const addressable = math.MaxInt / 2
	if c.maxRead != nil {
		return min(cmp.Or(*c.maxRead, addressable), addressable)
	}
	return min(cmp.Or(int64(vm.Memory()/2), 4<<30), addressable)
}
