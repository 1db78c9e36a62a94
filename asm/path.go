package asm

import (
	"errors"
	"fmt"
	"slices"
	"sync/atomic"
)

// A Path is one implementation of all the kernels.
type Path uint32

// The paths. Only Go is available everywhere.
const (
	Go     Path = iota // no assembly
	NEON               // arm64
	AVX2               // amd64 with AVX2 and F16C
	AVX512             // amd64 with AVX-512 F, BW, DQ and VL
)

var (
	available = detect()
	current   atomic.Uint32
)

func init() { current.Store(uint32(available[0])) }

// String returns "go", "neon", "avx2" or "avx512".
func (p Path) String() string {
	if p > AVX512 {
		return fmt.Sprintf("Path(%d)", uint32(p))
	}
	return [...]string{"go", "neon", "avx2", "avx512"}[p]
}

// Paths returns the paths that this CPU and build can run, fastest first.
func Paths() []Path { return slices.Clone(available) }

// Current returns the path in use.
func Current() Path { return Path(current.Load()) }

// Use switches the whole process to p, which is safe while kernels run. If p is
// not among [Paths], the error matches [errors.ErrUnsupported].
func Use(p Path) error {
	if !slices.Contains(available, p) {
		return fmt.Errorf("asm: path %v is not among %v: %w", p, available, errors.ErrUnsupported)
	}
	current.Store(uint32(p))
	return nil
}
