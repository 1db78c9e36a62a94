//go:build !unix

package asm_test

import "testing"

// guarded has no guard pages here, which leaves the tests their sentinel bytes.
func guarded(*testing.T) []byte { return make([]byte, 4096) }
