package selection

import (
	"context"

	"github.com/tensorbop/tensorbop/internal/catalog"
	"github.com/tensorbop/tensorbop/internal/retype"
	"github.com/tensorbop/tensorbop/internal/vm"
	"github.com/tensorbop/tensorbop/tensor"
	"github.com/tensorbop/tensorbop/tensor/store"
)

// An Item is a selected tensor. Its bytes are those of the slice, converted, and
// the offsets that its methods take count those. Call the methods that read
// within [mmap.Guard].
type Item struct {
	// Info describes the result.
	store.Info
	Entry *catalog.Entry
	// Runs locates the slice in the entry's bytes.
	Runs     tensor.Runs
	FirstRow int64
	// KeptScale is true of a float that escapes the conversion because it is a scale.
	KeptScale bool

	unscaled bool
	reader   *reader
}

// A reader is what the items of one selection share to read entries that lend no
// bytes. So one goroutine at a time may read those items.
type reader struct {
	ctx    context.Context
	buffer []byte
}

// read is the [Fetch] of an entry that lends no bytes.
func (it *Item) read(offset, size int64) ([]byte, error) {
	r := it.reader
	if size = min(size, 1<<20); int64(len(r.buffer)) < size {
		r.buffer = make([]byte, size)
	}
	return r.buffer[:size], it.Entry.Read(r.ctx, r.buffer[:size], offset)
}

// Converted reports whether the result's dtype is not the stored one.
func (it *Item) Converted() bool { return it.DType != it.Entry.DType }

// stored returns how many stored bytes make n bytes of the result.
func (it *Item) stored(n int64) int64 {
	if !it.Converted() {
		return n
	}
	_, from := it.Entry.DType.Block()
	_, to := it.DType.Block()
	return n / int64(to) * int64(from)
}

// locate returns where a byte of the slice lies in the entry.
func (it *Item) locate(pos int64) int64 {
	return it.Runs.Offset + pos/it.Runs.Length*it.Runs.Stride + pos%it.Runs.Length
}

// Check checks the checksums, where the file has any, under size bytes of the
// result. The size is above zero. Bytes that are not lent are checked as they are read.
func (it *Item) Check(offset, size int64) error {
	if it.Entry.Table == nil || !it.Entry.Lent {
		return nil
	}
	first, last := it.locate(it.stored(offset)), it.locate(it.stored(offset+size)-1)
	_, err := it.Entry.Table.Stored().Bytes(first, last-first+1)
	return err
}

// Contiguous returns where size bytes of the result lie in the entry, if they lie
// there as they are. The size is above zero.
func (it *Item) Contiguous(offset, size int64) (at int64, ok bool) {
	if it.Converted() || offset%it.Runs.Length+size > it.Runs.Length {
		return 0, false
	}
	return it.locate(offset), true
}

// A Fetch returns the entry's bytes from offset: size of them, or fewer but whole
// elements. They stay valid until the next call.
type Fetch func(offset, size int64) ([]byte, error)

// Fill fills dst with the result from offset on. A nil fetch reads the entry itself.
// With watch it looks for values that the conversion made infinite or NaN.
func (it *Item) Fill(dst []byte, offset int64, fetch Fetch, watch bool) (flags Flags, err error) {
	pos := it.stored(offset)
	left := it.stored(int64(len(dst)))
	at, inRun := it.locate(pos), it.Runs.Length-pos%it.Runs.Length
	_, from := it.Entry.DType.Block()
	_, to := it.DType.Block()
	for left > 0 {
		var src []byte
		switch n := min(inRun, left); {
		case fetch != nil:
			src, err = fetch(at, n)
		case it.Entry.Lent:
			src = it.Entry.Data[at : at+n]
		default:
			src, err = it.read(at, n)
		}
		if err != nil {
			return 0, err
		}
		if it.Converted() {
			if err := tensor.Convert(dst, it.DType, src, it.Entry.DType); err != nil {
				return 0, err
			}
			size := len(src) / from * to
			if watch && flags == 0 && retype.FindOverflow(dst[:size], it.DType, src, it.Entry.DType) != nil {
				flags = Overflowed
			}
			dst = dst[size:]
		} else {
			dst = dst[vm.Copy(dst, src):]
		}
		n := int64(len(src))
		if at, inRun, left = at+n, inRun-n, left-n; inRun == 0 {
			at, inRun = at+it.Runs.Stride-it.Runs.Length, it.Runs.Length
		}
	}
	return flags, nil
}
