package future

import "sync"

// What a resolve stream may hold of notifications that it has not yet sent.
const (
	maxInboxCount = 16384
	maxInboxBytes = 16 << 20
)

// An inbox takes notifications for a stream without ever blocking. When it is
// full it drops what the store can give again.
type inbox struct {
	wake chan struct{}

	mu    sync.Mutex
	queue []Completion
	bytes int
	lost  bool // a discarded result had no room
}

func (b *inbox) put(c Completion) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.bytes >= maxInboxBytes {
		c.Result = nil
	}
	switch full := len(b.queue) >= maxInboxCount; {
	case c.Discard && (full || c.Result == nil):
		b.lost = true
	case !full:
		b.queue, b.bytes = append(b.queue, c), b.bytes+len(c.Result)
	}
	select {
	case b.wake <- struct{}{}:
	default:
	}
}

func (b *inbox) take() (queue []Completion, lost bool) {
	b.mu.Lock()
	defer b.mu.Unlock()
	queue, b.queue, b.bytes = b.queue, nil, 0
	return queue, b.lost
}
