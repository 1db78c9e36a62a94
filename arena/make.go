package arena

import (
	"fmt"
	"reflect"
	"sync"

	"github.com/tensorbop/tensorbop/internal/cast"
)

// Make returns n zero values of T at the arena's alignment, or T's own if that
// is larger. The slice's capacity equals its length, and it is valid until the
// arena's Reset or Close. [Arena.Alloc] saves the cost of clearing.
//
// A T that holds pointers (strings, slices and interfaces do) is refused with
// [ErrPointers], since the collector would free what they point to. Use a [Slab].
func Make[T any](a *Arena, n int) ([]T, error) {
	if t := reflect.TypeFor[T](); !pointerFree(t) {
		return nil, fmt.Errorf("%w: the collector cannot see a %v in raw memory (use an arena.Slab)", ErrPointers, t)
	}
	size, err := sizeOf[T](n)
	if err != nil {
		return nil, err
	}
	b, err := a.Alloc(size, max(a.align, cast.AlignOf[T]()))
	if err != nil {
		return nil, err
	}
	if size == 0 {
		return make([]T, n), nil
	}
	clear(b)
	return cast.Slice[T](b), nil
}

// sizeOf returns the bytes in n values of T.
func sizeOf[T any](n int) (int, error) {
	size := cast.SizeOf[T]()
	if n < 0 || size > 0 && n > maxSize/size {
		return 0, errCount[T](n)
	}
	return n * size, nil
}

func errCount[T any](n int) error {
	return fmt.Errorf("arena: cannot allocate %d values of %v", n, reflect.TypeFor[T]())
}

var pointerFreeStructs sync.Map // reflect.Type to bool

func pointerFree(t reflect.Type) bool {
	switch kind := t.Kind(); kind {
	case reflect.Array:
		return t.Len() == 0 || pointerFree(t.Elem())
	case reflect.Struct:
		if known, ok := pointerFreeStructs.Load(t); ok {
			return known.(bool)
		}
		free := true
		for i := range t.NumField() {
			free = free && pointerFree(t.Field(i).Type)
		}
		pointerFreeStructs.Store(t, free)
		return free
	default:
		return reflect.Bool <= kind && kind <= reflect.Complex128
	}
}
