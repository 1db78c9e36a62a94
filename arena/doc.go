// Package arena hands out aligned memory and takes it all back at once, so that
// a loop which receives or decodes tensors allocates nothing once warm.
//
// An [Arena] carves blocks from an [Allocator]: the Go heap by default, or
// [Pages] (locked, huge or in a memfd), or [Foreign] memory such as a GPU
// driver's. [Make] gives slices of numbers and other pointer-free types. The
// garbage collector does not look into such memory, so values that hold
// pointers come from a [Slab] instead, which lives on the Go heap and resets
// with the arena. A [Ring] is a fixed set of slots that are taken back one by
// one, for staging a stream on its way to a device.
//
// Everything that an arena returned is invalid after its Reset or Close, and
// a slot after its Release. Go cannot enforce that. A checked build (-race, or
// the tag tensorbop_checked) overwrites the old bytes with 0xFF, which reads as
// NaN, so that a stale view shows.
package arena
