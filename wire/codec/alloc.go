package codec

import (
	"errors"
	"fmt"
	"slices"
	"sync/atomic"

	"github.com/tensorbop/tensorbop/arena"
	"github.com/tensorbop/tensorbop/asm"
	"github.com/tensorbop/tensorbop/internal/cast"
	"github.com/tensorbop/tensorbop/internal/slab"
	"github.com/tensorbop/tensorbop/internal/vm"
	"github.com/tensorbop/tensorbop/wire"
)

// Pool allocates the decoded values of one type. Generated code keeps one in a
// package-level variable. The zero Pool is ready, so it works even while its
// package is being initialized. The type is named at each use, since a generic
// Pool would multiply the time to compile.
type Pool struct {
	index atomic.Uint32
	key   atomic.Pointer[slab.Key]
}

// Index returns the place of p's slab in every arena, or 0 before its first use.
func (p *Pool) Index() uint { return uint(p.index.Load()) }

// Size returns the bytes in n values of T.
func Size[T any](n uint64) uint64 { return n * uint64(cast.SizeOf[T]()) }

// Ready reports whether [State.Take] can supply values of size bytes in all.
func (s *State) Ready(index uint, size uint64) bool {
	return size <= s.memory && s.slabs.Ready(index, size)
}

// Allows reports whether one array may have n elements.
func (s *State) Allows(n uint64) bool { return n <= s.count }

// Memory is the address of values from a [Pool], which the caller must
// overwrite whole.
type Memory struct{ values cast.Array }

// IsNil reports whether m is the zero Memory.
func (m Memory) IsNil() bool { return m == Memory{} }

// Take returns values of size bytes in all. [State.Ready] must hold.
func (s *State) Take(index uint, size uint64) Memory {
	values := s.slabs.Take(index, int(size))
	s.memory -= size
	return Memory{values}
}

// Make is the slow path of [State.Take], for n values. Its result is nil only
// if it has recorded an error for the field at offset at.
func Make[T any](s *State, p *Pool, n uint64, field string, at int) Memory {
	if p.Index() == 0 {
		p.register(slab.NewKey[T]())
	}
	return s.make(p.key.Load(), n, field, at)
}

func (p *Pool) register(key *slab.Key) {
	p.key.CompareAndSwap(nil, key)
	p.index.Store(p.key.Load().Index)
}

func (s *State) make(key *slab.Key, n uint64, field string, at int) Memory {
	if !s.charge(n, key.Size, field, at) {
		return Memory{}
	}
	size := int(n) * key.Size
	if s.slabs == nil || size == 0 {
		return Memory{key.Make(int(n))}
	}
	m, err := s.slabs.Make(key, size)
	if err != nil {
		s.arenaFailed(field, at, err)
	}
	return Memory{m}
}

// Slice returns the n values at m, which came from a pool of T.
func Slice[T any](m Memory, n uint64) []T { return cast.Elements[T](m.values, int(n)) }

// charge counts n elements of the given size against the limits. It returns
// false if it has recorded an error.
func (s *State) charge(n uint64, size int, field string, at int) bool {
	bytes := n * uint64(size)
	if n > s.count || bytes > s.memory {
		return s.overspent(n, field, at)
	}
	s.memory -= bytes
	return true
}

//go:noinline
func (s *State) overspent(n uint64, field string, at int) bool {
	if n > s.count {
		s.overLimit(field, at, "MaxCount", s.count, "elements")
	} else {
		s.overLimit(field, at, "MaxMemory", s.maxMemory(), "bytes of decoded values")
	}
	return false
}

func (s *State) arenaFailed(field string, at int, err error) {
	if errors.Is(err, arena.ErrLimit) {
		err = fmt.Errorf("%w: %w", wire.ErrLimit, err)
	}
	s.fail(field, at, err)
}

// Empties counts n array elements that take no bytes against their limit. It
// returns false if it has recorded an error.
func (s *State) Empties(n uint64, field string, at int) bool {
	s.empties += n
	most := uint64(limit(s.d.MaxEmptyCount, wire.DefaultMaxEmptyCount))
	if s.empties > most {
		s.overLimit(field, at, "MaxEmptyCount", most, "empty structs in arrays")
	}
	return s.empties <= most
}

// Numbers returns the n numbers at offset at: a view if this CPU can use them
// where they lie, or else a copy. It returns nil if it has recorded an error.
func Numbers[T wire.Number](s *State, b Input, at, n int, field string) []T {
	if Native {
		return View[T](b, at, n)
	}
	size := cast.SizeOf[T]()
	src := View[byte](b, at, n*size)
	if n == 0 || size == 1 || cast.LittleEndian && cast.CanAlias[T](src) {
		return View[T](b, at, n)
	}
	dst := s.duplicate(src, field, at)
	if dst == nil {
		return nil
	}
	if !cast.LittleEndian {
		swap(dst, size)
	}
	return cast.Slice[T](dst)
}

// swap reverses the bytes of each element.
func swap(b []byte, size int) {
	for ; len(b) > 0; b = b[size:] {
		slices.Reverse(b[:size])
	}
}

// Bools returns the n bools at offset at: a view if every byte is 0 or 1, or
// else a copy. It returns nil if it has recorded an error.
func Bools(s *State, b Input, at, n int, field string) []bool {
	src := View[byte](b, at, n)
	first := asm.CheckBools(src)
	if first < 0 {
		return View[bool](b, at, n)
	}
	dst := s.duplicate(src, field, at)
	if dst == nil {
		return nil
	}
	for i := first; i < n; i++ {
		dst[i] = min(dst[i], 1)
	}
	return cast.Slice[bool](dst)
}

// duplicate copies src, which is not empty, to memory that is aligned for any
// number and as the decoder asks. It returns nil if it has recorded an error.
func (s *State) duplicate(src []byte, field string, at int) []byte {
	const widest = 8
	// Padding is what many short arrays could multiply, so it is charged.
	if !s.charge(1, s.d.Align, field, at) {
		return nil
	}
	align := max(s.d.Align, widest)
	var dst []byte
	if s.d.Arena != nil {
		var err error
		if dst, err = s.d.Arena.Alloc(len(src), align); err != nil {
			s.arenaFailed(field, at, err)
			return nil
		}
	} else {
		dst = make([]byte, len(src)+align-1)
		dst = dst[-cast.Addr(dst)&uintptr(align-1):][:len(src):len(src)]
	}
	vm.Copy(dst, src)
	return dst
}
