// Package cache keeps blocks of remote objects in a folder of bounded size. Readers that
// want the same block at the same time share one fetch. docs/download-formats.md specifies
// the files.
package cache

import (
	"container/list"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"sync"
	"time"

	"github.com/tensorbop/tensorbop/internal/filelock"
)

const (
	// MinSize is the smallest cache.
	MinSize = 2 * blockSize
	// diskUnit is what a file system rounds a file's size up to.
	diskUnit = 4096
	// warnEvery is the least time between two warnings.
	warnEvery = time.Minute
)

// A Cache is a folder of blocks, which one process uses at a time. It is safe for
// concurrent use.
type Cache struct {
	dir     string
	maxSize int64
	warn    func(string)
	lock    *os.File

	mu      sync.Mutex
	blocks  map[key]*list.Element
	recent  list.List // of stored, the last used first
	size    int64     // of those, and of the blocks that are being written
	flights map[key]*flight
	warned  time.Time
	closed  bool
}

// stored is a block in the folder.
type stored struct {
	key
	size int64 // on disk
}

// Open takes over the blocks in dir, which it makes if need be, and leaves other files
// alone. warn, unless nil, hears of blocks that cannot be stored or are damaged.
func Open(dir string, maxSize int64, warn func(string)) (*Cache, error) {
	if maxSize < MinSize {
		return nil, fmt.Errorf("a cache of %d bytes is too small: it needs %d at least", maxSize, MinSize)
	}
	dir, err := filepath.Abs(dir)
	if err == nil {
		err = os.MkdirAll(dir, 0o700) // it holds what took credentials to read
	}
	if err != nil {
		return nil, err
	}
	c := &Cache{dir: dir, maxSize: maxSize, warn: warn, blocks: map[key]*list.Element{}, flights: map[key]*flight{}}
	if c.lock, err = filelock.Try(filepath.Join(dir, ".tensorbop-cache.lock")); err != nil {
		return nil, err
	}
	if err := c.scan(); err != nil {
		c.lock.Close()
		return nil, err
	}
	return c, nil
}

// scan lists the blocks of earlier processes, in the order in which they were fetched.
func (c *Cache) scan() error {
	entries, err := os.ReadDir(c.dir)
	if err != nil {
		return err
	}
	var files []fs.FileInfo
	for _, e := range entries {
		if _, ours := parseKey(e.Name()); ours && e.Type().IsRegular() {
			if info, err := e.Info(); err == nil {
				files = append(files, info)
			}
		}
	}
	slices.SortFunc(files, func(a, b fs.FileInfo) int { return a.ModTime().Compare(b.ModTime()) })
	for _, info := range files {
		k, _ := parseKey(info.Name())
		c.blocks[k] = c.recent.PushFront(stored{k, onDisk(info.Size())})
		c.size += onDisk(info.Size())
	}
	c.reserve(0)
	return nil
}

func onDisk(size int64) int64 { return (size/diskUnit + 1) * diskUnit }

// Close lets another process use the folder. Open sources go on without it.
func (c *Cache) Close() error {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.closed {
		return nil
	}
	c.closed = true
	clear(c.blocks)
	return c.lock.Close()
}

func (c *Cache) path(k key) string { return filepath.Join(c.dir, k.String()) }

// reserve removes the blocks that were used longest ago until size more bytes fit. It
// reports false if the blocks that are being written leave no room. c.mu is held.
func (c *Cache) reserve(size int64) bool {
	for c.size+size > c.maxSize {
		if c.recent.Len() == 0 {
			return false
		}
		c.remove(c.recent.Back())
	}
	c.size += size
	return true
}

func (c *Cache) remove(e *list.Element) {
	block := c.recent.Remove(e).(stored)
	delete(c.blocks, block.key)
	c.size -= block.size
	_ = os.Remove(c.path(block.key)) // it may be gone already
}

// store keeps the block that a flight has brought, if it can, and ends the flight.
func (c *Cache) store(k key, data []byte) {
	size := onDisk(int64(headerSize + len(data)))
	c.mu.Lock()
	fits := !c.closed && c.reserve(size)
	c.mu.Unlock()
	var err error
	if fits {
		err = writeBlock(c.path(k), k, data)
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	delete(c.flights, k)
	switch {
	case err != nil:
		c.size -= size
		c.warnf("a block was not cached: %v", err)
	case fits && !c.closed:
		c.blocks[k] = c.recent.PushFront(stored{k, size})
	}
}

// drop removes a block that could not be read, unless it has been removed since it was found.
func (c *Cache) drop(e *list.Element, cause error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.blocks[e.Value.(stored).key] == e {
		c.remove(e)
		c.warnf("a cached block is fetched again: %v", cause)
	}
}

// warnf is called with c.mu held.
func (c *Cache) warnf(format string, args ...any) {
	if c.warn != nil && (c.warned.IsZero() || time.Since(c.warned) >= warnEvery) {
		c.warned = time.Now()
		c.warn(fmt.Sprintf(format, args...))
	}
}
