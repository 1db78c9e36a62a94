// Package cast reinterprets memory. It is the one place where bytes become
// typed slices and strings, and each function states what its caller must have
// established. No function copies, so every result lives as long as its input.
package cast

import "unsafe"

// Slice returns b as elements of T, in the host's byte order, dropping any
// bytes past the last whole element. Its capacity equals its length. T must
// hold no pointers and have a size above zero, and [CanAlias] must hold for b.
func Slice[T any](b []byte) []T {
	var zero T
	n := len(b) / int(unsafe.Sizeof(zero))
	// unsafe.Slice would need a *T, and the pointer checks of -race, -asan and -msan
	// abort on one with no room for a T, even if n is 0.
	return *(*[]T)(unsafe.Pointer(&sliceHeader{unsafe.Pointer(unsafe.SliceData(b)), n, n}))
}

// Bytes returns the memory of s. Its capacity equals its length. T must hold no
// pointers.
func Bytes[T any](s []T) []byte {
	var zero T
	return unsafe.Slice((*byte)(unsafe.Pointer(unsafe.SliceData(s))), len(s)*int(unsafe.Sizeof(zero)))
}

// String returns b as a string, which changes if b does.
func String(b []byte) string {
	return unsafe.String(unsafe.SliceData(b), len(b))
}

// StringBytes returns the memory of s, which must not be written.
func StringBytes(s string) []byte {
	return unsafe.Slice(unsafe.StringData(s), len(s))
}

// Addr returns the address of the first element of s, for alignment and
// containment arithmetic only.
func Addr[T any](s []T) uintptr {
	return uintptr(unsafe.Pointer(unsafe.SliceData(s)))
}

// Aligned reports whether b starts at a multiple of align, a power of two.
func Aligned(b []byte, align int) bool {
	return Addr(b)&uintptr(align-1) == 0
}

// CanAlias reports whether this CPU can load a T from the start of b. It says
// nothing of byte order: see [LittleEndian].
func CanAlias[T any](b []byte) bool {
	var zero T
	return Unaligned || Aligned(b, int(unsafe.Alignof(zero)))
}

// SizeOf returns the size of a T in bytes.
func SizeOf[T any]() int {
	var zero T
	return int(unsafe.Sizeof(zero))
}

// AlignOf returns the alignment that Go gives a T.
func AlignOf[T any]() int {
	var zero T
	return int(unsafe.Alignof(zero))
}

// Unsigned returns the memory of s as unsigned numbers, so that one comparison
// with a limit also catches those below zero.
func Unsigned(s []int64) []uint64 {
	return unsafe.Slice((*uint64)(unsafe.Pointer(unsafe.SliceData(s))), len(s))
}

// Signed is the reverse of [Unsigned].
func Signed(s []uint64) []int64 {
	return unsafe.Slice((*int64)(unsafe.Pointer(unsafe.SliceData(s))), len(s))
}
