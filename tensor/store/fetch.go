package store

import (
	"slices"

	"github.com/tensorbop/tensorbop/internal/parallel"
	"github.com/tensorbop/tensorbop/mmap"
	"github.com/tensorbop/tensorbop/tensor"
)

// How many runs of rows, and columns, a lookup in a remote file reads together.
const rowsAtOnce, columnsAtOnce = 32, 8

// fetchRows is gather for a source that does not lend. It reads each run of consecutive
// rows with one request, and many runs at once. The row [Missing] gives zeros.
func (t *Table) fetchRows(dst []byte, to tensor.DType, rows []int64) error {
	size, err := t.outputSize(dst, to, len(rows))
	if err != nil {
		return err
	}
	type run struct {
		dst          []byte
		first, count int64
	}
	var runs []run
	for n := 0; len(rows) > 0; dst, rows = dst[n*size:], rows[n:] {
		if n = 1; rows[0] == Missing {
			clear(dst[:size])
			continue
		}
		for n < len(rows) && rows[n] == rows[0]+int64(n) {
			n++
		}
		runs = append(runs, run{dst[:n*size], rows[0], int64(n)})
	}
	return parallel.Do(len(runs), rowsAtOnce, func(i int) error {
		return mmap.Guard(func() error { // dst may be mapped
			r := runs[i]
			if to == t.tensor.DType {
				return t.data.ReadAt(r.dst, r.first*t.rowSize)
			}
			stored, err := t.data.View(r.first*t.rowSize, r.count*t.rowSize)
			if err != nil {
				return err
			}
			return tensor.Convert(r.dst, to, stored, t.tensor.DType)
		})
	})
}

// fetchColumns is gatherBatch for a source that does not lend.
func fetchColumns(columns []*Table, dst []Values, at int, rows []int64) error {
	// Copies keep the caller's slices on its stack.
	ownColumns, ownDst, ownRows := slices.Clone(columns), slices.Clone(dst), slices.Clone(rows)
	return parallel.Do(len(columns), columnsAtOnce, func(i int) error {
		return mmap.Guard(func() error { return ownColumns[i].gatherValues(&ownDst[i], at, ownRows) })
	})
}
