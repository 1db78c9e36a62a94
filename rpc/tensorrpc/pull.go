package tensorrpc

import (
	"context"
	"errors"
	"fmt"
	"io"
	"math"
	"sync"

	"github.com/tensorbop/tensorbop/arena"
	"github.com/tensorbop/tensorbop/mmap"
	"github.com/tensorbop/tensorbop/rpc/tensorrpc/internal/shard"
	"github.com/tensorbop/tensorbop/tensor"
	"github.com/tensorbop/tensorbop/tensor/store"
)

// heapAlign is the alignment of tensors and shards on the Go heap: a cache line.
const heapAlign = 64

// A Model is tensors that have been pulled or mapped.
type Model struct {
	// Tensors are in the order in which they were chosen.
	Tensors []tensor.Tensor
	// Metadata is the catalogue's. It is never nil.
	Metadata map[string]string
	// Version identifies the catalogue's content. It is empty after a hand-over.
	Version string

	byName   map[string]tensor.Tensor
	mappings []*mmap.Mapping
}

// newModel returns a model whose tensors have no bytes yet.
func newModel(l *Listing) *Model {
	m := &Model{Tensors: make([]tensor.Tensor, len(l.Tensors)), Metadata: l.Metadata, Version: l.Version}
	for i, t := range l.Tensors {
		m.Tensors[i] = tensor.Tensor{Name: t.Name, DType: t.DType, Shape: t.Shape}
	}
	return m
}

func (m *Model) index() *Model {
	m.byName = make(map[string]tensor.Tensor, len(m.Tensors))
	for _, t := range m.Tensors {
		m.byName[t.Name] = t
	}
	return m
}

// Tensor returns a tensor, or an error that matches [store.ErrNoTensor].
func (m *Model) Tensor(name string) (tensor.Tensor, error) {
	t, ok := m.byName[name]
	if !ok {
		return t, fmt.Errorf("tensorrpc: %w: %q", store.ErrNoTensor, name)
	}
	return t, nil
}

// Mapped reports whether the tensors are views of files that the server handed over.
func (m *Model) Mapped() bool { return len(m.mappings) > 0 }

// Unchanged returns an error that matches [ErrChanged] if a file that was handed
// over has since been written to, which changes the tensors under their users.
func (m *Model) Unchanged() error {
	for _, mapping := range m.mappings {
		if err := mapping.Unchanged(); err != nil {
			return failed(err)
		}
	}
	return nil
}

// Close unmaps the files that were handed over, after which their tensors must not
// be used. A model that was pulled need not be closed.
func (m *Model) Close() (err error) {
	for _, mapping := range m.mappings {
		err = errors.Join(err, mapping.Close())
	}
	return err
}

// Pull fetches whole tensors. Each has garbage-collected memory of its own, which
// starts at a multiple of 64, unless [WithArena] or [WithDestination] supplies it.
// After an error, memory that was supplied holds nothing of use.
func (c *Client) Pull(ctx context.Context, opts ...Option) (*Model, error) {
	config, err := newConfig("Pull", usePull|useArena|useDestination, opts)
	if err != nil {
		return nil, err
	}
	m, err := c.pull(ctx, config)
	return m, failed(err)
}

func (c *Client) pull(ctx context.Context, config *config) (*Model, error) {
	limit := memoryLimit()
	if config.destination != nil {
		limit = math.MaxInt64
	}
	p, err := c.begin(ctx, config, limit)
	if err != nil {
		return nil, err
	}
	defer p.close()
	sink := &memorySink{model: newModel(p.listing), infos: p.listing.Tensors, arena: config.arena}
	if config.destination != nil {
		if err := sink.supply(config.destination); err != nil {
			return nil, err
		}
	}
	if err := p.spread(sink); err != nil {
		return nil, err
	}
	return sink.model.index(), nil
}

// A memorySink takes a tensor's memory only when its turn has come, so that a
// server cannot claim much by announcing it.
type memorySink struct {
	mu    sync.Mutex
	model *Model
	infos []store.Info
	arena *arena.Arena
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

func (s *memorySink) place(span shard.Span, _ func() []byte) (dst []byte, err error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	t := &s.model.Tensors[span.Tensor]
	if t.Data == nil {
		if t.Data, err = allocate(s.arena, s.infos[span.Tensor].Size()); err != nil {
			return nil, fmt.Errorf("tensor %q: %w", t.Name, err)
		}
	}
	return t.Data[span.Offset:][:span.Size], nil
}

func (*memorySink) keep(shard.Span, []byte) error { return nil }

// allocate returns aligned memory from a, or from the heap if a is nil.
func allocate(a *arena.Arena, size int64) ([]byte, error) {
	switch {
	case size > math.MaxInt-heapAlign:
		return nil, fmt.Errorf("%w: %d bytes do not fit in this machine's address space", ErrLimit, size)
	case a != nil:
		return a.Alloc(int(size), 0)
	}
	return arena.Heap().Alloc(int(size), heapAlign)
}
