//go:build cuda

package main

// A file that exports to C cannot define C functions, so this one stands alone.

// #include <stdint.h>
import "C"

import (
	"sync/atomic"

	"github.com/tensorbop/tensorbop/arena"
)

// stagingRing is the ring whose slots the callbacks release.
var stagingRing atomic.Pointer[arena.Ring]

//export releaseSlot
func releaseSlot(token C.uintptr_t) {
	_ = stagingRing.Load().Slot(uintptr(token)).Release() // each token comes once
}
