package cast

import (
	"strings"
	"unsafe"
)

// Uncleared returns size bytes of the Go heap that start at a multiple of align, a power
// of two. Unlike make, it does not clear memory that the heap reuses, so the caller must
// write every byte before anyone reads it.
func Uncleared(size, align int) []byte {
	// Only a strings.Builder gets such memory from the runtime. Its string is the first
	// byte, which is never written again.
	var builder strings.Builder
	builder.Grow(size + align + 1)
	builder.WriteByte(0)
	b := unsafe.Slice(unsafe.StringData(builder.String()), builder.Cap())[1:]
	start := int(-Addr(b) & uintptr(align-1))
	return b[start : start+size : start+size]
}
