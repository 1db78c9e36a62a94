package tensorrpc

import (
	"cmp"
	"errors"
	"fmt"
	"math"
	"time"

	"github.com/tensorbop/tensorbop/arena"
	"github.com/tensorbop/tensorbop/internal/vm"
	"github.com/tensorbop/tensorbop/rpc"
	"github.com/tensorbop/tensorbop/rpc/tensorrpc/internal/msg"
	"github.com/tensorbop/tensorbop/rpc/tensorrpc/internal/selection"
	"github.com/tensorbop/tensorbop/rpc/tensorrpc/internal/shard"
	"github.com/tensorbop/tensorbop/tensor/store"
)

type config struct {
	err        error // of an option
	selections []msg.Selection
	listed     bool // WithNames or WithMatch was given, if only with an empty list
	dtype      string
	nulls      bool // tensors with nulls may be sent, as they are stored

	shardSize    int
	checksums    bool
	version      string
	localVersion bool
	retry        time.Duration
	maxSize      int64 // 0 for the call's default
	call         []rpc.CallOption
	progress     func(done, total int64)
	warn         func(text string)

	arena       *arena.Arena
	ring        *arena.Ring
	destination func(store.Info) ([]byte, error)
	create      []store.Option
	origin      *store.File
	resume      bool
	direct      bool
	replace     bool

	split    bool // the call can read several parts at once
	confirms bool // it keeps its shards, and so can confirm them at the end

	warned map[string]selection.Flags // by tensor: the warnings that have been given
	begun  bool                       // those of the listing have been given
}

// A use is a set of the options that only some calls can honour, and that none may
// ignore, since they decide which bytes come, where they go or how safely.
type use uint

const (
	useChoice use = 1 << iota
	useVersion
	useMaxSize
	useArena
	useDestination
	useRing
	useCreate
	useOrigin
	useResume

	usePull = useChoice | useVersion | useMaxSize
)

// newConfig applies the options of the named call, which can honour those in can.
func newConfig(call string, can use, opts []Option) (*config, error) {
	c := new(config)
	if err := c.init(call, can, opts); err != nil {
		return nil, err
	}
	return c, nil
}

// init is newConfig for a zero config.
func (c *config) init(call string, can use, opts []Option) error {
	c.retry = defaultRetry
	if len(opts) == 0 {
		return nil
	}
	for _, opt := range opts {
		opt(c)
	}
	return failed(cmp.Or(c.err, c.check(call, can)))
}

// needs refuses an option whose argument is nil.
func (c *config) needs(given bool, option string) {
	if !given {
		c.err = fmt.Errorf("%s was given nil", option)
	}
}

func (c *config) check(call string, can use) error {
	var place string
	for _, option := range []struct {
		name  string
		use   use
		given bool
	}{
		{"WithNames, WithMatch, WithSlice or WithRank", useChoice, c.listed || len(c.selections) > 0},
		{"WithDType (a Query has a DType of its own)", useChoice, c.dtype != ""},
		{"WithVersion", useVersion, c.version != ""},
		{"WithMaxSize", useMaxSize, c.maxSize != 0 && c.maxSize != math.MaxInt64},
		{"WithArena", useArena, c.arena != nil},
		{"WithDestination", useDestination, c.destination != nil},
		{"WithRing", useRing, c.ring != nil},
		{"WithCreateOptions", useCreate, len(c.create) > 0},
		{"WithOrigin", useOrigin, c.origin != nil},
		{"WithResume", useResume, c.resume},
	} {
		switch {
		case !option.given:
		case option.use&can == 0:
			return fmt.Errorf("%w: %s cannot honour %s", errors.ErrUnsupported, call, option.name)
		case option.use&(useArena|useDestination|useRing) == 0:
		case place != "":
			return fmt.Errorf("%w: %s and %s both say where the bytes go", errors.ErrUnsupported, place, option.name)
		default:
			place = option.name
		}
	}
	if c.origin != nil && c.version != "" {
		return fmt.Errorf("%w: WithOrigin and WithVersion both say which content is wanted", errors.ErrUnsupported)
	}
	if c.listed && len(c.selections) == 0 { // which would mean everything
		return fmt.Errorf("%w: the list of names or globs is empty", store.ErrNoTensor)
	}
	return nil
}

// shardLimit returns the most bytes that a shard may have.
func (c *config) shardLimit() int {
	if c.ring != nil {
		return min(cmp.Or(c.shardSize, shard.MaxSize), c.ring.SlotSize())
	}
	if c.resume { // a killed pull loses the shard on its way, which is soon whole even on a slow link
		return cmp.Or(c.shardSize, 64<<10)
	}
	return cmp.Or(c.shardSize, shard.DefaultSize)
}

// checkSize applies the limit on size, whose default is given.
func (c *config) checkSize(size, fallback int64) error {
	if limit := cmp.Or(c.maxSize, fallback); size > limit {
		return fmt.Errorf("%w: the tensors have %d bytes, over %d (raise it with tensorrpc.WithMaxSize)", ErrLimit, size, limit)
	}
	return nil
}

// memoryLimit is the default limit on tensors that are pulled into memory.
func (c *config) memoryLimit() int64 {
	if c.destination != nil {
		return math.MaxInt64
	}
	return int64(min(cmp.Or(vm.Memory(), 16<<30), math.MaxInt))
}

func (c *config) warnf(format string, args ...any) {
	if c.warn != nil {
		c.warn(fmt.Sprintf(format, args...))
	}
}

func (c *config) report(done, total int64) {
	if c.progress != nil {
		c.progress(done, total)
	}
}
