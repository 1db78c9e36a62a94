package frame

import (
	"math/bits"
	"sync"
)

const (
	minClass = 9  // 512 bytes
	maxClass = 23 // 8 MiB, which holds a shard
)

// A Buffer is a pooled slice.
type Buffer struct {
	B     []byte
	taken *bool // of a wide buffer's slot
}

var pools [maxClass + 1]sync.Pool

// GetBuffer returns an empty buffer with room for n bytes.
func GetBuffer(n int) *Buffer {
	class := max(bits.Len(uint(max(n, 1)-1)), minClass)
	if class > maxClass {
		return &Buffer{B: make([]byte, 0, n)}
	}
	if b, ok := pools[class].Get().(*Buffer); ok {
		return b
	}
	return &Buffer{B: make([]byte, 0, 1<<class)}
}

// Free gives b back to the pool. It may be nil.
func (b *Buffer) Free() {
	if b == nil {
		return
	}
	if b.isWide() {
		b.freeWide()
	} else if class := bits.Len(uint(cap(b.B))) - 1; class >= minClass && class <= maxClass {
		b.B = b.B[:0]
		pools[class].Put(b)
	}
}

// Keep returns b emptied if it is small enough to hold on to, and else frees it
// and returns nil.
func (b *Buffer) Keep() *Buffer {
	if b == nil || cap(b.B) > 4<<10 {
		b.Free()
		return nil
	}
	b.B = b.B[:0]
	return b
}

// Grow returns a buffer with b's bytes and room for n more. It frees b, which
// may be nil, unless it returns it.
func (b *Buffer) Grow(n int) *Buffer {
	if b == nil {
		return GetBuffer(n)
	}
	if n <= cap(b.B)-len(b.B) {
		return b
	}
	larger := GetBuffer(max(len(b.B)+n, 2*len(b.B)))
	larger.B = append(larger.B, b.B...)
	b.Free()
	return larger
}

// Append returns a buffer with b's bytes and p, as Grow does.
func (b *Buffer) Append(p []byte) *Buffer {
	b = b.Grow(len(p))
	b.B = append(b.B, p...)
	return b
}

// Bytes returns the bytes of b, which may be nil.
func (b *Buffer) Bytes() []byte {
	if b == nil {
		return nil
	}
	return b.B
}
