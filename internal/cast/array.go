package cast

import "unsafe"

// Array is the start of a Go slice whose element type is kept elsewhere. The
// collector still knows that type, so the elements may hold pointers.
type Array struct{ base unsafe.Pointer }

// ArrayOf returns the start of s.
func ArrayOf[T any](s []T) Array { return Array{unsafe.Pointer(unsafe.SliceData(s))} }

// Skip returns the address size bytes on, where an element must lie.
func (a Array) Skip(size int) Array { return Array{unsafe.Add(a.base, size)} }

// Elements returns the first n elements of a, which must lie in a []T.
func Elements[T any](a Array, n int) []T {
	return *(*[]T)(unsafe.Pointer(&sliceHeader{a.base, n, n}))
}

// FirstField returns the address of the first field of *p, which must be an F.
// It returns nil for nil.
func FirstField[F, T any](p *T) *F { return (*F)(unsafe.Pointer(p)) }
