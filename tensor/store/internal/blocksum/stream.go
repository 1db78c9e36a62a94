package blocksum

import (
	"context"
	"encoding/binary"
	"io"
	"sync"

	"github.com/zeebo/xxh3"

	"github.com/tensorbop/tensorbop/internal/source"
)

// A Stream reads checked ranges of a file that is not lent, as they arrive. Regions
// whose streams are equal can share a request.
type Stream struct {
	in      *source.Reader
	checker *Checker
	whole   *Once
}

// Stream returns the stream of a region that is not lent. Its offsets are the file's.
func (r *Region) Stream() Stream { return Stream{r.In, r.Checker, r.Whole} }

// BlockSize returns the size of the blocks that are read whole to be checked, or 0.
func (s Stream) BlockSize() int64 {
	if s.checker == nil {
		return 0
	}
	return s.checker.BlockSize
}

// OpenRange reads a range that is not empty. Read gives only bytes that have passed.
func (s Stream) OpenRange(ctx context.Context, offset, size int64) (io.ReadCloser, error) {
	c := s.checker
	if c == nil {
		if err := s.whole.run(s.in.WithContext(ctx)); err != nil {
			return nil, err
		}
		return s.in.OpenRange(ctx, offset, size)
	}
	from, to := c.edges(offset, size)
	first := from >> c.shift
	ctx, cancel := context.WithCancel(ctx)
	r := &checkedRange{Checker: c, cancel: cancel, at: from, end: to, skip: offset - from, left: size}
	r.fetching.Go(func() { // at the same time as the blocks, which saves a round trip
		r.sums, r.sumsErr = s.in.WithContext(ctx).Copy(c.End+first*SumSize, (Count(to, c.BlockSize)-first)*SumSize)
	})
	body, err := s.in.OpenRange(ctx, from, to-from)
	if err != nil {
		cancel()
		r.fetching.Wait()
		return nil, err
	}
	r.body = body
	return r, nil
}

// A checkedRange reads the whole blocks under a range, and gives the range.
type checkedRange struct {
	*Checker
	body       io.ReadCloser
	cancel     context.CancelFunc
	fetching   sync.WaitGroup // the next two
	sumsErr    error
	sums       []byte // of the blocks from at on
	at, end    int64  // in the file: what body has yet to give
	skip, left int64  // bytes of the blocks before the range, and of the range
	block      []byte // for a block that is not wanted whole, or does not fit
	pending    []byte // the part of block that Read has yet to give
}

func (r *checkedRange) Read(p []byte) (n int, err error) {
	if r.left == 0 {
		return 0, io.EOF
	}
	p = p[:min(int64(len(p)), r.left)]
	if size := r.blockEnd(r.at) - r.at; len(r.pending) == 0 && (r.skip > 0 || int64(len(p)) < size) {
		if r.block == nil {
			r.block = make([]byte, r.BlockSize)
		}
		if _, err := r.readBlocks(r.block[:size]); err != nil {
			return 0, err
		}
		r.pending, r.skip = r.block[r.skip:size], 0
	}
	if len(r.pending) > 0 {
		n = copy(p, r.pending)
		r.pending = r.pending[n:]
	} else if n, err = r.readBlocks(p); err != nil {
		return 0, err
	}
	r.left -= int64(n)
	return n, nil
}

// blockEnd returns the end of the block that holds an offset.
func (r *checkedRange) blockEnd(offset int64) int64 { return min(offset|(r.BlockSize-1)+1, r.end) }

// readBlocks reads and checks as many blocks as have arrived and fit in p, and one at least.
func (r *checkedRange) readBlocks(p []byte) (int, error) {
	if end := r.at + int64(len(p)); end < r.end {
		p = p[:end&^(r.BlockSize-1)-r.at]
	}
	n, err := io.ReadAtLeast(r.body, p, 1)
	if err == nil {
		whole := int(r.blockEnd(r.at+int64(n)-1) - r.at)
		_, err = io.ReadFull(r.body, p[n:whole])
		n = whole
	}
	if err == nil {
		r.fetching.Wait()
		err = r.sumsErr
	}
	if err != nil {
		return 0, err
	}
	for data := p[:n]; len(data) > 0; r.sums = r.sums[SumSize:] {
		size := r.blockEnd(r.at) - r.at
		if xxh3.Hash(data[:size]) != binary.LittleEndian.Uint64(r.sums) {
			return 0, r.mismatch(r.at>>r.shift, r.at, size)
		}
		data, r.at = data[size:], r.at+size
	}
	return n, nil
}

func (r *checkedRange) Close() error {
	defer r.fetching.Wait()
	defer r.cancel()
	return r.body.Close()
}
