//go:build !linux

package vm

// AdviseHugeHeap does nothing: only Linux takes such advice.
func AdviseHugeHeap([]byte) {}
