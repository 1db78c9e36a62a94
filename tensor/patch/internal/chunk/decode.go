package chunk

import (
	"crypto/subtle"
	"errors"
	"fmt"
	"slices"
	"sync"

	"github.com/tensorbop/tensorbop/tensor/patch/internal/frame"
)

// headerSize is the size of a chunk's number and width.
const headerSize = 5

// Number returns the number of the chunk that a payload makes.
func Number(payload []byte) (int64, error) {
	if len(payload) < headerSize {
		return 0, errors.New("the payload has no header")
	}
	return int64(le.Uint32(payload)), nil
}

// A Chunk is a decompressed chunk frame. Its methods take any range of whole elements of
// the chunk, as the range's bytes and their offset in the chunk.
type Chunk struct {
	Kind  frame.Kind
	Width int

	positions []uint32
	elements  []byte // differences, XORs or new values
	samples   []byte // a view of the payload
}

// A Decoder decodes chunks, one at a time. The zero value is ready.
type Decoder struct {
	chunk        *Chunk
	gaps, planes []byte
}

// spareChunks spares a follower the page faults of fresh memory for each patch.
var spareChunks = sync.Pool{New: func() any { return new(Chunk) }}

// Decode decodes a chunk of size bytes. The result is valid until the next call, and
// while the payload is.
func (d *Decoder) Decode(kind frame.Kind, payload []byte, size int) (*Chunk, error) {
	if _, err := Number(payload); err != nil {
		return nil, err
	}
	if d.chunk == nil {
		d.chunk = spareChunks.Get().(*Chunk)
	}
	c, r := d.chunk, reader{rest: payload[headerSize:]}
	c.Kind, c.Width, c.positions = kind, int(payload[headerSize-1]), c.positions[:0]
	if w := c.Width; w != 1 && w != 2 && w != 4 && w != 8 || size%w != 0 {
		return nil, fmt.Errorf("a width of %d for %d bytes", w, size)
	}
	count, samples := size/c.Width, 0
	switch n := count; kind {
	case frame.Sparse:
		count = r.count("the number of changes", 1, n)
		d.gaps = sized(d.gaps, r.count("the size of the gaps", 1, n))
		if r.block(d.gaps); r.err == nil {
			c.positions, r.err = positionsOf(c.positions, d.gaps, count, n)
		}
		samples = (count + sparseSamples - 1) / sparseSamples
	case frame.Dense:
		samples = (count + denseSamples - 1) / denseSamples
	}
	d.planes = sized(d.planes, count*c.Width)
	r.planes(d.planes, c.Width)
	if kind == frame.Sparse {
		c.elements = differencesOf(c.elements, d.planes, c.Width)
	} else {
		c.elements = join(c.elements, d.planes, c.Width)
	}
	c.samples = r.take(samples * c.Width)
	return c, r.end()
}

// Keep makes the last chunk stay valid until its Release.
func (d *Decoder) Keep() { d.chunk = nil }

// Release ends the use of a chunk that was kept.
func (c *Chunk) Release() {
	c.samples = nil
	spareChunks.Put(c)
}

// Memory returns the bytes that keeping c takes.
func (c *Chunk) Memory() int { return 4*cap(c.positions) + cap(c.elements) }

// within returns which of the positions lie in a range of bytes.
func (c *Chunk) within(offset, size int) (from, to int) {
	if offset == 0 && int(c.positions[len(c.positions)-1])*c.Width < size {
		return 0, len(c.positions)
	}
	from, _ = slices.BinarySearch(c.positions, uint32(offset/c.Width))
	n, _ := slices.BinarySearch(c.positions[from:min(len(c.positions), from+size/c.Width)], uint32((offset+size)/c.Width))
	return from, from + n
}

// Matches reports whether the samples that fall in a range are those of old.
func (c *Chunk) Matches(old []byte, offset int) bool {
	first, differ := offset/c.Width, uint64(0)
	switch c.Kind {
	case frame.Sparse:
		from, to := c.within(offset, len(old))
		for i := (from + sparseSamples - 1) / sparseSamples; i*sparseSamples < to; i++ {
			differ |= load(old, int(c.positions[i*sparseSamples])-first, c.Width) ^ load(c.samples, i, c.Width)
		}
	case frame.Dense:
		for i := (first + denseSamples - 1) / denseSamples; i*denseSamples < first+len(old)/c.Width; i++ {
			differ |= load(old, i*denseSamples-first, c.Width) ^ load(c.samples, i, c.Width)
		}
	}
	return differ == 0
}

// Apply turns a range's old bytes into those of the result.
func (c *Chunk) Apply(data []byte, offset int) {
	switch c.Kind {
	case frame.Sparse:
		from, to := c.within(offset, len(data))
		addDifferences(data, uint32(offset/c.Width), c.positions[from:to], c.elements[from*c.Width:], c.Width)
	case frame.Dense:
		subtle.XORBytes(data, data, c.elements[offset:])
	default:
		copy(data, c.elements[offset:])
	}
}

// Changes calls report with each stretch of a range that Apply may change, counted from
// the range's start. It joins stretches that are at most gap bytes apart.
func (c *Chunk) Changes(offset, size, gap int, report func(start, end int)) {
	if c.Kind != frame.Sparse {
		report(0, size)
		return
	}
	from, to := c.within(offset, size)
	positions, reach := c.positions[from:to], uint32(gap/c.Width)+1
	for start, i := 0, 0; i < len(positions); i++ {
		// Where changes are close together, one comparison passes over several.
		const leap = 8
		for i+leap < len(positions) && positions[i+leap]-positions[i] <= reach {
			i += leap
		}
		if i+1 == len(positions) || positions[i+1]-positions[i] > reach {
			report(int(positions[start])*c.Width-offset, int(positions[i]+1)*c.Width-offset)
			start = i + 1
		}
	}
}
