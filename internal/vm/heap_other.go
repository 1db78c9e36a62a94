//go:build !linux

package vm

// BeginHugeFill does nothing: only Linux takes advice on huge pages.
func BeginHugeFill([]byte) {}

// EndHugeFill does nothing either.
func EndHugeFill([]byte) {}
