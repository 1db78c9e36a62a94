package frame

import (
	"sync"
	"weak"
)

const (
	// A stream of small frames that runs at the socket's speed moves this much in
	// one system call, so that its two ends wake each other less often.
	wideSize = 1 << 20
	// The most wide buffers in a process. More streams than this keep the
	// processors awake anyway, and make do with ordinary buffers.
	maxWide = 8
)

// wides holds its buffers weakly: the collector takes those that are idle, and
// those whose owner was dropped without freeing them.
var wides struct {
	sync.Mutex
	slots [maxWide]struct {
		buffer weak.Pointer[Buffer]
		taken  bool
	}
}

// getWide returns an empty buffer of wideSize, or nil if all are taken.
func getWide() *Buffer {
	wides.Lock()
	defer wides.Unlock()
	for i := range wides.slots {
		slot := &wides.slots[i]
		b := slot.buffer.Value()
		if b == nil {
			b = &Buffer{B: make([]byte, 0, wideSize+directSize), taken: &slot.taken} // room for a shard with its head
			slot.buffer = weak.Make(b)
		} else if slot.taken {
			continue
		}
		slot.taken = true
		return b
	}
	return nil
}

// GetScratch returns an empty buffer through which to copy up to n bytes at a time.
// While all wide buffers are taken, it may hold fewer.
func GetScratch(n int) *Buffer {
	if n > 2*pieceSize {
		if b := getWide(); b != nil {
			return b
		}
	}
	return GetBuffer(min(n, 2*pieceSize))
}

// isWide reports whether b, which may be nil, is from getWide.
func (b *Buffer) isWide() bool { return b != nil && b.taken != nil }

func (b *Buffer) freeWide() {
	wides.Lock()
	defer wides.Unlock()
	*b.taken, b.B = false, b.B[:0]
}
