package columnar

import (
	"cmp"
	"context"
	"slices"

	"github.com/tensorbop/tensorbop/tensor/store"
)

// edits are the changes to one partition, whose rows in the old table are first to end.
type edits struct {
	first, end int64
	replaced   []placed
	added      []int64 // rows of the staged changes
	deleted    []int64 // rows of the old table

	// moves has, in order, each row of the new partition that is not the old row of the
	// same number. The new rows are numbered from first too, and end at newEnd.
	moves  []placed
	newEnd int64
}

// placed says that row at is made of an old row, of a changed row, or of both. One that
// it lacks is store.Missing.
type placed struct{ at, old, change int64 }

// arrange decides where each row goes.
func (e *edits) arrange() {
	byPlace := func(a, b placed) int { return cmp.Compare(a.at, b.at) }
	slices.SortFunc(e.replaced, byPlace)
	slices.Sort(e.deleted)
	e.deleted = slices.Compact(e.deleted)
	e.newEnd = e.end + int64(len(e.added)-len(e.deleted))
	kept, _ := slices.BinarySearchFunc(e.replaced, placed{at: e.newEnd}, byPlace)
	e.moves = slices.Clone(e.replaced[:kept])
	holes, last := e.deleted, e.end
	for _, change := range e.added {
		at := last
		if len(holes) > 0 {
			at, holes = holes[0], holes[1:]
		} else {
			last++
		}
		e.moves = append(e.moves, placed{at, store.Missing, change})
	}
	for old := e.newEnd; old < e.end; old++ { // the surviving rows past the new end fill the other holes
		if _, deleted := slices.BinarySearch(e.deleted, old); deleted {
			continue
		}
		move := placed{holes[0], old, store.Missing}
		if i, found := slices.BinarySearchFunc(e.replaced, placed{at: old}, byPlace); found {
			move.change = e.replaced[i].change
		}
		e.moves, holes = append(e.moves, move), holes[1:]
	}
	slices.SortFunc(e.moves, byPlace)
}

// A copier writes the new table a batch at a time.
type copier[K key] struct {
	*update
	sizes            []int // of a row of each column
	rowKeys          []K
	oldRows, changed []int64
	values, fresh    []store.Values // of the table's columns, and of the staged ones
}

func newValues(rows int, sizes []int) []store.Values {
	values := make([]store.Values, len(sizes))
	for i, size := range sizes {
		values[i] = store.Values{Data: make([]byte, rows*size), Nulls: make([]bool, rows)}
	}
	return values
}

func (u updater[K]) copyRows(ctx context.Context, w *store.TableWriter) error {
	sizes, rowSize := rowSizes(u.columns)
	limit := max(min(batchRows, batchBytes/max(rowSize, 1), u.summary.Rows), 1)
	var stagedSizes []int
	for _, place := range u.places {
		stagedSizes = append(stagedSizes, sizes[place])
	}
	c := copier[K]{
		update: u.update, sizes: sizes, rowKeys: make([]K, limit), oldRows: make([]int64, limit),
		values: newValues(int(limit), sizes), fresh: newValues(int(limit), stagedSizes),
	}
	batch := make([]store.Values, len(sizes))
	for _, p := range u.parts {
		for first, moves := p.first, p.moves; first < p.newEnd; first += limit {
			rows := int(min(limit, p.newEnd-first))
			n, _ := slices.BinarySearchFunc(moves, first+int64(rows), func(m placed, at int64) int { return cmp.Compare(m.at, at) })
			if err := cmp.Or(ctx.Err(), c.gather(first, rows, p.end, moves[:n])); err != nil {
				return err
			}
			for i, v := range c.values {
				batch[i] = store.Values{Data: v.Data[:rows*sizes[i]], Nulls: v.Nulls[:rows]}
			}
			if err := store.AppendRows(w, c.rowKeys[:rows], batch); err != nil {
				return err
			}
			moves = moves[n:]
			u.report(w.Rows()*rowSize, u.summary.Rows*rowSize)
		}
	}
	return ctx.Err()
}

// gather fills the copier with the new rows from first on. The old partition ends at oldEnd.
func (c *copier[K]) gather(first int64, rows int, oldEnd int64, moves []placed) error {
	for i := range rows {
		c.oldRows[i] = first + int64(i)
	}
	if first < oldEnd {
		if err := store.ReadKeys(c.keys, c.rowKeys[:min(int64(rows), oldEnd-first)], first); err != nil {
			return err
		}
	}
	c.changed = c.changed[:0]
	for _, m := range moves {
		var err error
		i := m.at - first
		if c.oldRows[i] = m.old; m.change != store.Missing {
			c.changed, err = append(c.changed, m.change), store.ReadKeys(c.stagedKeys, c.rowKeys[i:i+1], m.change)
		} else {
			err = store.ReadKeys(c.keys, c.rowKeys[i:i+1], m.old)
		}
		if err != nil {
			return err
		}
	}
	if err := store.GatherColumns(c.old, c.oldRows[:rows], c.values); err != nil || len(c.changed) == 0 {
		return err
	}
	if err := store.GatherColumns(c.staged, c.changed, c.fresh); err != nil {
		return err
	}
	from := 0
	for _, m := range moves {
		if m.change != store.Missing {
			c.overlay(int(m.at-first), from, m.old == store.Missing)
			from++
		}
	}
	return nil
}

// overlay puts a changed row's values over a row of the batch.
func (c *copier[K]) overlay(row, from int, added bool) {
	if added {
		for _, v := range c.values {
			v.Nulls[row] = true
		}
	}
	for i, place := range c.places {
		size := c.sizes[place]
		copy(c.values[place].Data[row*size:], c.fresh[i].Data[from*size:][:size])
		c.values[place].Nulls[row] = c.fresh[i].Nulls[from]
	}
}
