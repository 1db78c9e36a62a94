package tensorrpc

import (
	"math"
	"slices"
	"strings"

	"github.com/tensorbop/tensorbop/arena"
	"github.com/tensorbop/tensorbop/internal/rowcopy"
	filesource "github.com/tensorbop/tensorbop/internal/source"
)

// A merger puts several servers' answers together.
type merger struct {
	count   int // of the keys
	columns []Column
	// marks has a flag for each key that is missing, and then for each that is null in each column.
	marks []bool
}

// add copies the rows of part to the given positions, with memory from a if that is not nil.
func (m *merger) add(part Columns, positions []int32, a *arena.Arena) error {
	if m.columns == nil {
		if err := m.start(part.Columns, a); err != nil {
			return err
		}
	}
	if !slices.EqualFunc(m.columns, part.Columns, func(a, b Column) bool {
		return a.Name == b.Name && a.DType == b.DType && slices.Equal(a.Shape[1:], b.Shape[1:])
	}) {
		return corruptf("the server's columns differ from those of another server of the same build")
	}
	for _, i := range part.Missing {
		m.marks[positions[i]] = true
	}
	for c, from := range part.Columns {
		rowcopy.Scatter(m.columns[c].Data, from.Data, len(from.Data)/max(len(positions), 1), positions)
		for _, i := range from.Nulls {
			m.marks[(c+1)*m.count+int(positions[i])] = true
		}
	}
	return nil
}

// start makes room for columns like the given ones.
func (m *merger) start(like []Column, a *arena.Arena) (err error) {
	if m.columns, err = columnSlab.Make(a, len(like)); err != nil {
		return err
	}
	m.marks = make([]bool, (len(like)+1)*m.count)
	for i, from := range like {
		c := &m.columns[i]
		c.Name, c.DType = strings.Clone(from.Name), from.DType
		if c.Shape, err = makeSlice[int64](a, len(from.Shape)); err != nil {
			return err
		}
		copy(c.Shape, from.Shape)
		c.Shape[0] = int64(m.count)
		size, err := c.DType.Size(c.Shape)
		switch {
		case err != nil:
		case a == nil || size > math.MaxInt:
			c.Data, err = filesource.Alloc(size)
		default:
			c.Data, err = a.Alloc(int(size), 16)
		}
		if err != nil {
			return err
		}
		c.Data = c.Data[:size:size]
	}
	return nil
}

func (m *merger) finish(a *arena.Arena) (all Columns, err error) {
	all.Columns = m.columns
	all.Missing, err = marked(m.marks[:m.count], a)
	for c := 0; c < len(m.columns) && err == nil; c++ {
		m.columns[c].Nulls, err = marked(m.marks[(c+1)*m.count:][:m.count], a)
	}
	return all, err
}

// marked returns the positions of the flags that are set.
func marked(flags []bool, a *arena.Arena) ([]int, error) {
	n := 0
	for _, set := range flags {
		if set {
			n++
		}
	}
	list, err := makeSlice[int](a, n)
	for i, at := 0, 0; at < len(list); i++ {
		if list[at] = i; flags[i] {
			at++
		}
	}
	return list, err
}
