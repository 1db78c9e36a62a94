package arena

import (
	"sync/atomic"

	"github.com/tensorbop/tensorbop/internal/cast"
)

const minSlab = 512 // bytes

var slabKeys atomic.Uint32

// A Slab is the key to each arena's store of T, a type that may hold pointers.
// The store lies on the Go heap, counts towards the arena's limit and resets
// with it. Make one key for a type, in a package-level variable:
//
//	var nodes = arena.NewSlab[Node]()
//
// A key is safe for concurrent use with different arenas. The zero Slab is not valid.
type Slab[T any] struct{ index uint }

// NewSlab returns a new key. Each key costs two words in the arenas that use it
// or a later one, so do not make keys in a loop.
func NewSlab[T any]() Slab[T] {
	return Slab[T]{uint(slabKeys.Add(1))}
}

// Make returns n zero values, valid until a's Reset or Close. The slice is not
// nil, and its capacity equals its length. If a is nil, the values come from
// the Go heap and live for as long as they are held.
func (k Slab[T]) Make(a *Arena, n int) ([]T, error) {
	if s := k.Take(a, n); s != nil {
		return s, nil
	}
	return k.makeSlow(a, n)
}

// New returns one zero value, which lives as those of [Slab.Make] do.
func (k Slab[T]) New(a *Arena) (*T, error) {
	if s := k.Take(a, 1); len(s) > 0 {
		return &s[0], nil
	}
	if a == nil {
		return new(T), nil
	}
	s, err := k.makeSlow(a, 1)
	if err != nil {
		return nil, err
	}
	return &s[0], nil
}

// Take is the fast path of [Slab.Make], small enough for the compiler to
// inline. It returns nil if a has no room ready, and then Make must be called.
func (k Slab[T]) Take(a *Arena, n int) []T {
	if a != nil && k.index < uint(len(a.slabs)) {
		if s, ok := a.slabs[k.index].(*slab[T]); ok && uint(n) <= uint(len(s.ready)-s.used) {
			s.used += n
			return s.ready[s.used-n : s.used : s.used]
		}
	}
	return nil
}

func (k Slab[T]) makeSlow(a *Arena, n int) ([]T, error) {
	switch {
	case k.index == 0:
		panic("arena: a Slab must come from NewSlab")
	case a != nil && a.usable() != nil:
		return nil, a.usable()
	case a == nil || n <= 0 || cast.SizeOf[T]() == 0:
		return makeSlice[T](n)
	}
	if missing := int(k.index) + 1 - len(a.slabs); missing > 0 {
		a.slabs = append(a.slabs, make([]any, missing)...)
	}
	s, ok := a.slabs[k.index].(*slab[T])
	if !ok {
		s = new(slab[T])
		a.slabs[k.index] = s
	}
	if !s.active {
		s.active, s.ready = true, s.chunk
		a.active = append(a.active, s)
	}
	if n > len(s.ready)-s.used {
		if err := s.grow(a, n); err != nil {
			return nil, err
		}
	}
	return k.Take(a, n), nil
}

// slabInfo is what an arena does with a slab of any type.
type slabInfo interface {
	// reset clears the slab. It returns the bytes that it gave up, and whether
	// the slab stays among those that the next Reset visits.
	reset() (freed int, active bool)
	// shed gives up the slab's memory if none is in use, and returns its size.
	shed() int
}

// A slab carves one chunk. Values past used are zero.
type slab[T any] struct {
	ready  []T // chunk while active; else nil, so that the next use takes the slow path
	used   int
	chunk  []T
	full   int // the size, in values, of chunks outgrown since the last reset
	active bool
}

// grow starts a new chunk with room for n values. It is as large as all before
// it, so that after a round or two the whole load fits in one.
func (s *slab[T]) grow(a *Arena, n int) error {
	need, err := sizeOf[T](n)
	if err != nil {
		return err
	}
	size := cast.SizeOf[T]()
	want := max(2*(s.full+len(s.chunk)), minSlab/size)
	a.held -= s.shed()
	room, err := a.room(need)
	if err != nil {
		return err
	}
	chunk, err := makeSlice[T](max(n, min(want, room/2/size)))
	if err != nil {
		return err
	}
	a.held += len(chunk) * size
	s.full += len(s.chunk)
	s.chunk, s.ready, s.used = chunk, chunk, 0
	return nil
}

func (s *slab[T]) reset() (freed int, active bool) {
	if s.used == 0 {
		s.active, s.ready = false, nil
	}
	clear(s.chunk[:s.used]) // also lets go of what the values point to
	freed = s.full * cast.SizeOf[T]()
	s.used, s.full = 0, 0
	return freed, s.active
}

func (s *slab[T]) shed() int {
	if s.used > 0 {
		return 0
	}
	freed := len(s.chunk) * cast.SizeOf[T]()
	s.chunk, s.ready = nil, nil
	return freed
}

// resetSlabs resets the slabs in use. One that sat idle since the last Reset
// leaves the list, so Reset's cost follows the types in use, not all ever used.
func (a *Arena) resetSlabs() {
	for i := len(a.active) - 1; i >= 0; i-- {
		freed, active := a.active[i].reset()
		a.held -= freed
		if !active {
			last := len(a.active) - 1
			a.active[i] = a.active[last]
			a.active = a.active[:last]
		}
	}
}
