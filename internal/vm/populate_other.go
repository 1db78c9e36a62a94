//go:build !linux && !darwin

package vm

// populate leaves the pages to fault when they are used.
func populate([]byte) {}
