// Package arena hands out aligned memory and takes it all back at once, so that
// a loop which receives or decodes tensors allocates nothing once warm.
//
// An [Arena] carves blocks from an [Allocator]: the Go heap by default, or
// pages from the operating system, or memory of your own. [Make] gives slices
// of numbers and other pointer-free types. The garbage collector does not look
// into such memory, so values that hold pointers come from a [Slab] instead,
// which lives on the Go heap and resets with the arena.
//
// Everything that an arena returned is invalid after its Reset or Close. Go
// cannot enforce that. A checked build (-race, or the tag tensorbop_checked)
// overwrites the old bytes with 0xFF, a NaN in every float type, so that a
// stale view shows.
package arena
