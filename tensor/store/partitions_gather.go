package store

import (
	"path/filepath"
	"slices"
	"sync"

	"github.com/tensorbop/tensorbop/asm"
	"github.com/tensorbop/tensorbop/internal/rowcopy"
	"github.com/tensorbop/tensorbop/tensor"
	"github.com/tensorbop/tensorbop/tensor/store/internal/keyindex"
)

// part returns the column in the partition at a place.
func (t *Table) part(place int) *Table {
	if t.nulls == nil {
		return t.joined.parts[place].Stored()
	}
	return t.joined.parts[place]
}

// joinedRow is row for a row that exists.
func (t *Table) joinedRow(row int64) (tensor.Tensor, error) {
	place := t.joined.placeOfRow(row)
	r, err := t.part(place).row(row - t.joined.first[place])
	return r, t.inPart(place, err)
}

func (t *Table) inPart(place int, err error) error {
	if err == nil {
		return nil
	}
	name := t.joined.parts[place].file.name
	return inFile(filepath.Base(name), err)
}

// readJoinedNulls is readNulls for a joined column.
func (t *Table) readJoinedNulls(nulls []bool, rows []int64) error {
	for i, row := range rows {
		var null [1]bool
		if row >= 0 && row < t.Rows() {
			place := t.joined.placeOfRow(row)
			if err := t.joined.parts[place].readNulls(null[:], []int64{row - t.joined.first[place]}); err != nil {
				return t.inPart(place, err)
			}
		}
		if nulls != nil {
			nulls[i] = null[0]
		} else if null[0] {
			return t.errNull(row)
		}
	}
	return nil
}

// gatherJoinedColumn is gatherFound for a joined column, whose nulls have been dealt with.
func (t *Table) gatherJoinedColumn(dst []byte, to tensor.DType, rows []int64) error {
	if _, err := t.outputSize(dst, to, len(rows)); err != nil {
		return err
	}
	return gatherJoined([]*Table{t.Stored()}, []Values{{DType: to, Data: dst}}, 0, rows)
}

// A scatter gathers a batch of rows partition by partition, and puts each in its place.
type scatter struct {
	places []int32 // of each row's partition
	order  []int32 // the positions in the batch, grouped by partition
	rows   []int64 // in that order, each counted from the start of its partition
	runs   []int   // where each partition's positions start in order, and then their number
	data   []byte
	nulls  []bool
}

var scatters = sync.Pool{New: func() any { return new(scatter) }}

// maxScattered is the most bytes that are gathered together and then copied to their places.
const maxScattered = 256 << 10

// gatherJoined is gatherBatch for joined columns, and any number of rows.
func gatherJoined(columns []*Table, dst []Values, at int, rows []int64) error {
	s := scatters.Get().(*scatter)
	defer scatters.Put(s)
	step := 2 * keyindex.Batch
	if !columns[0].joined.lent {
		step = 1 << 16 // neighbouring rows share a read
	}
	for ; len(rows) > 0; at, rows = at+step, rows[min(step, len(rows)):] {
		s.plan(columns[0].joined.split, rows[:min(step, len(rows))])
		s.prefetch(columns[0])
		for i, t := range columns {
			if i+1 < len(columns) {
				s.prefetch(columns[i+1])
			}
			for run := range len(s.runs) - 1 {
				if err := s.gather(t, &dst[i], at, s.runs[run], s.runs[run+1]); err != nil {
					return t.inPart(int(s.places[s.order[s.runs[run]]]), err)
				}
			}
		}
	}
	return nil
}

func resize[T any](s []T, n int) []T { return slices.Grow(s[:0], n)[:n] }

func (s *scatter) plan(parts *split, rows []int64) {
	s.places, s.order, s.rows, s.runs = resize(s.places, len(rows)), resize(s.order, len(rows)), resize(s.rows, len(rows)), s.runs[:0]
	for i, row := range rows {
		s.places[i] = int32(parts.placeOfRow(row)) // Missing goes to the first, which starts at 0
	}
	group(s.order, s.places)
	for i, at := range s.order {
		s.rows[i] = rows[at] - parts.first[s.places[at]]
	}
	for at := 0; at < len(rows); at += len(firstRun(s.order[at:], s.places)) {
		s.runs = append(s.runs, at)
	}
	s.runs = append(s.runs, len(rows))
}

func (s *scatter) prefetch(t *Table) {
	if !t.joined.lent || t.rowSize > maxShortRow {
		return
	}
	for run, from := range s.runs[:len(s.runs)-1] {
		asm.PrefetchRows(t.joined.parts[s.places[s.order[from]]].data.Data, int(t.rowSize), s.rows[from:s.runs[run+1]])
	}
}

// gather writes the rows of one partition, those of s.order[from:to].
func (s *scatter) gather(t *Table, dst *Values, at, from, to int) error {
	part := t.part(int(s.places[s.order[from]]))
	rowSize := t.rowSize
	if dtype := dst.dtypeOr(t.tensor.DType); dtype != t.tensor.DType {
		rowSize, _ = t.RowSize(dtype) // the caller has seen to it
	}
	size := int(rowSize)
	step := max(maxScattered/max(size, 1), 1)
	if part.data.Lent() {
		step = min(step, keyindex.Batch)
	}
	for ; from < to; from += step {
		order, rows := s.order[from:min(from+step, to)], s.rows[from:min(from+step, to)]
		if first := int(order[0]); int(order[len(order)-1])-first == len(order)-1 { // neighbours
			if err := part.gatherValues(dst, at+first, rows); err != nil {
				return err
			}
			continue
		}
		s.data, s.nulls = resize(s.data, len(rows)*size), resize(s.nulls, len(rows))
		gathered := Values{DType: dst.DType, Data: s.data}
		if dst.Nulls != nil {
			gathered.Nulls = s.nulls
		}
		if err := part.gatherValues(&gathered, 0, rows); err != nil {
			return err
		}
		rowcopy.Scatter(dst.Data[at*size:], s.data, size, order)
		for i, null := range gathered.Nulls {
			dst.Nulls[at+int(order[i])] = null
		}
	}
	return nil
}
