//go:build !linux

package limittest

import (
	"testing"
	"time"
)

// capMemory does nothing: only Linux counts anonymous mappings against a limit.
func capMemory(*testing.T, int64) {}

var started = time.Now()

// cpuTime returns the time that has passed, in place of the processor's.
func cpuTime() time.Duration { return time.Since(started) }
