package store

import (
	"context"
	"errors"
	"slices"
	"sort"
)

// A joinedSource is the bytes of a table whose rows lie in several partitions: each
// column's rows end to end, and then its null bitmap if any partition has one.
type joinedSource struct {
	files   []*File // retained
	columns []*joinedColumn
	size    int64
}

// A joinedColumn is one column in each of the partitions of a split.
type joinedColumn struct {
	*split
	parts []*Table
	lent  bool // all the parts are

	offset, size, bitmapSize int64 // in the joinedSource
}

func (s *joinedSource) addColumn(name string, rows *split) {
	c := &joinedColumn{split: rows, lent: true, offset: s.size}
	for _, f := range s.files {
		t := f.byName[name]
		c.parts, c.size, c.lent = append(c.parts, t), c.size+t.data.Size, c.lent && t.data.In.Lent != nil
		if t.nulls != nil {
			c.bitmapSize = bitmapSize(rows.first[len(s.files)])
		}
	}
	s.columns, s.size = append(s.columns, c), s.size+c.size+c.bitmapSize
}

func (s *joinedSource) Size() int64 { return s.size }

// Stamp fails once a partition has changed.
func (s *joinedSource) Stamp(ctx context.Context) (string, error) {
	for _, f := range s.files {
		if err := f.unchanged(ctx, f.sources[0]); err != nil {
			return "", err
		}
	}
	return "", nil
}

func (s *joinedSource) Close() (err error) {
	for _, f := range s.files {
		err = errors.Join(err, f.release())
	}
	return err
}

func (s *joinedSource) ReadAt(ctx context.Context, p []byte, offset int64) (err error) {
	for len(p) > 0 && err == nil {
		c := s.columns[sort.Search(len(s.columns), func(i int) bool { return s.columns[i].offset > offset })-1]
		var n int64
		if at := offset - c.offset; at < c.size {
			n, err = c.readRows(ctx, p, at)
		} else {
			n = min(int64(len(p)), c.size+c.bitmapSize-at)
			err = c.readBitmap(ctx, p[:n], (at-c.size)*8)
		}
		p, offset = p[n:], offset+n
	}
	return err
}

// readRows fills the start of p from the one partition that has the byte at offset.
func (c *joinedColumn) readRows(ctx context.Context, p []byte, offset int64) (n int64, err error) {
	rowSize := c.parts[0].rowSize
	place := c.placeOfRow(offset / rowSize)
	t, at := c.parts[place], offset-c.first[place]*rowSize
	n = min(int64(len(p)), t.data.Size-at)
	return n, tableSeam{t}.ReadAt(ctx, p[:n], at)
}

// readBitmap fills p with the null bits of the rows from start on.
func (c *joinedColumn) readBitmap(ctx context.Context, p []byte, start int64) error {
	clear(p)
	for place, t := range c.parts {
		first := c.first[place]
		from, to := max(start-first, 0), min(start+int64(len(p))*8-first, t.Rows())
		if t.nulls == nil || from >= to {
			continue
		}
		bits := make([]byte, bitmapSize(to)-from>>3)
		if err := (tableSeam{t.nulls}).ReadAt(ctx, bits, from>>3); err != nil {
			return err
		}
		for row := from; row < to; row++ {
			if at := first + row - start; bit(bits, row-from&^7) {
				p[at>>3] |= 1 << (at & 7)
			}
		}
	}
	return nil
}

// withContext returns the column with its partitions' reads, and those of their keys,
// ending with ctx.
func (c *joinedColumn) withContext(ctx context.Context) *joinedColumn {
	bound, rows := *c, *c.split
	bound.split, bound.parts, rows.indexes = &rows, slices.Clone(c.parts), slices.Clone(rows.indexes)
	for i, t := range c.parts {
		bound.parts[i] = tableSeam{t}.WithContext(ctx)
		rows.indexes[i] = bound.parts[i].keys.index
	}
	return &bound
}
