// Package slab holds an arena's stores of values that may contain pointers. Each
// store carves an ordinary Go slice of one type.
//
// Only [NewKey] is generic, since a generated package has a key for each of its
// types, and would compile a copy of everything else for each.
package slab

import (
	"errors"
	"fmt"
	"math"
	"sync/atomic"

	"github.com/tensorbop/tensorbop/internal/cast"
	"github.com/tensorbop/tensorbop/internal/checked"
)

const minChunk = 512 // bytes

// ErrZero reports the use of an arena's zero value.
var ErrZero = errors.New("arena: an Arena must come from New")

var keys atomic.Uint32

// Key names the slab of one type in every table.
type Key struct {
	// Index is the slab's place, above zero.
	Index uint32
	// Size is the bytes in a value.
	Size int
	// Make returns n zero values on the Go heap.
	Make  func(n int) cast.Array
	clear func(values cast.Array, n int)
}

// NewKey returns a new key for T.
func NewKey[T any]() *Key {
	return &Key{
		Index: keys.Add(1),
		Size:  cast.SizeOf[T](),
		Make:  func(n int) cast.Array { return cast.ArrayOf(make([]T, n)) },
		clear: func(values cast.Array, n int) { clear(cast.Elements[T](values, n)) },
	}
}

// tryMake is Make, with an error for a length that no heap could hold.
func (k *Key) tryMake(n int) (values cast.Array, err error) {
	defer func() {
		if recover() != nil {
			err = fmt.Errorf("arena: cannot allocate %d values of %d bytes", n, k.Size)
		}
	}()
	return k.Make(n), nil
}

// Table holds the slabs of one arena. It is the first field of an arena.Arena,
// which is how package wire/codec finds it.
type Table struct {
	slabs  []slab // at the index of their keys
	active []uint // the slabs that Reset must visit
	// Held is the bytes in all slabs.
	Held int
	// Room returns how many more bytes the table may hold, which is at least need.
	Room func(need int) (int, error)
}

// A slab carves one chunk. All its sizes are in bytes.
type slab struct {
	chunk cast.Array
	used  int
	room  int // size while active; else 0, so that the next use takes the slow path
	// The values below stale date from before the last reset, and those past it
	// and past used are zero. It is untidy when the next reset has other work to do.
	stale int

	size   int // of the chunk
	full   int // of the chunks outgrown since the last reset
	key    *Key
	active bool
}

const untidy = math.MaxInt

// Ready reports whether size is above zero and [Table.Take] has room for it. t
// may be nil, and index may be 0.
func (t *Table) Ready(index uint, size uint64) bool {
	return t != nil && index < uint(len(t.slabs)) && size-1 < uint64(t.slabs[index].room-t.slabs[index].used)
}

// Take returns values of size bytes in all, for which [Table.Ready] must hold.
// They may hold what was written before a Reset.
func (t *Table) Take(index uint, size int) cast.Array {
	s := &t.slabs[index]
	s.used += size
	return s.chunk.Skip(s.used - size)
}

// Make is [Table.Take] for any size above zero: it makes room.
func (t *Table) Make(k *Key, size int) (cast.Array, error) {
	index := uint(k.Index)
	if missing := int(index) + 1 - len(t.slabs); missing > 0 {
		t.slabs = append(t.slabs, make([]slab, missing)...)
	}
	s := &t.slabs[index]
	if !s.active {
		s.active, s.room, s.key = true, s.size, k
		t.active = append(t.active, index)
	}
	if size > s.room-s.used {
		if err := t.grow(s, size); err != nil {
			return cast.Array{}, err
		}
	}
	return t.Take(index, size), nil
}

// grow starts a new chunk with room for need bytes. It is as large as all before
// it, so that after a round or two the whole load fits in one.
func (t *Table) grow(s *slab, need int) error {
	if t.Room == nil {
		return ErrZero
	}
	want := max(2*(s.full+s.size), minChunk)
	t.shed(s)
	room, err := t.Room(need)
	if err != nil {
		return err
	}
	n := max(need, min(want, room/2)) / s.key.Size
	chunk, err := s.key.tryMake(n)
	if err != nil {
		return err
	}
	s.full += s.size
	s.size = n * s.key.Size
	s.chunk, s.room, s.used, s.stale = chunk, s.size, 0, untidy
	t.Held += s.size
	return nil
}

// Shed gives up the memory of the slabs that are not in use.
func (t *Table) Shed() {
	for i := range t.slabs {
		t.shed(&t.slabs[i])
	}
}

func (t *Table) shed(s *slab) {
	if s.used == 0 {
		t.Held -= s.size
		s.chunk, s.size, s.room, s.stale = cast.Array{}, 0, 0, untidy
	}
}

// Idle reports whether Reset has nothing to do.
func (t *Table) Idle() bool { return len(t.active) == 0 }

// Reset makes all values free. A load that repeats overwrites the same values
// each round, so only those that it left over need clearing.
func (t *Table) Reset() {
	slabs := t.slabs
	for i, index := range t.active {
		s := &slabs[index]
		if s.used < s.stale || checked.Enabled {
			t.tidy(i)
			return
		}
		s.stale, s.used = s.used, 0
	}
}

// tidy resets the active slabs from one on, and lets go of their outgrown chunks
// and of what stale values point to. A slab that sat idle since the last Reset
// leaves the list, so Reset's cost follows the types in use, not all ever used.
func (t *Table) tidy(from int) {
	active := t.active[:from]
	for _, index := range t.active[from:] {
		s := &t.slabs[index]
		if s.stale != untidy {
			s.clear(s.used, s.stale)
		}
		if checked.Enabled {
			s.clear(0, s.used) // so that a stale use fails at once
		}
		if s.used > 0 {
			active = append(active, index)
		} else {
			s.active, s.room = false, 0
		}
		t.Held -= s.full
		s.stale, s.used, s.full = s.used, 0, 0
	}
	t.active = active
}

func (s *slab) clear(from, to int) {
	if from < to {
		s.key.clear(s.chunk.Skip(from), (to-from)/s.key.Size)
	}
}
