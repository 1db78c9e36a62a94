package catalog

import "sync"

// checksumSpacing is the bytes of a tensor for each checksum that can be remembered.
const checksumSpacing = 512 << 10

// Checksums remembers the checksums of large ranges of one tensor, so that a server need
// not read bytes again that it sends by sendfile. Of the ranges that start close
// together it keeps the latest, which bounds its memory. The zero value is empty, and
// it is safe for concurrent use.
type Checksums struct {
	mu    sync.Mutex
	slots []rangeChecksum
}

type rangeChecksum struct {
	offset, size int64
	checksum     uint64
}

// Get returns the checksum of a range that is not empty, if that is remembered.
func (c *Checksums) Get(offset, size int64) (checksum uint64, ok bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if i := offset / checksumSpacing; i < int64(len(c.slots)) && c.slots[i].offset == offset && c.slots[i].size == size {
		return c.slots[i].checksum, true
	}
	return 0, false
}

// Put remembers the checksum of a range of a tensor that has total bytes.
func (c *Checksums) Put(offset, size, total int64, checksum uint64) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.slots == nil {
		c.slots = make([]rangeChecksum, total/checksumSpacing+1)
	}
	c.slots[offset/checksumSpacing] = rangeChecksum{offset, size, checksum}
}
