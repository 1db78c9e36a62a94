package cache

import (
	"container/list"
	"context"
	"io"
	"io/fs"
	"sync"

	"golang.org/x/sync/errgroup"

	"github.com/tensorbop/tensorbop/internal/cast"
	"github.com/tensorbop/tensorbop/internal/source"
)

const (
	// windowBlocks is the most blocks that a reader asks for at a time. A range of 8 MiB
	// touches this many.
	windowBlocks = 9
	// A long ReadAt has this many parts of this size in flight.
	longReadParts = 32
	longReadPart  = 4 * blockSize
)

// Wrap returns s with its reads going through the cache, or s itself if it has no version
// by which to know its blocks again.
func (c *Cache) Wrap(s source.Source) source.Source {
	remote, ok := s.(source.Remote)
	if !ok {
		return s
	}
	object, version := remote.Identity()
	if version == "" {
		return s
	}
	cached := &cachedSource{Remote: remote, cache: c, object: objectKey(object, version)}
	cached.ctx, cached.cancel = context.WithCancel(context.Background())
	return cached
}

type cachedSource struct {
	source.Remote
	cache  *Cache
	object [16]byte

	// A fetch outlives the reader that began it, since others may be waiting for it.
	ctx     context.Context
	cancel  context.CancelFunc
	fetches sync.WaitGroup
}

// A flight is a block that is being fetched, or has been and is being stored.
type flight struct {
	done chan struct{}
	data []byte // nil if the fetch has failed
	err  error  // nil too if its source was closed, after which another may try
}

// A claim is where a block is to be had: one of the two is nil.
type claim struct {
	stored *list.Element
	flight *flight
}

func (s *cachedSource) sizeOf(block int64) int { return int(min(blockSize, s.Size()-block*blockSize)) }

// claim finds the blocks from first up to end, and starts one fetch for each run of them
// that is neither stored nor on its way.
func (s *cachedSource) claim(first, end int64) ([]claim, error) {
	c, claims := s.cache, make([]claim, end-first)
	c.mu.Lock()
	defer c.mu.Unlock()
	if s.ctx.Err() != nil {
		return nil, fs.ErrClosed
	}
	var run []*flight
	start := func(end int64) {
		if flights := run; len(flights) > 0 {
			s.fetches.Go(func() { s.fetch(end-int64(len(flights)), flights) })
		}
		run = nil
	}
	for n := first; n < end; n++ {
		k := key{s.object, n}
		found := claim{c.blocks[k], c.flights[k]}
		if found.stored != nil {
			c.recent.MoveToFront(found.stored)
		}
		if found != (claim{}) {
			start(n)
		} else {
			found.flight = &flight{done: make(chan struct{})}
			c.flights[k], run = found.flight, append(run, found.flight)
		}
		claims[n-first] = found
	}
	start(end)
	return claims, nil
}

// fetch brings consecutive blocks with one request.
func (s *cachedSource) fetch(first int64, flights []*flight) {
	offset := first * blockSize
	body, err := s.Remote.OpenRange(s.ctx, offset, min(int64(len(flights))*blockSize, s.Size()-offset))
	if err == nil {
		defer body.Close()
	}
	for i, f := range flights {
		k := key{s.object, first + int64(i)}
		if flights[i] = nil; err == nil {
			f.data = cast.Uncleared(s.sizeOf(k.number), 1)
			_, err = io.ReadFull(body, f.data)
		}
		if err == nil {
			close(f.done)
			s.cache.store(k, f.data)
			continue
		}
		if f.data = nil; s.ctx.Err() == nil {
			f.err = err
		}
		s.cache.mu.Lock()
		delete(s.cache.flights, k)
		s.cache.mu.Unlock()
		close(f.done)
	}
}

// Close returns once the blocks that have arrived are stored.
func (s *cachedSource) Close() error {
	s.cache.mu.Lock()
	s.cancel()
	s.cache.mu.Unlock()
	s.fetches.Wait()
	return s.Remote.Close()
}

func (s *cachedSource) OpenRange(ctx context.Context, offset, size int64) (io.ReadCloser, error) {
	return &reader{source: s, ctx: ctx, at: offset, end: offset + size}, ctx.Err()
}

func (s *cachedSource) ReadAt(ctx context.Context, p []byte, offset int64) error {
	read := func(ctx context.Context, p []byte, offset int64) error {
		r := reader{source: s, ctx: ctx, at: offset, end: offset + int64(len(p))}
		defer r.Close()
		_, err := io.ReadFull(&r, p)
		return err
	}
	if len(p) <= longReadPart {
		return read(ctx, p, offset)
	}
	group, ctx := errgroup.WithContext(ctx)
	group.SetLimit(longReadParts)
	for at := 0; at < len(p); at += longReadPart {
		group.Go(func() error { return read(ctx, p[at:][:min(longReadPart, len(p)-at)], offset+int64(at)) })
	}
	return group.Wait()
}

// A reader gives a range block by block.
type reader struct {
	source  *cachedSource
	ctx     context.Context
	at, end int64
	claims  []claim // of the block at at, and those after it
	pending []byte  // the bytes from at on that are in memory
	buffer  *[blockSize]byte
}

var buffers = sync.Pool{New: func() any { return new([blockSize]byte) }}

func (r *reader) Read(p []byte) (int, error) {
	if r.at == r.end {
		return 0, io.EOF
	}
	for len(r.pending) == 0 {
		if err := r.load(); err != nil {
			return 0, err
		}
	}
	n := copy(p, r.pending)
	r.pending, r.at = r.pending[n:], r.at+int64(n)
	return n, nil
}

// load fills pending from the next block, or else has that claimed anew.
func (r *reader) load() (err error) {
	s, number := r.source, r.at/blockSize
	if err := r.ctx.Err(); err != nil {
		return err
	}
	if len(r.claims) == 0 {
		if r.claims, err = s.claim(number, min(number+windowBlocks, (r.end+blockSize-1)/blockSize)); err != nil {
			return err
		}
	}
	found, k := r.claims[0], key{s.object, number}
	r.claims[0], r.claims = claim{}, r.claims[1:]
	var block []byte
	start, end := int(r.at%blockSize), int(min(r.end-number*blockSize, blockSize))
	if f := found.flight; f != nil {
		select {
		case <-f.done:
			block, err = f.data, f.err
		case <-r.ctx.Done():
			err = r.ctx.Err()
		}
	} else {
		if r.buffer == nil {
			r.buffer = buffers.Get().(*[blockSize]byte)
		}
		block = r.buffer[:s.sizeOf(number)]
		if cause := readBlock(s.cache.path(k), k, block, start, end); cause != nil {
			s.cache.drop(found.stored, cause)
			block = nil
		}
	}
	if block == nil {
		r.claims = nil
		return err
	}
	r.pending = block[start:end]
	return nil
}

func (r *reader) Close() error {
	if r.buffer != nil {
		buffers.Put(r.buffer)
	}
	r.buffer, r.pending, r.claims, r.at = nil, nil, nil, r.end
	return nil
}
