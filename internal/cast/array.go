package cast

import "unsafe"

// Array is the start of a Go slice whose element type is kept elsewhere. The
// collector still knows that type, so the elements may hold pointers.
type Array struct{ base unsafe.Pointer }

// ArrayOf returns the start of s.
func ArrayOf[T any](s []T) Array { return Array{unsafe.Pointer(unsafe.SliceData(s))} }

// Elements returns n elements of a from index from. a must come from a []T that
// holds them all, and n must be above zero.
func Elements[T any](a Array, from, n int) []T {
	return *(*[]T)(unsafe.Pointer(&sliceHeader{unsafe.Add(a.base, from*int(unsafe.Sizeof(*new(T)))), n, n}))
}
