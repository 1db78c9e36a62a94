package codec

import (
	"errors"
	"fmt"
	"slices"

	"github.com/tensorbop/tensorbop/arena"
	"github.com/tensorbop/tensorbop/asm"
	"github.com/tensorbop/tensorbop/internal/cast"
	"github.com/tensorbop/tensorbop/wire"
)

// Pool allocates the decoded values of one type. Generated code keeps one in a
// package-level variable.
type Pool[T any] struct{ key arena.Slab[T] }

// NewPool returns a pool of T.
func NewPool[T any]() Pool[T] { return Pool[T]{arena.NewSlab[T]()} }

// Ready reports whether the arena has room for n elements, with n above zero.
func (p Pool[T]) Ready(s *State, n uint64) bool { return p.key.Ready(s.arena, int(n)) }

// Take returns n elements, which the caller must overwrite whole and pay for
// with [Pool.Spend]. [Pool.Ready] and [Pool.Affords] must hold.
func (p Pool[T]) Take(s *State, n uint64) []T { return p.key.Take(s.arena, int(n)) }

// Affords reports whether the limits allow n elements.
func (Pool[T]) Affords(s *State, n uint64) bool {
	return n*uint64(cast.SizeOf[T]()) <= s.memory && n <= s.count
}

// AffordsOne is [Pool.Affords] for one element.
func (Pool[T]) AffordsOne(s *State) bool { return uint64(cast.SizeOf[T]()) <= s.memory }

// Spend counts the result of [Pool.Take] against the limits.
func (Pool[T]) Spend(s *State, n uint64) { s.memory -= n * uint64(cast.SizeOf[T]()) }

// Make is the slow path of [Pool.Take], which needs nothing to hold. Its result
// is nil only if it has recorded an error for the field at offset at.
func (p Pool[T]) Make(s *State, n uint64, field string, at int) []T {
	if n == 0 {
		return []T{}
	}
	if !s.Charge(n, cast.SizeOf[T](), field, at) {
		return nil
	}
	if s.arena == nil {
		return make([]T, n)
	}
	v, err := p.key.Make(s.arena, int(n))
	if err != nil {
		s.arenaFailed(field, at, err)
	}
	return v
}

// New is [Pool.Make] for one element.
func (p Pool[T]) New(s *State, field string, at int) *T {
	if v := p.Make(s, 1, field, at); v != nil {
		return &v[0]
	}
	return nil
}

// Charge counts n elements of the given size against the limits. It returns
// false if it has recorded an error.
func (s *State) Charge(n uint64, size int, field string, at int) bool {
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
	align := max(s.d.Align, widest)
	var dst []byte
	if s.arena != nil {
		var err error
		if dst, err = s.arena.Alloc(len(src), align); err != nil {
			s.arenaFailed(field, at, err)
			return nil
		}
	} else {
		dst = make([]byte, len(src)+align-1)
		dst = dst[-cast.Addr(dst)&uintptr(align-1):][:len(src):len(src)]
	}
	copy(dst, src)
	return dst
}
