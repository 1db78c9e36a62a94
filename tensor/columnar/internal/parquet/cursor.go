package parquet

import (
	"bytes"
	"context"
	"fmt"
	"slices"

	"github.com/tensorbop/tensorbop/internal/cast"
	"github.com/tensorbop/tensorbop/internal/source"
	"github.com/tensorbop/tensorbop/tensor/columnar/internal/column"
	"github.com/tensorbop/tensorbop/tensor/store"
)

// A cursor reads the rows of one column, by putting its levels and values together.
//
// Each element, null and empty list has a definition level, which says how many of
// the optional and repeated things around it exist, and a repetition level, which
// says which list it continues: 0 begins a row.
type cursor struct {
	field  *column.Field
	leaf   *leaf
	pages  pages
	values values
	row    int64 // of the file: the next to read, or the one that failed

	chunkLeft                int64 // levels in pages that are not loaded yet
	pageLeft                 int   // levels of the page that are not decoded yet
	repeatRuns, defineRuns   runs
	repeats, defines, levels []byte // decoded and not yet used; and their memory
	pattern, patterns        []byte // the repetition levels of a whole row, and of a step of rows
	untried                  bool   // readWholeRows has not seen these levels
}

func (f *file) newCursor(src source.Source, w column.Wanted, budget *column.Budget, window int64) *cursor {
	l := &f.leaves[w.Index]
	return &cursor{
		field: w.Field, leaf: l,
		pages:  pages{src: src, budget: budget, window: window},
		values: values{leaf: l, size: w.Field.ElementSize()},
	}
}

// start moves to the column's chunk in a row group.
func (c *cursor) start(g *rowGroup) error {
	chunk := &g.Chunks[c.leaf.chunk]
	m := &chunk.Meta
	if chunk.Encrypted != nil {
		return column.Unsupported("the column is encrypted")
	}
	if c.pages.codec = codecs[m.Codec]; c.pages.codec == nil {
		return column.Unsupported("the compression %v", m.Codec)
	}
	if c.levels == nil {
		if err := c.pages.budget.Take(6 * step); err != nil {
			return err
		}
		c.levels, c.values.indexes = make([]byte, 2*step), make([]int32, step)
	}
	c.pages.at, c.pages.end, c.pages.fetched = m.start(), m.start()+m.Size, nil
	c.chunkLeft, c.pageLeft, c.repeats, c.defines, c.values.entries = m.Values, 0, nil, nil, 0
	return nil
}

func (c *cursor) atEnd() bool { return len(c.defines) == 0 && c.pageLeft == 0 && c.chunkLeft == 0 }

// fill decodes more levels, if all have been used.
func (c *cursor) fill(ctx context.Context) error {
	if len(c.defines) > 0 {
		return nil
	}
	for c.pageLeft == 0 {
		if err := c.nextPage(ctx); err != nil {
			return err
		}
	}
	n := min(c.pageLeft, step)
	c.pageLeft, c.untried = c.pageLeft-n, true
	c.repeats, c.defines = c.levels[:n], c.levels[step:][:n] // zeros, where there are no levels
	if len(c.leaf.lists) > 0 {
		if err := c.repeatRuns.readBytes(c.repeats, c.values.indexes); err != nil {
			return err
		}
	}
	if c.leaf.defined > 0 {
		return c.defineRuns.readBytes(c.defines, c.values.indexes)
	}
	return nil
}

func (c *cursor) use(levels int) { c.repeats, c.defines = c.repeats[levels:], c.defines[levels:] }

func (c *cursor) nextPage(ctx context.Context) error {
	if c.chunkLeft == 0 || c.pages.at == c.pages.end {
		return column.Malformed("the column has fewer rows than its row group")
	}
	p, err := c.pages.next(ctx, c.leaf)
	switch {
	case err != nil:
		return err
	case p.dictionary:
		return c.values.setDictionary(p, c.pages.budget)
	case p.count < 0 || int64(p.count) > c.chunkLeft:
		return column.Malformed("a page announces %d values, where its column has %d left", p.count, c.chunkLeft)
	}
	c.chunkLeft, c.pageLeft = c.chunkLeft-int64(p.count), p.count
	c.repeatRuns, c.defineRuns = levelRuns(p.repeats, len(c.leaf.lists)), levelRuns(p.defines, int(c.leaf.defined))
	return c.values.reset(p)
}

// read puts rows in b. last says that they end the row group.
func (c *cursor) read(ctx context.Context, b *column.Block, rows int, last bool) error {
	b.Reset()
	b.Data = slices.Grow(b.Data, rows*c.field.RowSize())
	read := c.readScalars
	if len(c.leaf.lists) > 0 {
		read = c.readLists
	}
	if err := read(ctx, b, rows); err != nil {
		return err
	}
	if last && !c.atEnd() {
		return column.Malformed("the column has more rows than its row group")
	}
	return nil
}

func (c *cursor) readScalars(ctx context.Context, b *column.Block, rows int) error {
	for done := 0; done < rows; {
		if err := c.fill(ctx); err != nil {
			return err
		}
		defines := c.defines[:min(rows-done, len(c.defines))]
		present := bytes.Count(defines, []byte{c.leaf.defined})
		if good, err := c.values.read(b, present); err != nil {
			for _, level := range defines { // find the row of the value that failed
				if level == c.leaf.defined {
					if good--; good < 0 {
						break
					}
				}
				c.row++
			}
			return err
		}
		if present < len(defines) {
			if slices.Max(defines) > c.leaf.defined {
				return errLevels
			}
			b.SetNull(done, rows)
			nulls := b.Nulls[done:][:len(defines)]
			for i, level := range defines {
				nulls[i] = level != c.leaf.defined
			}
			spread(b, nulls, present, c.values.size)
		}
		c.use(len(defines))
		done, c.row = done+len(defines), c.row+int64(len(defines))
	}
	return nil
}

var errLevels = column.Malformed("a page has levels that its column cannot have")

// spread moves the block's last values apart, to make room for the nulls between them.
func spread(b *column.Block, nulls []bool, present, size int) {
	if size == 0 {
		first := len(b.Ends) - present
		b.Ends = append(b.Ends, make([]int, len(nulls)-present)...)
		spreadValues(b.Ends[first:], nulls, present)
		for i := max(first, 1); i < len(b.Ends); i++ { // a null ends where the row before it does
			b.Ends[i] = max(b.Ends[i], b.Ends[i-1])
		}
		return
	}
	b.Extend((len(nulls) - present) * size)
	data := b.Data[len(b.Data)-len(nulls)*size:]
	switch size {
	case 1:
		spreadValues(data, nulls, present)
	case 2:
		spreadValues(cast.Slice[[2]byte](data), nulls, present)
	case 4:
		spreadValues(cast.Slice[[4]byte](data), nulls, present)
	case 8:
		spreadValues(cast.Slice[[8]byte](data), nulls, present)
	default:
		spreadValues(cast.Slice[[16]byte](data), nulls, present)
	}
}

func spreadValues[T any](values []T, nulls []bool, present int) {
	var zero T
	for i := len(nulls) - 1; i >= present; i-- {
		if nulls[i] {
			values[i] = zero
		} else {
			present--
			values[i] = values[present]
		}
	}
}

// rowPattern returns the repetition levels of a row whose lists have these lengths.
func rowPattern(lengths []int64) []byte {
	pattern := []byte{0}
	for level := len(lengths); level > 0; level-- {
		pattern[0] = byte(level)
		pattern = bytes.Repeat(pattern, int(lengths[level-1]))
	}
	pattern[0] = 0
	return pattern
}

func (c *cursor) readLists(ctx context.Context, b *column.Block, rows int) error {
	if c.pattern == nil {
		c.pattern = rowPattern(c.field.Lists)
		c.patterns = bytes.Repeat(c.pattern, step/len(c.pattern))
	}
	for row := 0; row < rows; row++ {
		if err := c.fill(ctx); err != nil {
			return err
		}
		if c.untried {
			whole, err := c.readWholeRows(b, rows-row-1)
			if err != nil {
				return err
			}
			row += whole
		}
		if c.repeats[0] == 0 && c.defines[0] < c.leaf.lists[0]-1 {
			b.SetNull(row, rows)
			clear(b.Extend(len(c.pattern) * c.values.size))
			c.use(1)
		} else if err := c.readList(ctx, b); err != nil {
			return err
		}
		if !c.atEnd() {
			if err := c.fill(ctx); err != nil {
				return err
			}
			if c.repeats[0] != 0 {
				return column.Ragged(c.field)
			}
		}
		c.row++
	}
	return nil
}

// readWholeRows reads at once all but the last of the rows in the decoded levels, up to
// limit, if none is null or wrong. It returns how many it has read.
func (c *cursor) readWholeRows(b *column.Block, limit int) (int, error) {
	c.untried = false
	rows := min((len(c.defines)-1)/len(c.pattern), limit)
	n := rows * len(c.pattern)
	if rows == 0 || c.repeats[n] != 0 || !c.areValues(c.patterns[:n]) {
		return 0, nil
	}
	if good, err := c.values.read(b, n); err != nil {
		c.row += int64(good / len(c.pattern))
		return 0, err
	}
	c.use(n)
	c.row += int64(rows)
	return rows, nil
}

// areValues reports whether the next levels are those of values, with these repetitions.
func (c *cursor) areValues(repeats []byte) bool {
	n := len(repeats)
	return bytes.Equal(c.repeats[:n], repeats) && bytes.Count(c.defines[:n], []byte{c.leaf.defined}) == n
}

// readList reads the elements of one row, which may lie in several pages.
func (c *cursor) readList(ctx context.Context, b *column.Block) error {
	for want := c.pattern; len(want) > 0; {
		if c.atEnd() {
			return column.Ragged(c.field)
		}
		if err := c.fill(ctx); err != nil {
			return err
		}
		n := min(len(want), len(c.defines))
		if !c.areValues(want[:n]) {
			return c.explain(want[:n])
		}
		if _, err := c.values.read(b, n); err != nil {
			return err
		}
		c.use(n)
		want = want[n:]
	}
	return nil
}

// explain says why the next levels are not those of a whole row.
func (c *cursor) explain(want []byte) error {
	for i, repeat := range want {
		switch level := c.defines[i]; {
		case level > c.leaf.defined:
			return errLevels
		case c.repeats[i] != repeat || slices.Contains(c.leaf.lists, level+1):
			return column.Ragged(c.field)
		case level < c.leaf.defined:
			return column.ErrNullInList
		}
	}
	return errLevels
}

// measure returns the lengths of the first lists in the chunk's first row that begins
// with a value, or nil.
func (c *cursor) measure(ctx context.Context) (lengths []int64, err error) {
	open := 0 // how many of those lists have not ended
	for !c.atEnd() {
		if err := ctx.Err(); err != nil {
			return nil, err
		}
		if err := c.fill(ctx); err != nil {
			return nil, err
		}
		if lengths == nil && bytes.IndexByte(c.defines, c.leaf.defined) < 0 {
			c.use(len(c.defines))
		}
		for i, repeat := range c.repeats {
			switch level := int(repeat); {
			case lengths == nil:
				if level == 0 && c.defines[i] == c.leaf.defined {
					open = len(c.leaf.lists)
					lengths = slices.Repeat([]int64{1}, open)
				}
			case level == 0:
				return lengths, nil
			case level <= open:
				open = level
				if lengths[level-1]++; lengths[level-1] > column.MaxRowSize {
					return nil, fmt.Errorf("%w: a row has over %d bytes", store.ErrLimit, column.MaxRowSize)
				}
			}
		}
		c.use(len(c.defines))
	}
	return lengths, nil
}
