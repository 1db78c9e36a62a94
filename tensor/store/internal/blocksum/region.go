package blocksum

import (
	"slices"
	"sync"
	"sync/atomic"

	"github.com/tensorbop/tensorbop/internal/source"
	"github.com/tensorbop/tensorbop/internal/vm"
)

// Region is a part of a file, with the means to check it. With none, as in a
// Region of heap memory, every check passes. The ranges that its methods take count
// from its start, and must lie within it.
type Region struct {
	// Data is the bytes, if they are [Region.Lent].
	Data         []byte
	In           *source.Reader
	Offset, Size int64 // in the file
	Checker      *Checker
	// Whole stands in for a nil Checker where one checksum covers the whole region.
	Whole *Once
}

// Span returns a range of a file as a region. The offset of an empty one means nothing.
func Span(in *source.Reader, offset, size int64) Region {
	if size == 0 {
		offset = 0
	}
	r := Region{In: in, Offset: offset, Size: size}
	if in.Lent != nil {
		r.Data = in.Lent[offset : offset+size : offset+size]
	}
	return r
}

// Memory returns heap memory as a region.
func Memory(data []byte) Region { return Region{Data: slices.Clip(data), Size: int64(len(data))} }

// Lent reports whether the bytes lie in memory, and need not be read from the source.
func (r *Region) Lent() bool { return int64(len(r.Data)) == r.Size }

// View returns checked bytes, read-only: a part of Data, or else a copy on the heap.
func (r *Region) View(offset, size int64) ([]byte, error) {
	if r.Lent() {
		return r.Data[offset : offset+size : offset+size], r.Check(int(offset), int(size))
	}
	b, err := source.Alloc(size)
	if err != nil {
		return nil, err
	}
	return b, r.ReadAt(b, offset)
}

// ReadAt fills p with checked bytes.
func (r *Region) ReadAt(p []byte, offset int64) (err error) {
	switch {
	case r.Lent():
		if err = r.Check(int(offset), len(p)); err == nil {
			vm.Copy(p, r.Data[offset:][:len(p)])
		}
	case r.Checker != nil:
		err = r.Checker.read(r.In, p, r.Offset+offset)
	default:
		if err = r.Whole.run(r.In); err == nil {
			_, err = r.In.ReadAt(p, r.Offset+offset)
		}
	}
	return err
}

// Check checks the blocks under a range of a region that is lent.
func (r *Region) Check(offset, size int) error {
	if r.Checker == nil {
		return r.Whole.run(r.In)
	}
	return r.Checker.span(int(r.Offset)+offset, size)
}

// CheckEach is Check for the size bytes at each of indexes times stride.
func (r *Region) CheckEach(indexes []uint64, stride, size int) error {
	c := r.Checker
	if c == nil || size == 0 {
		return r.Whole.run(r.In)
	}
	for _, index := range indexes {
		if at := int(index) * stride; !r.Passed(at, size) {
			if err := c.span(int(r.Offset)+at, size); err != nil {
				return err
			}
		}
	}
	return nil
}

// Passed is a quick test, which inlines, of whether a short range that is not empty
// has passed its Checker already. If it reports false, call [Region.Check].
func (r *Region) Passed(offset, size int) bool {
	c, at := r.Checker, uint(r.Offset)+uint(offset)
	if c == nil {
		return r.Whole == nil
	}
	first, last := at>>(c.shift&63), (at+uint(size)-1)>>(c.shift&63)
	return last-first <= 1 && c.passed[first/32].Load()>>(first%32)&(c.passed[last/32].Load()>>(last%32))&1 != 0
}

// Once is a check that is not made again after it has passed. A nil one passes.
type Once struct {
	Check func(*source.Reader) error

	mu     sync.Mutex
	passed atomic.Bool
}

func (o *Once) run(in *source.Reader) error {
	if o == nil || o.passed.Load() {
		return nil
	}
	return o.runSlow(in)
}

func (o *Once) runSlow(in *source.Reader) (err error) {
	o.mu.Lock()
	defer o.mu.Unlock()
	if !o.passed.Load() {
		err = o.Check(in)
		o.passed.Store(err == nil)
	}
	return err
}
