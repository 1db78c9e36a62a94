// Package tensor describes tensors whose bytes lie somewhere else: in a mapped
// file, a received message or a Go slice.
//
// A [Tensor] is a name, a [DType], a [Shape] and little-endian, row-major bytes.
// [View] reads those bytes as a typed slice and [New] goes the other way.
// [Tensor.Slice] takes a range of rows, and [SliceRuns] finds the bytes of a
// range along any dimension. [Convert] and [Gather] write into memory that the
// caller supplies, on the CPU's vector path, and do not allocate.
//
// Nothing here owns memory. A view or a slice lives as long as the bytes that it
// was made from: after a file is closed or an arena is reset, it must not be
// used. Writing to a view of a read-only mapping crashes the program.
package tensor
