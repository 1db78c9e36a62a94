package store

import (
	"fmt"
	"io"
	"math"

	"github.com/tensorbop/tensorbop/asm"
	"github.com/tensorbop/tensorbop/internal/cast"
	"github.com/tensorbop/tensorbop/internal/vm"
	"github.com/tensorbop/tensorbop/tensor"
	"github.com/tensorbop/tensorbop/tensor/store/internal/keyindex"
)

// Values are some rows of one column of a table.
type Values struct {
	// DType is the dtype of Data. Zero means the column's own. Any other is converted,
	// by the rules of [tensor.Convert].
	DType tensor.DType
	// Data holds the rows end to end, little-endian.
	Data []byte
	// Nulls says for each row whether it is null. It may be nil if none is.
	Nulls []bool
}

func (v *Values) dtypeOr(own tensor.DType) tensor.DType {
	if v.DType == 0 {
		return own
	}
	return v.DType
}

// Columns returns the named tensors, or with no names all that have keys, for
// [LookupColumns]. They must share their keys, as the columns of a table do.
func (f *File) Columns(names ...string) (columns []*Table, err error) {
	if len(names) == 0 {
		for _, t := range f.tables {
			if t.keys != nil {
				names = append(names, t.tensor.Name)
			}
		}
	}
	if len(names) == 0 {
		return nil, fmt.Errorf("%s: %w: no tensor has keys", f.name, ErrKey)
	}
	columns = make([]*Table, len(names))
	for i, name := range names {
		if columns[i], err = f.Table(name); err != nil {
			return nil, err
		}
		if columns[i].keys == nil {
			return nil, columns[i].errNoKeys()
		}
		if err := columns[0].checkSameTable(columns[i]); err != nil {
			return nil, inFile(f.name, err)
		}
	}
	return columns, nil
}

func (t *Table) checkSameTable(other *Table) error {
	if t.file == other.file && (t.group != 0 && t.group == other.group || t.tensor.Name == other.tensor.Name) {
		return nil
	}
	return fmt.Errorf("%w: tensors %q and %q do not share their keys: look them up separately", ErrKey, t.tensor.Name, other.tensor.Name)
}

// LookupColumns writes the rows with the given keys, from each of the columns of one
// table, to the start of the Data of the same element of dst. It searches for each key
// once, and does not allocate for a mapped file.
//
// It sets found[i] to whether keys[i] has a row, and Nulls[i] to whether that row is
// null in the column. The place of a missing row or of a null is zeroed. If found is
// nil, a missing key is an error that matches [ErrNoKey]. If a Nulls is nil, a null in
// that column is an error that matches [ErrNull]. After an error dst and found may be
// partly written.
func LookupColumns[K TableKey](columns []*Table, keys []K, found []bool, dst []Values) error {
	if len(columns) == 0 {
		return errNoColumns
	}
	first := columns[0]
	if first.keys == nil {
		return first.errNoKeys()
	}
	return first.file.read(func() error {
		if err := checkColumns(columns, dst, len(keys)); err != nil {
			return err
		}
		if found != nil && len(found) < len(keys) {
			return fmt.Errorf("%w: found has %d places for %d keys", io.ErrShortBuffer, len(found), len(keys))
		}
		var buf [keyindex.Batch]int64
		for at := 0; at < len(keys); at += len(buf) {
			rows := buf[:min(len(buf), len(keys)-at)]
			if err := findBatch(first.keys, rows, keys[at:at+len(rows)], keyindex.Rows{Data: first.data.Data, RowSize: int(first.rowSize)}); err != nil {
				return err
			}
			if found != nil {
				for i, row := range rows {
					found[at+i] = row != Missing
				}
			} else if i := asm.CheckRows(rows, math.MaxInt64); i >= 0 {
				return errNoKey(first, keys[at+i])
			}
			if err := gatherBatch(columns, dst, at, rows); err != nil {
				return err
			}
		}
		return nil
	})
}

// GatherColumns is [LookupColumns] by row number. The row [Missing] gives zeros.
func GatherColumns(columns []*Table, rows []int64, dst []Values) error {
	if len(columns) == 0 {
		return errNoColumns
	}
	first := columns[0]
	return first.file.read(func() error {
		if err := checkColumns(columns, dst, len(rows)); err != nil {
			return err
		}
		for _, row := range rows {
			if row < Missing || row >= first.Rows() {
				return first.errRowRange(row)
			}
		}
		// Each batch costs a source that does not lend a read for each column.
		step := keyindex.Batch
		if !first.data.Lent() {
			step = max(len(rows), 1)
		}
		for at := 0; at < len(rows); at += step {
			batch := rows[at:min(at+step, len(rows))]
			asm.PrefetchRows(first.data.Data, int(first.rowSize), batch)
			if err := gatherBatch(columns, dst, at, batch); err != nil {
				return err
			}
		}
		return nil
	})
}

var errNoColumns = fmt.Errorf("store: %w: no column is given", ErrNoTensor)

// checkColumns checks that the columns are of one table, and that dst has room for n
// rows of each.
func checkColumns(columns []*Table, dst []Values, n int) error {
	if len(dst) < len(columns) {
		return fmt.Errorf("%w: %d destinations for %d columns", io.ErrShortBuffer, len(dst), len(columns))
	}
	for i, t := range columns {
		if err := columns[0].checkSameTable(t); err != nil {
			return err
		}
		if t.rowErr != nil {
			return t.rowErr
		}
		if _, err := t.outputSize(dst[i].Data, dst[i].dtypeOr(t.tensor.DType), n); err != nil {
			return fmt.Errorf("tensor %q: %w", t.tensor.Name, err)
		}
		if nulls := dst[i].Nulls; nulls != nil && len(nulls) < n {
			return fmt.Errorf("tensor %q: %w: Nulls has %d places for %d rows", t.tensor.Name, io.ErrShortBuffer, len(nulls), n)
		}
	}
	return nil
}

// gatherBatch writes rows to the places from at on in dst. Those of the first column
// have been asked for, and each later column's arrive while the one before is copied.
func gatherBatch(columns []*Table, dst []Values, at int, rows []int64) error {
	if columns[0].joined != nil {
		return gatherJoined(columns, dst, at, rows)
	}
	if !columns[0].data.Lent() {
		return fetchColumns(columns, dst, at, rows)
	}
	for i, t := range columns {
		if i+1 < len(columns) {
			next := columns[i+1]
			asm.PrefetchRows(next.data.Data, int(next.rowSize), rows[:min(len(rows), prefetchBytes/int(min(max(next.rowSize, 64), maxShortRow)))])
		}
		if err := t.gatherValues(&dst[i], at, rows); err != nil {
			return err
		}
	}
	return nil
}

func (t *Table) gatherValues(dst *Values, at int, rows []int64) (err error) {
	to, size := dst.dtypeOr(t.tensor.DType), t.rowSize
	if to != t.tensor.DType {
		size, _ = t.RowSize(to) // checkColumns has seen to it
	}
	data := dst.Data[at*int(size):][:len(rows)*int(size)]
	var nulls []bool
	if dst.Nulls != nil {
		nulls = dst.Nulls[at:][:len(rows)]
	}
	switch {
	case size == 0:
	case to != t.tensor.DType || !t.data.Lent() || overlaps(data, t.data.Data):
		err = t.gatherFound(data, to, int(size), rows)
	case size == 1:
		err = gatherScalars[[1]byte](t, data, rows)
	case size == 2:
		err = gatherScalars[[2]byte](t, data, rows)
	case size == 4:
		err = gatherScalars[[4]byte](t, data, rows)
	case size == 8:
		err = gatherScalars[[8]byte](t, data, rows)
	default:
		err = t.gatherFound(data, to, int(size), rows)
	}
	if err == nil {
		err = t.readNulls(nulls, rows)
	}
	if t.nulls != nil {
		for i, null := range nulls {
			if null {
				clear(data[i*int(size):][:size])
			}
		}
	}
	return err
}

// gatherScalars is gatherFound for lent rows that are each one T, and are not converted.
func gatherScalars[T [1]byte | [2]byte | [4]byte | [8]byte](t *Table, dst []byte, rows []int64) error {
	var (
		zero T
		buf  [keyindex.Batch]int64
	)
	size, present := len(zero), rows
	if asm.CheckRows(rows, t.Rows()) >= 0 {
		present = presentRows(&buf, rows)
	}
	vm.PrefaultRows(t.data.Data, size, present)
	if err := t.data.CheckEach(cast.Unsigned(present), size, size); err != nil {
		return err
	}
	copyScalars(cast.Slice[T](dst), cast.Slice[T](t.data.Data), rows)
	return nil
}

// copyScalars is a loop so short that the CPU runs far ahead in it, and so waits for
// many rows at once.
func copyScalars[T any](dst, column []T, rows []int64) {
	dst = dst[:len(rows)]
	for i, row := range rows {
		var value T
		if uint64(row) < uint64(len(column)) {
			value = column[row]
		}
		dst[i] = value
	}
}
