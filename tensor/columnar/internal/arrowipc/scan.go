package arrowipc

import (
	"context"
	"slices"

	"github.com/tensorbop/tensorbop/internal/source"
	"github.com/tensorbop/tensorbop/tensor/columnar/internal/column"
)

type scanner struct {
	batches
	wanted     []column.Wanted
	arrays     []*array // of the current batch
	done, rows int64    // of the current batch
	row        int64    // of the file
}

func (f *file) Scan(src source.Source, wanted []column.Wanted) column.Scanner {
	return f.newScanner(src, wanted)
}

func (f *file) newScanner(src source.Source, wanted []column.Wanted) *scanner {
	return &scanner{batches: batches{file: f, src: src, budget: f.limits.NewBudget()}, wanted: wanted, arrays: make([]*array, len(wanted))}
}

// advance moves to a batch with rows left, and reports whether there is one.
func (s *scanner) advance(ctx context.Context) (bool, error) {
	for s.done == s.rows {
		batch, err := s.next(ctx)
		if batch == nil {
			if err == nil && s.row != s.file.header.Rows {
				err = column.Malformed("its batches have %d rows, and announce %d", s.row, s.file.header.Rows)
			}
			return false, err
		}
		s.done, s.rows = 0, batch.NumRows()
		for i, w := range s.wanted {
			path := s.file.paths[w.Index]
			if s.arrays[i], err = newArray(batch.Column(path[0]).Data(), path[1:]); err == nil && s.arrays[i].length != s.rows {
				err = errArray
			}
			if err != nil {
				return false, column.At(w.Field.Name, s.row, err)
			}
		}
	}
	return true, nil
}

func (s *scanner) Read(ctx context.Context, blocks []*column.Block, limit int) (int, error) {
	if more, err := s.advance(ctx); !more {
		return 0, err
	}
	rows := int(min(int64(limit), s.rows-s.done))
	for i, w := range s.wanted {
		if good, err := s.arrays[i].readRows(blocks[i], w.Field, s.done, rows); err != nil {
			return 0, column.At(w.Field.Name, s.row+int64(good), err)
		}
	}
	s.done, s.row = s.done+int64(rows), s.row+int64(rows)
	return rows, nil
}

func (f *file) Measure(ctx context.Context, src source.Source, fields []int) ([][]int64, error) {
	var wanted []column.Wanted
	for _, index := range fields {
		wanted = append(wanted, column.Wanted{Index: index, Field: &f.header.Fields[index]})
	}
	s, lengths := f.newScanner(src, wanted), make([][]int64, len(fields))
	for slices.ContainsFunc(lengths, func(l []int64) bool { return l == nil }) {
		more, err := s.advance(ctx)
		if !more {
			return lengths, err
		}
		for i, a := range s.arrays {
			for row := int64(0); row < s.rows && lengths[i] == nil; row++ {
				if lengths[i], err = a.measure(row); err != nil {
					return nil, column.At(wanted[i].Field.Name, s.row+row, err)
				}
			}
		}
		s.done, s.row = s.rows, s.row+s.rows
	}
	return lengths, nil
}
