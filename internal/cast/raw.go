package cast

import (
	"unsafe"

	"github.com/tensorbop/tensorbop/internal/checked"
)

// The functions here skip the compiler's bounds checks, for callers that have
// checked a whole run of accesses at once. A checked build verifies each one.

// Region is a byte slice without a capacity, which saves a register.
type Region struct {
	base unsafe.Pointer
	// Len is the number of bytes. It may be lowered, never raised.
	Len int
}

// RegionOf returns the memory of b.
func RegionOf(b []byte) Region {
	return Region{unsafe.Pointer(unsafe.SliceData(b)), len(b)}
}

// At returns the address of the T at offset at. The T must lie within r and
// hold no pointers, and this CPU must be able to load it from there.
func At[T any](r Region, at int) *T {
	if checked.Enabled {
		r.check(at, SizeOf[T]())
	}
	return (*T)(unsafe.Add(r.base, at))
}

// SliceAt returns the n elements at offset at, under the conditions of [At].
// at must be below r.Len: an address just past r would keep a neighbour alive.
func SliceAt[T any](r Region, at, n int) []T {
	if checked.Enabled {
		r.check(at, max(1, n*SizeOf[T]()))
	}
	// Unlike unsafe.Slice, this does not test n against the address space.
	return *(*[]T)(unsafe.Pointer(&sliceHeader{unsafe.Add(r.base, at), n, n}))
}

// nowhere is what the empty results of SliceOrEmpty point to.
var nowhere uint64

// SliceOrEmpty is [SliceAt] for elements that may be none, at the very end of r.
// An empty result is not nil, and does not point into r.
func SliceOrEmpty[T any](r Region, at, n int) []T {
	if checked.Enabled {
		r.check(at, n*SizeOf[T]())
	}
	base := r.base
	if n == 0 { // conditional moves, since the arithmetic comes afterwards
		base, at = unsafe.Pointer(&nowhere), 0
	}
	return *(*[]T)(unsafe.Pointer(&sliceHeader{unsafe.Add(base, at), n, n}))
}

// StringAt returns the n bytes at offset at as a string. They must lie within
// r, and at must be below r.Len.
func StringAt(r Region, at, n int) string {
	if checked.Enabled {
		r.check(at, max(1, n))
	}
	return *(*string)(unsafe.Pointer(&stringHeader{unsafe.Add(r.base, at), n}))
}

// RawBytes is [Bytes] without its test of the length against the address space.
func RawBytes[T any](s []T) []byte {
	n := len(s) * int(unsafe.Sizeof(s[0]))
	return *(*[]byte)(unsafe.Pointer(&sliceHeader{unsafe.Pointer(unsafe.SliceData(s)), n, n}))
}

type sliceHeader struct {
	data     unsafe.Pointer
	len, cap int
}

type stringHeader struct {
	data unsafe.Pointer
	len  int
}

func (r Region) check(at, size int) {
	if at < 0 || size < 0 || size > r.Len-at {
		panic("cast: access outside the region")
	}
}
