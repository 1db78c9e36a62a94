// Package blocksum checks a file's blocks against a table of checksums, each
// block once.
//
// Block i is the bytes from i*size up to (i+1)*size of the file that lie in the
// covered range. Its checksum is their XXH3-64, little-endian, at 8*i in the table.
package blocksum

import (
	"encoding/binary"
	"math/bits"
	"sync"
	"sync/atomic"

	"github.com/zeebo/xxh3"

	"github.com/tensorbop/tensorbop/internal/source"
	"github.com/tensorbop/tensorbop/internal/vm"
)

// SumSize is the size of an entry in the table.
const SumSize = 8

// Count returns the number of blocks in a covered range that stops at end.
func Count(end, blockSize int64) int64 { return (end + blockSize - 1) / blockSize }

// Append appends the checksums of chunk, which starts at a block's start, to
// table. The first skip bytes of chunk precede the covered range.
func Append(table, chunk []byte, skip, blockSize int) []byte {
	for at := 0; at < len(chunk); at += blockSize {
		end := min(at+blockSize, len(chunk))
		table = binary.LittleEndian.AppendUint64(table, xxh3.Hash(chunk[min(max(at, skip), end):end]))
	}
	return table
}

// A Layout says where a file's blocks and their checksums lie.
type Layout struct {
	// Start and End bound the covered range. The table starts at End.
	Start, End int64
	// BlockSize is a power of two.
	BlockSize int64
}

// Checker checks the blocks of one file. Of a file that is lent it remembers which
// have passed: any other is read anew each time. It is safe for concurrent use.
type Checker struct {
	Layout
	in       *source.Reader
	shift    uint
	mismatch func(block, offset, size int64) error

	prepare sync.Once
	passed  []atomic.Uint32
}

// New returns a checker. Mismatch makes the error for a block that fails.
func New(in *source.Reader, l Layout, mismatch func(block, offset, size int64) error) *Checker {
	return &Checker{Layout: l, in: in, shift: uint(bits.TrailingZeros64(uint64(l.BlockSize))), mismatch: mismatch}
}

// Prepare allocates a bit for each block, and must precede any [Region.Check].
// It is apart from New so that opening a file costs the same at any size.
func (c *Checker) Prepare() {
	if c != nil && c.in.Lent != nil {
		c.prepare.Do(func() { c.passed = make([]atomic.Uint32, Count(c.End, c.BlockSize)/32+1) })
	}
}

// All checks every block, also those that have passed before. Visit, unless nil, is given
// the covered range in order, as it passes.
func (c *Checker) All(visit func(piece []byte, offset int64)) error {
	c.Prepare()
	// The blocks before Start are empty, and have entries all the same.
	for block := int64(0); block<<c.shift < c.End && min((block+1)<<c.shift, c.End) <= c.Start; block++ {
		sum, err := c.in.View(c.End+block*SumSize, SumSize)
		if err != nil {
			return err
		}
		if binary.LittleEndian.Uint64(sum) != xxh3.Hash(nil) {
			return c.mismatch(block, min((block+1)<<c.shift, c.End), 0)
		}
	}
	var sums []byte // from the piece's first block on; a remote file gives many pieces' at once
	return c.in.Each(c.Start, c.End-c.Start, max(vm.PieceSize, c.BlockSize), func(piece []byte, offset int64) (err error) {
		first := offset >> c.shift
		size := (Count(offset+int64(len(piece)), c.BlockSize) - first) * SumSize
		if int64(len(sums)) < size {
			sums, err = c.in.View(c.End+first*SumSize, min(max(size, vm.PieceSize), (Count(c.End, c.BlockSize)-first)*SumSize))
		}
		if err == nil {
			err, sums = c.compare(piece, sums[:size], offset), sums[size:]
		}
		if err == nil && visit != nil {
			visit(piece, offset)
		}
		return err
	})
}

// checkRange checks the blocks from one offset up to another, each at a block's edge.
func (c *Checker) checkRange(from, to int64) error {
	return c.in.Each(from, to-from, max(vm.PieceSize, c.BlockSize), func(piece []byte, offset int64) error {
		return c.check(c.in, piece, offset)
	})
}

// edges widens a range of the file to whole blocks.
func (c *Checker) edges(offset, size int64) (from, to int64) {
	mask := c.BlockSize - 1
	return max(offset&^mask, c.Start), min((offset+size+mask)&^mask, c.End)
}

// check checks data, which is whole blocks from an offset in the file.
func (c *Checker) check(in *source.Reader, data []byte, offset int64) error {
	block := offset >> c.shift
	sums, err := in.View(c.End+block*SumSize, (Count(offset+int64(len(data)), c.BlockSize)-block)*SumSize)
	if err != nil {
		return err
	}
	return c.compare(data, sums, offset)
}

// compare is check, given the blocks' checksums.
func (c *Checker) compare(data, sums []byte, offset int64) error {
	block := offset >> c.shift
	first, paired := block, c.BlockSize == pairBlock && canHashPairs()
	for ; len(data) > 0; block++ {
		if paired && offset%pairBlock == 0 { // what it leaves, or fails, is checked block by block
			n := matchPairs(data, sums)
			data, sums, offset, block, paired = data[n*pairBlock:], sums[n*SumSize:], offset+int64(n*pairBlock), block+int64(n), false
			if len(data) == 0 {
				break
			}
		}
		size := min((block+1)<<c.shift-offset, int64(len(data)))
		if xxh3.Hash(data[:size]) != binary.LittleEndian.Uint64(sums) {
			if c.markPassed(first, block); c.passed != nil {
				c.passed[block/32].And(^(1 << (block % 32)))
			}
			return c.mismatch(block, offset, size)
		}
		data, sums, offset = data[size:], sums[SumSize:], offset+size
	}
	c.markPassed(first, block)
	return nil
}

// markPassed notes the blocks from first up to end. An atomic write waits for the
// reads before it, so one after each block would stop the stream from memory.
func (c *Checker) markPassed(first, end int64) {
	for ; first < end && c.passed != nil; first = first | 31 + 1 {
		count := min(end, first|31+1) - first
		c.passed[first/32].Or(uint32((uint64(1)<<count - 1) << (first % 32)))
	}
}

// span checks those blocks under a range of a lent file that have not passed yet.
func (c *Checker) span(offset, size int) error {
	if size == 0 {
		return nil
	}
	last := uint(offset+size-1) >> (c.shift & 63)
	for i := uint(offset) >> (c.shift & 63); i <= last; i++ {
		switch word := c.passed[i/32].Load(); {
		case word == 1<<32-1:
			i |= 31
		case word&(1<<(i%32)) == 0:
			first := i
			for i < last && c.passed[(i+1)/32].Load()&(1<<((i+1)%32)) == 0 {
				i++
			}
			if err := c.checkRange(c.edges(int64(first)<<c.shift, int64(i-first+1)<<c.shift)); err != nil {
				return err
			}
		}
	}
	return nil
}

// read fills p from an offset in a file that is not lent. Whole blocks land in p and
// are checked there, unless so few that one read into a buffer is the better way.
func (c *Checker) read(in *source.Reader, p []byte, offset int64) error {
	const fewBlocks = 16
	size := int64(len(p))
	from, to := c.edges(offset, size)
	switch {
	case size == 0:
		return nil
	case to-from == size:
		if _, err := in.ReadAt(p, offset); err != nil {
			return err
		}
		return c.check(in, p, offset)
	case to-from <= fewBlocks*c.BlockSize:
		blocks := make([]byte, to-from)
		err := c.read(in, blocks, from)
		copy(p, blocks[offset-from:])
		return err
	}
	head, tail := -offset&(c.BlockSize-1), size-(offset+size)&(c.BlockSize-1)
	for _, part := range [][2]int64{{0, head}, {head, tail}, {tail, size}} {
		if err := c.read(in, p[part[0]:part[1]], offset+part[0]); err != nil {
			return err
		}
	}
	return nil
}
