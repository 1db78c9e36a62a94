//go:build !linux

package limittest

import "time"

// capMemory does nothing: only Linux counts anonymous mappings against a limit.
func capMemory(int64) error { return nil }

var started = time.Now()

// cpuTime returns the time that has passed, in place of the processor's.
func cpuTime() time.Duration { return time.Since(started) }
