// Package asm holds the kernels that work on many values at once: float
// conversions, bounds checks and comparison. Go cannot inline assembly, so a
// single check is faster written in Go.
//
// Each kernel exists for every [Path]: AVX-512, AVX2 with F16C, NEON and pure
// Go. All give the same bits. The fastest path that the CPU has is chosen at
// start; the build tag purego leaves only pure Go.
//
// The kernels take 16-bit floats as raw bits in the host's byte order, accept
// any alignment that the CPU does, touch nothing outside their slices and never
// allocate. They panic on slices of the wrong length, which are a programmer's
// mistake. Package tensor wraps them for bytes that come from outside.
package asm

//go:generate go run -C gen . -out ../kernels_amd64.s -stubs ../kernels_amd64.go -pkg asm
