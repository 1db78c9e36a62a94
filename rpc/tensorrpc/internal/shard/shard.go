// Package shard cuts a list of tensors into numbered shards. Server and client
// both do so, which is how the client knows exactly what must come next.
package shard

import (
	"errors"
	"fmt"
	"math"
	"sort"

	"github.com/tensorbop/tensorbop/tensor/store"
)

// The sizes of a shard, in bytes. The default keeps a shard in the CPU's cache
// between the socket and whatever hashes, converts or writes it.
const (
	DefaultSize = 1 << 20
	MaxSize     = 16 << 20
)

// A cursor is a tag above the number of frames sent, the header included.
const (
	frameBits = 40
	frameMask = 1<<frameBits - 1
)

// Cursor returns the cursor that follows a number of frames.
func Cursor(tag uint64, frames int64) uint64 { return Tag(tag) | uint64(frames) }

// Tag returns the part of a cursor that is the same throughout a stream.
func Tag(cursor uint64) uint64 { return cursor &^ frameMask }

// Frames returns the number of frames that came before a cursor.
func Frames(cursor uint64) int64 { return int64(cursor & frameMask) }

// A Span is the place of one shard.
type Span struct {
	Tensor int
	Offset int64
	Size   int
}

// A Layout numbers shards from 0. A tensor without bytes has none.
type Layout struct {
	// Count is the number of shards, Bytes their sum and Largest the largest.
	Count, Bytes int64
	Largest      int

	tensors []cut
}

type cut struct{ size, step, first int64 }

// New cuts valid tensors into shards of size bytes, rounded down to whole
// elements or quantized blocks, but of one at least.
func New(tensors []store.Info, size int) (*Layout, error) {
	l := &Layout{tensors: make([]cut, len(tensors))}
	for i, t := range tensors {
		_, block := t.DType.Block()
		c := cut{size: t.Size(), step: int64(max(size-size%block, block)), first: l.Count}
		if c.size > math.MaxInt64-MaxSize-l.Bytes {
			return nil, errors.New("the tensors' sizes add up to more than 2^63 bytes")
		}
		l.tensors[i], l.Largest = c, max(l.Largest, int(min(c.size, c.step)))
		l.Bytes += c.size
		if l.Count += (c.size + c.step - 1) / c.step; l.Count >= frameMask {
			return nil, fmt.Errorf("shards of %d bytes would be more than 2^%d", size, frameBits)
		}
	}
	return l, nil
}

// FirstFrom returns the first shard that has at least this many bytes before it, or Count.
func (l *Layout) FirstFrom(bytes int64) int64 {
	left := bytes
	for _, c := range l.tensors {
		if left <= c.size {
			return c.first + (left+c.step-1)/c.step
		}
		left -= c.size
	}
	return l.Count
}

// Holding returns the shard that holds a byte of a tensor.
func (l *Layout) Holding(tensor int, offset int64) int64 {
	return l.tensors[tensor].first + offset/l.tensors[tensor].step
}

// At returns shard n, which is below Count.
func (l *Layout) At(n int64) Span {
	i := sort.Search(len(l.tensors), func(i int) bool { return l.tensors[i].first > n }) - 1
	c := l.tensors[i]
	offset := (n - c.first) * c.step
	return Span{Tensor: i, Offset: offset, Size: int(min(c.step, c.size-offset))}
}
