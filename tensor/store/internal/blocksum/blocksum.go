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

// Checker remembers which blocks have passed. It is safe for concurrent use.
type Checker struct {
	file     []byte // ends where the covered range does
	start    int
	table    []byte
	shift    uint
	mismatch func(block, offset, size int) error

	prepare sync.Once
	passed  []atomic.Uint32
}

// New returns a checker of file[start:]. The block size is a power of two, and
// mismatch makes the error for a block that fails.
func New(file []byte, start int, table []byte, blockSize int, mismatch func(block, offset, size int) error) *Checker {
	return &Checker{file: file, start: start, table: table, shift: uint(bits.TrailingZeros(uint(blockSize))), mismatch: mismatch}
}

// Prepare allocates a bit for each block, and must precede any [Region.Check].
// It is apart from New so that opening a file costs the same at any size.
func (c *Checker) Prepare() {
	if c != nil {
		c.prepare.Do(func() { c.passed = make([]atomic.Uint32, len(c.table)/SumSize/32+1) })
	}
}

// All checks every block, also those that have passed before.
func (c *Checker) All() error {
	c.Prepare()
	for block := range len(c.table) / SumSize {
		if at := block << c.shift; at%vm.PieceSize == 0 {
			c.prefault(at, len(c.file))
		}
		if err := c.block(block); err != nil {
			return err
		}
	}
	return nil
}

// prefault brings in the next piece of file[from:end], at least to the end of its
// first block, and returns where that piece ends.
func (c *Checker) prefault(from, end int) int {
	end = from + min(max(min(end-from, vm.PieceSize), 1<<c.shift), len(c.file)-from)
	vm.Prefault(c.file[from:end])
	return end
}

func (c *Checker) block(i int) error {
	end := i<<c.shift + min(1<<c.shift, len(c.file)-i<<c.shift)
	begin := min(max(i<<c.shift, c.start), end)
	if xxh3.Hash(c.file[begin:end]) != binary.LittleEndian.Uint64(c.table[i*SumSize:]) {
		c.passed[i/32].And(^(1 << (i % 32)))
		return c.mismatch(i, begin, end-begin)
	}
	c.passed[i/32].Or(1 << (i % 32))
	return nil
}

func (c *Checker) span(offset, size int) error {
	if size == 0 {
		return nil
	}
	last, resident := uint(offset+size-1)>>(c.shift&63), 0
	for i := uint(offset) >> (c.shift & 63); i <= last; i++ {
		switch word := c.passed[i/32].Load(); {
		case word == 1<<32-1:
			i |= 31
		case word&(1<<(i%32)) == 0:
			if at := int(i) << c.shift; at >= resident {
				resident = c.prefault(at, offset+size)
			}
			if err := c.block(int(i)); err != nil {
				return err
			}
		}
	}
	return nil
}

// Region is a part of a file, with the means to check it. With none, as in a
// Region of heap memory, every check passes.
type Region struct {
	Data    []byte
	Offset  int // of Data in the file
	Checker *Checker
	// Whole stands in for a nil Checker where one checksum covers all of Data.
	Whole *Once
}

// Once is a check that is not made again after it has passed. A nil one passes.
type Once struct {
	Check func() error

	mu     sync.Mutex
	passed atomic.Bool
}

func (o *Once) run() error {
	if o == nil || o.passed.Load() {
		return nil
	}
	return o.runSlow()
}

func (o *Once) runSlow() (err error) {
	o.mu.Lock()
	defer o.mu.Unlock()
	if !o.passed.Load() {
		err = o.Check()
		o.passed.Store(err == nil)
	}
	return err
}

// Check checks the blocks under Data[offset:offset+size], which must be in range.
func (r *Region) Check(offset, size int) error {
	if r.Checker == nil {
		return r.Whole.run()
	}
	return r.Checker.span(r.Offset+offset, size)
}

// CheckEach is Check for the size bytes at each of indexes times stride.
func (r *Region) CheckEach(indexes []uint64, stride, size int) error {
	c := r.Checker
	if c == nil || size == 0 {
		return r.Whole.run()
	}
	shift, passed := c.shift&63, c.passed
	for _, index := range indexes {
		at := r.Offset + int(index)*stride
		first, last := uint(at)>>shift, uint(at+size-1)>>shift
		if last-first <= 1 && passed[first/32].Load()>>(first%32)&(passed[last/32].Load()>>(last%32))&1 != 0 {
			continue
		}
		if err := c.span(at, size); err != nil {
			return err
		}
	}
	return nil
}
