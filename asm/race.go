//go:build race

package asm

import (
	"runtime"
	"unsafe"

	"github.com/tensorbop/tensorbop/internal/cast"
)

// The race detector cannot see what assembly touches, so it is told.

func raceRead[T any](s []T) {
	if b := cast.Bytes(s); len(b) > 0 {
		runtime.RaceReadRange(unsafe.Pointer(&b[0]), len(b))
	}
}

func raceWrite[T any](s []T) {
	if b := cast.Bytes(s); len(b) > 0 {
		runtime.RaceWriteRange(unsafe.Pointer(&b[0]), len(b))
	}
}

// raceReadWords reports n words, stride apart. What lies between them is not read.
func raceReadWords(b []byte, stride, n int) {
	for i := range n {
		raceRead(b[i*stride:][:4])
	}
}
