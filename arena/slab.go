package arena

import (
	"github.com/tensorbop/tensorbop/internal/cast"
	"github.com/tensorbop/tensorbop/internal/slab"
)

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
type Slab[T any] struct{ key *slab.Key }

// NewSlab returns a new key. Each key costs eight words in the arenas that use it
// or a later one, so do not make keys in a loop.
func NewSlab[T any]() Slab[T] {
	return Slab[T]{slab.NewKey[T]()}
}

// Make returns n zero values, valid until a's Reset or Close. The slice is not
// nil, and its capacity equals its length. If a is nil, the values come from
// the Go heap and live for as long as they are held.
func (k Slab[T]) Make(a *Arena, n int) ([]T, error) {
	size, err := sizeOf[T](n)
	switch {
	case k.key == nil:
		panic("arena: a Slab must come from NewSlab")
	case a != nil && a.err != nil:
		return nil, a.err
	case err != nil:
		return nil, err
	case a == nil || size == 0:
		return makeSlice[T](n)
	}
	values, err := a.slabs.Make(k.key, size)
	if err != nil {
		return nil, err
	}
	s := cast.Elements[T](values, n)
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
