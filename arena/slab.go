package arena

import (
	"math"
	"sync/atomic"

	"github.com/tensorbop/tensorbop/internal/cast"
	"github.com/tensorbop/tensorbop/internal/checked"
)

const minSlab = 512 // bytes

var slabKeys atomic.Uint32

// A Slab is the key to each arena's store of T, a type that may hold pointers.
// The store lies on the Go heap, counts towards the arena's limit and resets
// with it. Make one key for a type, in a package-level variable:
//
//	var nodes = arena.NewSlab[Node]()
//
// What the values point to stays alive until the Reset after the one that
// invalidates them, or until Close.
//
// A key is safe for concurrent use with different arenas. The zero Slab is not valid.
type Slab[T any] struct{ index uint }

// NewSlab returns a new key. Each key costs eight words in the arenas that use it
// or a later one, so do not make keys in a loop.
func NewSlab[T any]() Slab[T] {
	return Slab[T]{uint(slabKeys.Add(1))}
}

// Make returns n zero values, valid until a's Reset or Close. The slice is not
// nil, and its capacity equals its length. If a is nil, the values come from
// the Go heap and live for as long as they are held.
func (k Slab[T]) Make(a *Arena, n int) ([]T, error) {
	if !k.Ready(a, n) {
		if heap, err := k.prepare(a, n); heap != nil || err != nil {
			return heap, err
		}
	}
	s := k.Take(a, n)
	clear(s)
	return s, nil
}

// New returns one zero value, which lives as those of [Slab.Make] do.
func (k Slab[T]) New(a *Arena) (*T, error) {
	s, err := k.Make(a, 1)
	if err != nil {
		return nil, err
	}
	return &s[0], nil
}

// Ready reports whether n is above zero and [Slab.Take] has room for it. If
// not, [Slab.Make] makes room. Both are small enough for the compiler to inline.
func (k Slab[T]) Ready(a *Arena, n int) bool {
	return a != nil && k.index < uint(len(a.slabs)) && uint(n-1) < uint(a.slabs[k.index].room-a.slabs[k.index].used)
}

// Take is [Slab.Make] for a caller that overwrites the values whole: they may
// hold what was written before a Reset. It panics unless [Slab.Ready] holds.
func (k Slab[T]) Take(a *Arena, n int) []T {
	s := &a.slabs[k.index]
	if uint(n-1) >= uint(s.room-s.used) {
		panic("arena: Take without Ready")
	}
	s.used += n
	return cast.Elements[T](s.chunk, s.used-n, n)
}

// prepare makes room for n values, or returns them if they need none in a.
func (k Slab[T]) prepare(a *Arena, n int) (heap []T, err error) {
	switch {
	case k.index == 0:
		panic("arena: a Slab must come from NewSlab")
	case a != nil && a.err != nil:
		return nil, a.err
	case a == nil || n <= 0 || cast.SizeOf[T]() == 0:
		return makeSlice[T](n)
	}
	if missing := int(k.index) + 1 - len(a.slabs); missing > 0 {
		a.slabs = append(a.slabs, make([]slab, missing)...)
	}
	s := &a.slabs[k.index]
	if s.store == nil {
		s.store = &store{size: cast.SizeOf[T](), clear: func(chunk cast.Array, from, to int) {
			clear(cast.Elements[T](chunk, from, to-from))
		}}
	}
	if !s.active {
		s.active, s.room = true, s.length
		a.active = append(a.active, k.index)
	}
	if n > s.room-s.used {
		err = grow[T](s, a, n)
	}
	return nil, err
}

// A slab carves one chunk, whose type only its key knows.
type slab struct {
	chunk cast.Array
	used  int
	room  int // the chunk's length while active; else 0, so that the next use takes the slow path
	// The values below stale date from before the last reset, and those past it
	// and past used are zero. It is MaxInt when the next reset has work to do anyway.
	stale int
	*store
	_ [3]int // a power of two in size is indexed by a shift
}

// store is the part of a slab that the fast paths do not touch.
type store struct {
	size   int // of a value, in bytes
	length int // of the chunk
	full   int // the length of the chunks outgrown since the last reset
	active bool
	clear  func(chunk cast.Array, from, to int)
}

// grow starts a new chunk with room for n values. It is as large as all before
// it, so that after a round or two the whole load fits in one.
func grow[T any](s *slab, a *Arena, n int) error {
	need, err := sizeOf[T](n)
	if err != nil {
		return err
	}
	want := max(2*(s.full+s.length), minSlab/s.size)
	a.held -= s.shed()
	room, err := a.room(need)
	if err != nil {
		return err
	}
	chunk, err := makeSlice[T](max(n, min(want, room/2/s.size)))
	if err != nil {
		return err
	}
	a.held += len(chunk) * s.size
	s.full += s.length
	s.chunk, s.length, s.room, s.used, s.stale = cast.ArrayOf(chunk), len(chunk), len(chunk), 0, math.MaxInt
	return nil
}

// shed gives up the slab's memory if none is in use, and returns its size.
func (s *slab) shed() int {
	if s.store == nil || s.used > 0 {
		return 0
	}
	freed := s.length * s.size
	s.chunk, s.length, s.room, s.stale = cast.Array{}, 0, 0, math.MaxInt
	return freed
}

// resetSlabs resets the slabs in use. A load that repeats overwrites the same
// values each round, so only those that it left over need clearing.
func (a *Arena) resetSlabs() {
	for _, index := range a.active {
		if s := &a.slabs[index]; s.used < s.stale || checked.Enabled {
			a.clearSlabs()
			break
		}
	}
	for _, index := range a.active {
		s := &a.slabs[index]
		s.stale, s.used = s.used, 0
	}
}

// clearSlabs lets go of what stale values point to, and of outgrown chunks. A
// slab that sat idle since the last Reset leaves the list, so Reset's cost
// follows the types in use, not all ever used.
func (a *Arena) clearSlabs() {
	active := a.active[:0]
	for _, index := range a.active {
		s := &a.slabs[index]
		if s.stale != math.MaxInt && s.used < s.stale {
			s.clear(s.chunk, s.used, s.stale)
		}
		if checked.Enabled && s.used > 0 {
			s.clear(s.chunk, 0, s.used) // so that a stale use fails at once
		}
		a.held -= s.full * s.size
		s.full, s.stale = 0, 0
		if s.used > 0 {
			active = append(active, index)
		} else {
			s.active, s.room = false, 0
		}
	}
	a.active = active
}
