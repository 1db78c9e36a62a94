package ranged

import (
	"bytes"
	"context"
	"sync"
)

const (
	pageSize      = 4 << 10 // a block of a .tbop file
	maxCachedRead = 64 << 10
	// maxPages bounds each of a cache's two generations.
	maxPages = 2048
)

// A pageCache keeps what short reads have fetched, such as the pages of a key index and
// of a table of checksums. A page that is wanted by several readers is fetched once.
type pageCache struct {
	head []byte // what opening read: whole pages, or the whole object

	mu         sync.Mutex
	young, old map[int64]*page
}

type page struct {
	ready chan struct{}
	data  []byte // nil after ready if the fetch failed
}

func (c *pageCache) seed(head []byte, size int64) {
	if c.head = head; int64(len(head)) < size {
		c.head = head[:len(head)/pageSize*pageSize]
	}
}

// contradicts reports whether data, from an offset in the object, differs from the head.
func (c *pageCache) contradicts(data []byte, offset int64) bool {
	head := c.head[min(offset, int64(len(c.head))):]
	return !bytes.HasPrefix(data, head[:min(len(head), len(data))])
}

func (c *pageCache) read(ctx context.Context, o *object, p []byte, offset int64) error {
	n := copy(p, c.head[min(offset, int64(len(c.head))):])
	for p, offset = p[n:], offset+int64(n); len(p) > 0; p, offset = p[n:], offset+int64(n) {
		first := offset / pageSize
		pg, claimed := c.claim(first, (offset+int64(len(p))-1)/pageSize)
		if len(claimed) > 0 {
			if err := c.fill(ctx, o, first, claimed); err != nil {
				return err
			}
		}
		select {
		case <-pg.ready:
		case <-ctx.Done():
			return ctx.Err()
		}
		if n = 0; pg.data != nil {
			n = copy(p, pg.data[offset%pageSize:])
		}
	}
	return nil
}

// claim returns the first page. If that is missing, it also returns the run of missing
// pages from there up to last, which the caller must fill.
func (c *pageCache) claim(first, last int64) (pg *page, claimed []*page) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.young == nil || len(c.young) >= maxPages {
		c.old, c.young = c.young, map[int64]*page{}
	}
	for n := first; n <= last && c.young[n] == nil && c.old[n] == nil; n++ {
		c.young[n] = &page{ready: make(chan struct{})}
		claimed = append(claimed, c.young[n])
	}
	if c.young[first] == nil {
		c.young[first] = c.old[first]
	}
	return c.young[first], claimed
}

func (c *pageCache) fill(ctx context.Context, o *object, first int64, pages []*page) error {
	data := make([]byte, min(int64(len(pages))*pageSize, o.size-first*pageSize))
	err := o.fetch(ctx, data, first*pageSize)
	c.mu.Lock()
	defer c.mu.Unlock()
	for i, pg := range pages {
		if err == nil {
			pg.data = bytes.Clone(data[i*pageSize : min((i+1)*pageSize, len(data))])
		} else {
			delete(c.young, first+int64(i))
			delete(c.old, first+int64(i))
		}
		close(pg.ready)
	}
	return err
}
