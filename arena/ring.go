package arena

import (
	"context"
	"errors"
	"fmt"
	"math"
	"sync"

	"github.com/tensorbop/tensorbop/internal/checked"
	"github.com/tensorbop/tensorbop/internal/vm"
)

const (
	ringAlign = 4096 // enough for direct I/O
	indexBits = 16   // a token is a slot's index under a count of acquisitions
	maxSlots  = 1 << indexBits
)

// ErrReleased reports the release of a slot that was released already.
var ErrReleased = errors.New("arena: the slot was released already")

// A Ring is a fixed set of equal, aligned slots, through which any amount of
// data can be staged: a producer acquires and fills slots while a consumer, such
// as a DMA engine, still reads earlier ones. Slots are released in any order,
// from any goroutine or C thread. When all are held, the producer waits.
//
// Create one with [NewRing]. It is safe for concurrent use, and acquiring and
// releasing slots allocates nothing.
type Ring struct {
	allocator    Allocator
	block        []byte
	size, stride int
	align        int

	vacant chan struct{} // holds a value for each slot that can be acquired
	done   chan struct{} // closed by Close

	mu      sync.Mutex
	free    []int     // a stack, so that the next slot is the one warmest in cache
	tokens  []uintptr // by index: the token of the slot's holder, or 0
	leases  uintptr
	drained chan struct{} // for Wait, closed when no slot is held
	closed  bool
}

// NewRing returns a ring of 1 to 65536 slots of slotSize bytes each, in a single
// block from the allocator. The defaults differ from an arena's: the alignment
// is 4096, and the allocator is [Pages], so the ring must be closed.
func NewRing(slots, slotSize int, opts ...Option) (*Ring, error) {
	c, err := configure(append([]Option{WithAlign(ringAlign), WithAllocator(NewPages())}, opts...))
	if err != nil {
		return nil, err
	}
	if slots < 1 || slots > maxSlots {
		return nil, fmt.Errorf("arena: a ring has 1 to %d slots, not %d", maxSlots, slots)
	}
	if slotSize < 1 || slotSize > math.MaxInt/slots-c.align {
		return nil, fmt.Errorf("arena: a ring cannot have %d slots of %d bytes", slots, slotSize)
	}
	r := &Ring{allocator: c.allocator, size: slotSize, stride: vm.RoundUp(slotSize, c.align), align: c.align}
	if slots*r.stride > c.limit {
		return nil, fmt.Errorf("%w: the ring needs %d bytes, over %d (raise it with arena.WithMaxSize)", ErrLimit, slots*r.stride, c.limit)
	}
	if r.block, err = obtain(c.allocator, slots*r.stride, c.align); err != nil {
		return nil, err
	}
	r.vacant, r.done = make(chan struct{}, slots), make(chan struct{})
	r.free, r.tokens = make([]int, slots), make([]uintptr, slots)
	for i := range slots {
		r.free[i] = slots - 1 - i
		r.vacant <- struct{}{}
	}
	return r, nil
}

// Slots returns the number of slots.
func (r *Ring) Slots() int { return len(r.tokens) }

// SlotSize returns the bytes in each slot.
func (r *Ring) SlotSize() int { return r.size }

// Align returns the alignment of each slot.
func (r *Ring) Align() int { return r.align }

// Acquire returns a free slot, waiting for one if need be. It fails with the
// context's error, or with [ErrClosed].
func (r *Ring) Acquire(ctx context.Context) (Slot, error) {
	if err := ctx.Err(); err != nil {
		return Slot{}, err
	}
	select {
	case <-r.vacant:
		return r.take()
	default: // the wait below costs more, and makes the context allocate
	}
	select {
	case <-r.vacant:
		return r.take()
	case <-r.done:
		return Slot{}, ErrClosed
	case <-ctx.Done():
		return Slot{}, ctx.Err()
	}
}

// TryAcquire returns a free slot without waiting. It reports false if there is none, or
// the ring is closed.
func (r *Ring) TryAcquire() (Slot, bool) {
	select {
	case <-r.vacant:
		s, err := r.take()
		return s, err == nil
	default:
		return Slot{}, false
	}
}

func (r *Ring) take() (Slot, error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.closed {
		return Slot{}, ErrClosed
	}
	index := r.free[len(r.free)-1]
	r.free = r.free[:len(r.free)-1]
	if r.leases += maxSlots; r.leases == 0 {
		r.leases = maxSlots
	}
	r.tokens[index] = r.leases | uintptr(index)
	return Slot{r, r.tokens[index]}, nil
}

// Slot returns the slot that gave token: see [Slot.Token].
func (r *Ring) Slot(token uintptr) Slot { return Slot{r, token} }

// holds reports whether token is that of a held slot. The caller has locked r.
func (r *Ring) holds(token uintptr) bool {
	index := int(token % maxSlots)
	return token != 0 && index < len(r.tokens) && r.tokens[index] == token
}

func (r *Ring) bytes(index int) []byte {
	return r.block[index*r.stride:][:r.size:r.size]
}

func (r *Ring) release(s Slot) error {
	r.mu.Lock()
	if !r.holds(s.token) {
		r.mu.Unlock()
		return ErrReleased
	}
	if checked.Enabled {
		poison(r.bytes(s.Index()))
	}
	r.tokens[s.Index()] = 0
	r.free = append(r.free, s.Index())
	r.vacant <- struct{}{} // never blocks
	idle := len(r.free) == len(r.tokens)
	if idle && r.drained != nil {
		close(r.drained)
		r.drained = nil
	}
	last := idle && r.closed
	r.mu.Unlock()
	if last {
		return r.freeBlock()
	}
	return nil
}

// Wait returns when no slot is held, or with the context's error.
func (r *Ring) Wait(ctx context.Context) error {
	r.mu.Lock()
	if len(r.free) == len(r.tokens) {
		r.mu.Unlock()
		return nil
	}
	if r.drained == nil {
		r.drained = make(chan struct{})
	}
	drained := r.drained
	r.mu.Unlock()
	select {
	case <-drained:
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}

// Close makes every Acquire fail, waiting ones too, and frees the memory. Slots
// still held stay valid, and then it is the last Release that frees it. If that
// Release could come from a driver's callback, where freeing is forbidden, call
// [Ring.Wait] first. Closing twice does nothing.
func (r *Ring) Close() error {
	r.mu.Lock()
	first, idle := !r.closed, len(r.free) == len(r.tokens)
	r.closed = true
	r.mu.Unlock()
	if !first {
		return nil
	}
	close(r.done)
	if idle {
		return r.freeBlock()
	}
	return nil
}

func (r *Ring) freeBlock() error { return giveBack(r.allocator, r.block) }

// A Slot is one acquisition of a ring's slot. It is a small value, to be copied
// and sent over channels freely, and released once. The zero Slot is a released one.
type Slot struct {
	ring  *Ring
	token uintptr
}

// Bytes returns the slot's memory, valid until Release; after that it returns
// nil. The memory is not cleared between uses.
func (s Slot) Bytes() []byte {
	if s.ring == nil {
		return nil
	}
	s.ring.mu.Lock()
	defer s.ring.mu.Unlock()
	if !s.ring.holds(s.token) {
		return nil
	}
	return s.ring.bytes(s.Index())
}

// Index returns the slot's number, below [Ring.Slots], for keeping something
// beside each slot, such as a CUDA event.
func (s Slot) Index() int { return int(s.token % maxSlots) }

// Token returns the slot as a number, which C code may keep as a callback's
// argument. [Ring.Slot] turns it back.
func (s Slot) Token() uintptr { return s.token }

// Release gives the slot back. A second Release returns [ErrReleased] and does
// no harm, even if the slot has a new holder by then.
func (s Slot) Release() error {
	if s.ring == nil {
		return ErrReleased
	}
	return s.ring.release(s)
}
