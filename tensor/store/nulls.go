package store

import (
	"fmt"
	"math"

	"github.com/tensorbop/tensorbop/internal/storeseam"
	"github.com/tensorbop/tensorbop/tensor"
	"github.com/tensorbop/tensorbop/tensor/store/internal/blocksum"
	"github.com/tensorbop/tensorbop/tensor/store/internal/keyindex"
)

// Nulls returns the tensor's null bitmap as a U8 tensor of one dimension, or nil if
// it has none. Row r is null if bit r%8 of byte r/8 is 1, counting from the lowest.
func (t *Table) Nulls() *Table { return t.nulls }

// Stored returns the table without its null bitmap, so that a null reads as the zeros
// that are stored in its place. It suits a caller who reads [Table.Nulls] too.
func (t *Table) Stored() *Table {
	if t.nulls == nil {
		return t
	}
	return t.stored
}

func bitmapSize(rows int64) int64 { return rows/8 + min(rows%8, 1) }

func bit(bitmap []byte, i int64) bool { return bitmap[i>>3]>>(i&7)&1 != 0 }

// nullsName stands for a tensor's bitmap in errors.
func nullsName(name string) string { return name + " (its nulls)" }

// addBitmap gives the table the null bitmap that its file has for it.
func (t *Table) addBitmap(bitmap blocksum.Region) error {
	if t.rowErr != nil {
		return fmt.Errorf("nulls for a tensor without rows: %w", t.rowErr)
	}
	if bitmap.Size != bitmapSize(t.Rows()) {
		return fmt.Errorf("a null bitmap of %d bytes does not suit %d rows", bitmap.Size, t.Rows())
	}
	t.setNulls(newTable(t.file, tensor.Tensor{Name: nullsName(t.tensor.Name), DType: tensor.U8, Shape: tensor.Shape{bitmap.Size}}, bitmap))
	return nil
}

// setNulls follows every other change to t.
func (t *Table) setNulls(bitmap *Table) {
	stored := *t
	stored.seamHandle, stored.nulls, stored.stored = storeseam.NewHandle[*Table](tableSeam{&stored}), nil, nil
	t.nulls, t.stored = bitmap, &stored
}

// nearBits is how far apart rows may lie for one read to fetch the bits of them all.
const nearBits = 8 << 20

// readNulls sets nulls[i] to whether rows[i] is null. If nulls is nil, a null is an
// error. A row outside the tensor, such as [Missing], is not null.
func (t *Table) readNulls(nulls []bool, rows []int64) error {
	if t.nulls == nil {
		clear(nulls)
		return nil
	}
	if t.joined != nil {
		return t.readJoinedNulls(nulls, rows)
	}
	if nulls != nil && len(rows) <= keyindex.Batch && t.nulls.data.Lent() {
		return t.readLentNulls(nulls, rows)
	}
	bitmap, count := &t.nulls.data, uint64(t.Rows())
	bits, start := bitmap.Data, int64(0)
	lent := bitmap.Lent()
	for i, row := range rows {
		null := false
		if uint64(row) < count {
			var err error
			switch at := row >> 3; {
			case lent && !bitmap.Passed(int(at), 1):
				err = bitmap.Check(int(at), 1)
			case !lent && (at < start || at-start >= int64(len(bits))):
				first, last := rowsNear(row, rows[i:], count)
				start = first >> 3
				bits, err = bitmap.View(start, last>>3-start+1)
			}
			if err != nil {
				return err
			}
			null = bit(bits, row-start*8)
		}
		if nulls != nil {
			nulls[i] = null
		} else if null {
			return t.errNull(row)
		}
	}
	return nil
}

// readLentNulls is readNulls for a batch. It fetches the bytes in a loop of their own, so
// that their cache misses overlap.
func (t *Table) readLentNulls(nulls []bool, rows []int64) error {
	var (
		places [keyindex.Batch]int64
		bytes  [keyindex.Batch]byte
	)
	bitmap, count := &t.nulls.data, uint64(t.Rows())
	for i, row := range rows {
		if places[i] = Missing; uint64(row) < count {
			places[i] = row >> 3
			if !bitmap.Passed(int(row>>3), 1) {
				if err := bitmap.Check(int(row>>3), 1); err != nil {
					return err
				}
			}
		}
	}
	copyScalars(bytes[:], bitmap.Data, places[:len(rows)])
	for i, row := range rows {
		nulls[i] = bytes[i]>>(row&7)&1 != 0
	}
	return nil
}

// rowsNear returns the lowest and highest of the rows below count that lie near row.
func rowsNear(row int64, rows []int64, count uint64) (first, last int64) {
	first, last = math.MaxInt64, 0
	for _, other := range rows {
		if uint64(other) < count && max(other-row, row-other) < nearBits {
			first, last = min(first, other), max(last, other)
		}
	}
	return first, last
}

// refuseNullsIn returns an error if a range of the tensor's bytes touches a null.
func (t *Table) refuseNullsIn(offset, size int64) error {
	if t.nulls == nil || size == 0 {
		return nil
	}
	first, last := offset/t.rowSize, (offset+size-1)/t.rowSize
	bits, err := t.nulls.data.View(first>>3, last>>3-first>>3+1)
	if err != nil {
		return err
	}
	for row := first; row <= last; row++ {
		if at := row - first&^7; bits[at>>3] == 0 {
			row |= 7
		} else if bit(bits, at) {
			return t.errNull(row)
		}
	}
	return nil
}

func (t *Table) errNull(row int64) error {
	return fmt.Errorf("%w in row %d of tensor %q: a lookup of columns tells nulls from values", ErrNull, row, t.tensor.Name)
}
