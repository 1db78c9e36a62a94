package store

import (
	"cmp"
	"context"
	"io"
	"math"
	"sort"

	"github.com/tensorbop/tensorbop/internal/readplan"
	"github.com/tensorbop/tensorbop/internal/source"
	"github.com/tensorbop/tensorbop/tensor"
	"github.com/tensorbop/tensorbop/tensor/store/internal/blocksum"
)

// maxConcurrency keeps a mistyped number from using up the process's descriptors.
const maxConcurrency = 1024

// WithConcurrency sets how many ranges of a remote file one transfer has in flight: 1 to
// 1024. The default is 32. It is for opening the file.
func WithConcurrency(ranges int) Option {
	return only(opening, "WithConcurrency", func(c *config) {
		if c.transfers.Concurrency, c.seam().Settings.Ranges = ranges, ranges; ranges < 1 || ranges > maxConcurrency {
			c.refuse("%d ranges in flight are not within 1 to %d (store.WithConcurrency)", ranges, maxConcurrency)
		}
	})
}

// WithReadAhead sets the memory for the bytes of a remote file that arrive before their
// turn, in the transfers that deliver in order. They share it, but each takes a range and
// a shard in any case. The default is 128 MiB. It is for opening the file.
func WithReadAhead(bytes int64) Option {
	return only(opening, "WithReadAhead", func(c *config) {
		if c.transfers.ReadAhead = bytes; bytes < 1 {
			c.refuse("a read-ahead of %d bytes is not positive (store.WithReadAhead)", bytes)
		}
	})
}

// WithMaxOverread limits what a slice across columns reads from a remote file to a multiple
// of what it keeps. A slice within the limit is read with the gaps between its rows, in
// long ranges. A narrower one costs a request for each row. The default is 16, and 0 means
// no limit. It is for opening the file.
func WithMaxOverread(multiple int) Option {
	return only(opening, "WithMaxOverread", func(c *config) {
		c.transfers.Overread = int(min(c.limit("WithMaxOverread", int64(multiple)), math.MaxInt))
	})
}

func (s tableSeam) Place() (readplan.Place, *readplan.Limits) {
	stream := s.t.data.Stream()
	return readplan.Place{Source: fileRanges{s.t.file, stream}, Offset: s.t.data.Offset, Block: stream.BlockSize()}, cmp.Or(s.t.file.transfers, readplan.NewLimits())
}

func (s tableSeam) Identity() (object, version string) {
	if in := s.t.data.In; in != nil {
		return in.Identity()
	}
	return "", ""
}

// fileRanges reads a file or a shard, and names the file in its errors.
type fileRanges struct {
	file   *File
	stream blocksum.Stream
}

func (r fileRanges) OpenRange(ctx context.Context, offset, size int64) (io.ReadCloser, error) {
	named := func(err error) error { return inFile(r.file.name, err) }
	body, err := r.stream.OpenRange(ctx, offset, size)
	if err != nil {
		return nil, named(err)
	}
	return source.WrapErrors(body, named), nil
}

// chunkSize is the most bytes that eachChunk gives at a time. It splits no float.
const chunkSize = 4 << 20

// eachChunk visits the checked bytes of tables in order, and reads ahead of visit across
// those that are not lent. A chunk is read-only, is valid until the next, and may fault.
// The caller holds the tables' files open.
func eachChunk(ctx context.Context, tables []*Table, visit func(table int, offset int64, chunk []byte) error) error {
	ahead := readAhead(ctx, tables)
	if ahead != nil {
		defer ahead.Close()
	}
	for i, t := range tables {
		t.data.Checker.Prepare()
		for at := int64(0); at < t.data.Size; at += chunkSize {
			var chunk []byte
			err := ctx.Err()
			switch {
			case err != nil:
			case t.data.Lent():
				chunk, err = t.Bytes(at, min(chunkSize, t.data.Size-at))
			default:
				chunk, err = ahead.Next()
			}
			if err == nil {
				err = visit(i, at, chunk)
			}
			if err != nil {
				return err
			}
		}
	}
	return nil
}

// readAhead starts to read the chunks of the tables that are not lent. It returns nil if all are.
func readAhead(ctx context.Context, tables []*Table) *readplan.Reader {
	var plan readplan.Plan
	var chunks readplan.Sequence
	var firsts []int64 // the number of each item's first chunk
	for _, t := range tables {
		if size := t.data.Size; !t.data.Lent() {
			item := readplan.Item{Runs: tensor.Runs{Length: size, Stride: size, Count: 1}}
			item.Place, plan.Limits = tableSeam{t}.Place()
			plan.Items, firsts = append(plan.Items, item), append(firsts, chunks.End)
			chunks.End, chunks.Bytes = chunks.End+(size+chunkSize-1)/chunkSize, chunks.Bytes+size
		}
	}
	if chunks.End == 0 {
		return nil
	}
	chunks.At = func(n int64) readplan.Span {
		i := sort.Search(len(firsts), func(i int) bool { return firsts[i] > n }) - 1
		offset := (n - firsts[i]) * chunkSize
		return readplan.Span{Item: i, Offset: offset, Size: min(chunkSize, plan.Items[i].Size()-offset)}
	}
	return plan.Read(ctx, chunks)
}
