package tensorrpc

import (
	"context"
	"fmt"
	"io"
	"io/fs"
	"iter"
	"math"

	"github.com/tensorbop/tensorbop/arena"
	"github.com/tensorbop/tensorbop/rpc/tensorrpc/internal/shard"
)

// A Shard is a run of one tensor's bytes, in whole elements or quantized blocks.
type Shard struct {
	// Tensor is an index into the stream's [Listing].
	Tensor int
	// Offset is where Data starts in the tensor's bytes.
	Offset int64
	// Data is valid until the next shard is asked for. With [WithArena] it is valid
	// until the arena is reset, and with [WithRing] until Slot is released.
	Data []byte
	// Slot holds Data if the stream has a ring. Release it once, from any goroutine.
	Slot arena.Slot
}

// A Stream gives tensors shard by shard, in order, in bounded memory and without
// allocating. A tensor without bytes has no shard. Read it to its end or close it.
// It is for one goroutine; to stop it from another, cancel its context.
type Stream struct {
	ctx     context.Context
	config  *config
	listing *Listing
	layout  *shard.Layout
	source  source
	ahead   *readAhead // reads in place of source, unless nil

	buffer []byte
	next   int64
	done   int64
	err    error
}

// A source gives a Stream its shards.
type source interface {
	// read reads shard n into dst, which has its size.
	read(n int64, span shard.Span, dst []byte) error
	// finish checks that the shards were all of one version.
	finish() error
	close()
}

// Stream starts a pull whose shards the caller takes one by one. They start at a
// multiple of 64, or of the alignment of the arena or ring that they go to. Of
// several replicas it uses one at a time, and turns to the next if that fails.
func (c *Client) Stream(ctx context.Context, opts ...Option) (*Stream, error) {
	config, err := newConfig("Stream", usePull|useArena|useRing, opts)
	if err != nil {
		return nil, err
	}
	p, err := c.begin(ctx, config, math.MaxInt64)
	if err != nil {
		return nil, failed(err)
	}
	return &Stream{ctx: ctx, config: config, listing: p.listing, layout: p.layout, source: p}, nil
}

func (p *pull) read(n int64, span shard.Span, dst []byte) error {
	return p.withRetries(func(r *reader) error { return r.read(n, p.layout.Count, span, dst) })
}

func (p *pull) finish() error {
	return p.withRetries(func(r *reader) error { return r.finish(p.layout.Count) })
}

// Listing describes the tensors that the stream holds. It stays valid after the
// stream has ended, and until then must not be changed.
func (s *Stream) Listing() *Listing { return s.listing }

// Receive returns the next shard. After the last it returns [io.EOF], which tells
// that the source did not change meanwhile, or else an error.
func (s *Stream) Receive() (Shard, error) {
	if s.err != nil {
		return Shard{}, s.err
	}
	if s.next == s.layout.Count {
		if err := s.source.finish(); err != nil {
			return Shard{}, s.end(failed(err))
		}
		return Shard{}, s.end(io.EOF)
	}
	span := s.layout.At(s.next)
	out := Shard{Tensor: span.Tensor, Offset: span.Offset}
	var err error
	if s.ahead != nil {
		err = s.receiveAhead(&out, span)
	} else if err = s.place(&out, span.Size); err == nil {
		err = s.source.read(s.next, span, out.Data)
	}
	if err != nil {
		_ = out.Slot.Release() // there may be none
		return Shard{}, s.end(failed(err))
	}
	s.next, s.done = s.next+1, s.done+int64(span.Size)
	s.config.report(s.done, s.layout.Bytes)
	return out, nil
}

// place finds the memory for a shard.
func (s *Stream) place(out *Shard, size int) (err error) {
	switch ring := s.config.ring; {
	case ring != nil && size > ring.SlotSize():
		return fmt.Errorf("%w: a block of tensor %q has %d bytes, and the ring's slots have %d",
			io.ErrShortBuffer, s.listing.Tensors[out.Tensor].Name, size, ring.SlotSize())
	case ring != nil:
		if out.Slot, err = ring.Acquire(s.ctx); err != nil {
			return fmt.Errorf("waiting for a free slot of the ring: %w", err)
		}
		out.Data = out.Slot.Bytes()[:size:size]
	case s.config.arena != nil:
		out.Data, err = s.config.arena.Alloc(size, 0)
	default:
		if s.buffer == nil {
			if s.buffer, err = allocate(nil, int64(s.layout.Largest)); err != nil {
				return err
			}
		}
		out.Data = s.buffer[:size:size]
	}
	return err
}

// All iterates over the shards. An error is the last thing that it yields. Leaving
// the loop closes the stream.
func (s *Stream) All() iter.Seq2[Shard, error] {
	return func(yield func(Shard, error) bool) {
		defer s.Close()
		for {
			shard, err := s.Receive()
			if ended(err) || !yield(shard, err) || err != nil {
				return
			}
		}
	}
}

// Close ends the stream, unless it has ended. Slots that are held stay valid.
func (s *Stream) Close() error {
	_ = s.end(failed(fmt.Errorf("the stream: %w", fs.ErrClosed)))
	return nil
}

func (s *Stream) end(err error) error {
	if s.err == nil {
		if s.err = err; s.ahead != nil {
			s.ahead.close()
		}
		s.source.close()
	}
	return s.err
}
