package cast

import "unsafe"

// Foreign returns the size bytes at p, which Go does not manage. They live
// until their owner frees them.
func Foreign(p unsafe.Pointer, size int) []byte {
	return unsafe.Slice((*byte)(p), size)
}
