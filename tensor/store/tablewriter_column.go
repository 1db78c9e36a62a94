package store

import (
	"bufio"
	"fmt"
	"io"
	"slices"
	"sync"

	"github.com/tensorbop/tensorbop/internal/vm"
	"github.com/tensorbop/tensorbop/tensor"
	"github.com/tensorbop/tensorbop/tensor/store/internal/spool"
)

const (
	// scratchSize is how much of a column is converted, or has its nulls zeroed, at a time.
	scratchSize = 256 << 10
	// copySize is how much of a column moves from the spool to the file at a time.
	copySize = 512 << 10
)

var scratchBuffers = sync.Pool{New: func() any { return new([scratchSize]byte) }}

// A spooledColumn holds a column's rows until its table is committed.
type spooledColumn struct {
	Column
	rowSize int64
	data    spool.Stream

	// The null bitmap is nulls and then lastBits. Until the first null, both are empty.
	hasNull  bool
	nulls    spool.Stream
	lastBits byte
}

func (c *spooledColumn) check(v *Values, rows int) error {
	from := v.dtypeOr(c.DType)
	if err := tensor.CheckConvert(c.DType, from); err != nil {
		return err
	}
	size, err := from.Size(c.RowShape)
	if err != nil {
		return err
	}
	if have := int64(len(v.Data)); size == 0 && have > 0 || size > 0 && (have%size != 0 || have/size != int64(rows)) {
		return fmt.Errorf("%w: %d bytes are not %d rows of %d", tensor.ErrShape, have, rows, size)
	}
	if v.Nulls != nil && len(v.Nulls) != rows {
		return fmt.Errorf("%w: Nulls has %d places for %d rows", tensor.ErrShape, len(v.Nulls), rows)
	}
	return nil
}

// append adds count rows that have passed check, after those that the column has.
func (c *spooledColumn) append(v *Values, before int64, count int, scratch []byte) error {
	anyNull := slices.Contains(v.Nulls, true)
	if anyNull && !c.hasNull {
		c.hasNull = true
		if err := c.appendBits(nil, 0, before, scratch); err != nil {
			return err
		}
	}
	if c.hasNull {
		if err := c.appendBits(v.Nulls, before, int64(count), scratch); err != nil {
			return err
		}
	}
	from := v.dtypeOr(c.DType)
	if len(v.Data) == 0 || !anyNull && from == c.DType {
		for piece := range vm.Pieces(v.Data) {
			if _, err := c.data.Write(piece); err != nil {
				return err
			}
		}
		return nil
	}
	in, out := len(v.Data)/count, int(c.rowSize)
	if out > len(scratch) {
		scratch = make([]byte, out)
	}
	for at, step := 0, len(scratch)/out; at < count; at += step {
		n := min(step, count-at)
		if err := tensor.Convert(scratch, c.DType, v.Data[at*in:][:n*in], from); err != nil {
			return err
		}
		for i := 0; anyNull && i < n; i++ {
			if v.Nulls[at+i] {
				clear(scratch[i*out:][:out])
			}
		}
		if _, err := c.data.Write(scratch[:n*out]); err != nil {
			return err
		}
	}
	return nil
}

// appendBits adds the bits of count rows from first on. If nulls is nil, they are all 0.
func (c *spooledColumn) appendBits(nulls []bool, first, count int64, scratch []byte) error {
	full, bits := scratch[:0], c.lastBits
	for i := range count {
		place := (first + i) & 7
		if nulls != nil && nulls[i] {
			bits |= 1 << place
		}
		if place < 7 {
			continue
		}
		if full, bits = append(full, bits), 0; len(full) == len(scratch) {
			if _, err := c.nulls.Write(full); err != nil {
				return err
			}
			full = full[:0]
		}
	}
	c.lastBits = bits
	_, err := c.nulls.Write(full)
	return err
}

// keptRows says which of a table's rows go into its file.
type keptRows struct {
	appended int64
	dropped  []byte // a bitmap, or nil if all are kept
}

// bitmap returns the null bitmap of the rows that are kept.
func (c *spooledColumn) bitmap(kept keptRows) ([]byte, error) {
	bitmap := make([]byte, kept.appended/8+1)
	if _, err := io.ReadFull(c.nulls.Reader(), bitmap[:kept.appended/8]); err != nil {
		return nil, err
	}
	bitmap[kept.appended/8] = c.lastBits
	if kept.dropped == nil {
		return bitmap[:bitmapSize(kept.appended)], nil
	}
	packed, rows := make([]byte, len(bitmap)), int64(0)
	for row := range kept.appended {
		if !bit(kept.dropped, row) {
			packed[rows>>3] |= bitmap[row>>3] >> (row & 7) & 1 << (rows & 7)
			rows++
		}
	}
	return packed[:bitmapSize(rows)], nil
}

// keepsNull reports whether a row that is kept is null.
func (c *spooledColumn) keepsNull(kept keptRows) (bool, error) {
	if !c.hasNull || kept.dropped == nil {
		return c.hasNull, nil
	}
	bitmap, err := c.bitmap(kept)
	return slices.ContainsFunc(bitmap, func(bits byte) bool { return bits != 0 }), err
}

// copyTo writes the rows that are kept, and their nulls.
func (c *spooledColumn) copyTo(out *TensorWriter, kept keptRows, buf []byte) error {
	if out.nulls != nil {
		bitmap, err := c.bitmap(kept)
		if err == nil {
			_, err = out.nulls.Write(bitmap)
		}
		if err != nil {
			return err
		}
	}
	if kept.dropped == nil {
		_, err := io.CopyBuffer(out, struct{ io.Reader }{c.data.Reader()}, buf) // a WriterTo would ignore buf
		return err
	}
	in := bufio.NewReaderSize(c.data.Reader(), len(buf))
	for row := int64(0); row < kept.appended; {
		first, drop := row, bit(kept.dropped, row)
		for row < kept.appended && bit(kept.dropped, row) == drop {
			row++
		}
		for left := (row - first) * c.rowSize; left > 0; {
			piece, err := in.Peek(int(min(left, int64(max(in.Buffered(), 1)))))
			if err == nil && !drop {
				_, err = out.Write(piece)
			}
			if err != nil {
				return err
			}
			_, _ = in.Discard(len(piece)) // cannot fail after the Peek
			left -= int64(len(piece))
		}
	}
	return nil
}
