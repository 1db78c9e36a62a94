package tensorrpc

import (
	"context"
	"fmt"
	"io"
	"math"
	"sync"

	"github.com/tensorbop/tensorbop/arena"
	"github.com/tensorbop/tensorbop/internal/cast"
	"github.com/tensorbop/tensorbop/internal/vm"
	"github.com/tensorbop/tensorbop/rpc/tensorrpc/internal/shard"
	"github.com/tensorbop/tensorbop/tensor/store"
)

// heapAlign is the alignment of tensors and shards on the Go heap: a cache line.
const heapAlign = 64

// Pull fetches whole tensors. Each has garbage-collected memory of its own, which
// starts at a multiple of 64, unless [WithArena] or [WithDestination] supplies it.
// A large pull may use several connections, so the tensors are not filled in order.
// After an error, memory that was supplied holds nothing of use.
func (c *Client) Pull(ctx context.Context, opts ...Option) (*Model, error) {
	config, err := newConfig("Pull", usePull|useArena|useDestination|useOrigin, opts)
	if err != nil {
		return nil, err
	}
	m, err := c.pull(ctx, config)
	return m, failed(err)
}

func (c *Client) pull(ctx context.Context, config *config) (*Model, error) {
	if config.origin != nil {
		return c.pullOrOrigin(ctx, config)
	}
	config.split, config.confirms = c.canSplit(), true
	p, err := c.begin(ctx, config, config.memoryLimit())
	if err != nil {
		return nil, err
	}
	defer p.close()
	sink, err := newMemorySink(p.listing, config)
	if err != nil {
		return nil, err
	}
	defer sink.close()
	if err := p.spread(sink); err != nil {
		return nil, err
	}
	if err := p.confirm(sink.model); err != nil {
		return nil, err
	}
	return sink.model.index(), nil
}

// A tensor's memory is taken from the heap only if it is at most trustedSize plus
// trustFactor times the bytes that the pull has received. Untouched pages would not
// do as a bound, since the runtime ends the process if the system refuses it a block.
const (
	trustedSize = shard.MaxSize
	trustFactor = 8
)

// A memorySink takes a tensor's memory only when its turn has come, and holds back
// the first shards of a large one, so that a server cannot claim much by announcing it.
type memorySink struct {
	mu    sync.Mutex
	model *Model
	infos []store.Info
	arena *arena.Arena
	heap  bool // the memory is neither the arena's nor a destination

	placed   int // the tensors before this one have their place in the arena
	received int64
	early    map[int][]Shard // by tensor: those that came before it had memory
}

// newMemorySink returns a sink, which the caller closes.
func newMemorySink(l *Listing, config *config) (*memorySink, error) {
	s := &memorySink{model: newModel(l), infos: l.Tensors, arena: config.arena, early: map[int][]Shard{}}
	if config.destination != nil {
		return s, s.supply(config.destination)
	}
	s.heap = config.arena == nil
	return s, nil
}

func (s *memorySink) supply(destination func(store.Info) ([]byte, error)) error {
	for i, info := range s.infos {
		b, err := destination(info)
		size := info.Size()
		if err == nil && int64(len(b)) < size {
			err = fmt.Errorf("%w: it has %d bytes, and %d are needed", io.ErrShortBuffer, len(b), size)
		}
		if err != nil {
			return fmt.Errorf("the destination of tensor %q: %w", info.Name, err)
		}
		s.model.Tensors[i].Data = b[:size:size]
	}
	return nil
}

func (s *memorySink) place(span shard.Span, _ func() []byte) ([]byte, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	data, err := s.memoryOf(span.Tensor)
	switch {
	case err != nil:
		return nil, err
	case data == nil:
		return cast.Uncleared(span.Size, 1), nil
	}
	return data[span.Offset:][:span.Size], nil
}

func (s *memorySink) keep(span shard.Span, got []byte) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.received += int64(span.Size)
	data, err := s.memoryOf(span.Tensor)
	switch {
	case data == nil:
		s.early[span.Tensor] = append(s.early[span.Tensor], Shard{Offset: span.Offset, Data: got})
	case &data[span.Offset] != &got[0]:
		copy(data[span.Offset:], got)
	}
	return err
}

// memoryOf returns the bytes of tensor i, or nil if it is too soon to allocate them.
// It never is once all of them have been received.
func (s *memorySink) memoryOf(i int) (data []byte, err error) {
	t := &s.model.Tensors[i]
	if t.Data != nil {
		return t.Data, nil
	}
	size := s.infos[i].Size()
	if size == 0 {
		return nil, nil
	}
	if s.arena == nil && (size-trustedSize)/trustFactor > s.received {
		return nil, nil
	}
	for ; s.arena != nil && s.placed < i; s.placed++ { // an arena is filled in the tensors' order
		if _, err := s.memoryOf(s.placed); err != nil {
			return nil, err
		}
	}
	if t.Data, err = allocate(s.arena, size); err != nil {
		return nil, fmt.Errorf("tensor %q: %w", t.Name, err)
	}
	if s.arena == nil {
		vm.BeginHugeFill(t.Data)
	}
	for _, shard := range s.early[i] {
		copy(t.Data[shard.Offset:], shard.Data)
	}
	delete(s.early, i)
	return t.Data, nil
}

func (s *memorySink) close() {
	for i := 0; s.heap && i < len(s.model.Tensors); i++ {
		vm.EndHugeFill(s.model.Tensors[i].Data)
	}
}

// allocate returns aligned memory from a, or from the heap if a is nil. Its content is
// arbitrary.
func allocate(a *arena.Arena, size int64) ([]byte, error) {
	switch {
	case size >= math.MaxInt-heapAlign:
		return nil, fmt.Errorf("%w: %d bytes do not fit in this machine's address space", ErrLimit, size)
	case a != nil:
		return a.Alloc(int(size), 0)
	}
	return cast.Uncleared(int(size), heapAlign), nil
}
