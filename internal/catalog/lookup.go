package catalog

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math"
	"slices"

	"github.com/tensorbop/tensorbop/arena"
	"github.com/tensorbop/tensorbop/mmap"
	"github.com/tensorbop/tensorbop/tensor"
	"github.com/tensorbop/tensorbop/tensor/store"
)

// Tables is a [Catalog] that can look up several columns of a table at once.
type Tables interface {
	// Lookup returns rows of the columns, in memory from a.
	Lookup(ctx context.Context, q LookupQuery, a *arena.Arena) (Found, error)
}

// A LookupQuery asks for rows of one table, by one of Keys, IDs, SignedIDs and Rows.
type LookupQuery struct {
	// Columns are distinct tensors that share their keys. None means all that have keys.
	Columns   []string
	Keys      []string
	IDs       []uint64
	SignedIDs []int64
	Rows      []int64
	// DType, unless zero, is the dtype of the float columns in the result.
	DType tensor.DType
	// MaxSize is as in [Query]. It and Access are for a [Set].
	MaxSize int
	Access  Access
}

// Count returns the number of rows that q asks for.
func (q *LookupQuery) Count() int { return len(q.Keys) + len(q.IDs) + len(q.SignedIDs) + len(q.Rows) }

// A Column is the rows of one tensor in a [Found].
type Column struct {
	Name     string
	DType    tensor.DType
	RowShape tensor.Shape // must not be changed
	Data     []byte
	// Nulls lists, in ascending order, the positions of the rows that are null.
	Nulls []uint32
}

// Found answers a [LookupQuery]. Missing rows and nulls are zeros.
type Found struct {
	Columns []Column
	// Missing lists, in ascending order, the positions of the keys that no row has.
	Missing []uint32
	// Data holds that of each column, one after another and each [Padded].
	Data []byte
}

// Padded returns the bytes that a column of the given size takes in [Found.Data].
func Padded(size int64) int64 { return (size + 15) &^ 15 }

// NewFound gives each of columns a place for count rows, whose content is arbitrary.
func NewFound(a *arena.Arena, columns []Column, count, maxSize int) (Found, error) {
	if err := checkSize(columns, count, maxSize, 0); err != nil {
		return Found{}, err
	}
	var total int64
	for i := range columns {
		total += Padded(columns[i].size(count))
	}
	data, err := a.Alloc(int(min(total, math.MaxInt)), 0)
	if err != nil {
		return Found{}, err
	}
	rest := data
	for i := range columns {
		size := columns[i].size(count)
		clear(rest[size:Padded(size)])
		columns[i].Data, rest = rest[:size:size], rest[Padded(size):]
	}
	return Found{Columns: columns, Data: data}, nil
}

// size returns the bytes in count rows of a column that has passed checkSize.
func (c *Column) size(count int) int64 {
	size, _ := c.DType.Size(c.RowShape)
	return size * int64(count)
}

// checkSize returns a [SizeError] if count rows, with extra bytes for each, are too much.
// An empty row counts as a byte, so that the limit bounds the work too.
func checkSize(columns []Column, count, maxSize int, extra int64) error {
	total := extra
	for i := range columns {
		size, err := columns[i].DType.Size(columns[i].RowShape)
		if err != nil {
			return fmt.Errorf("tensor %q: %w", columns[i].Name, err)
		}
		total += min(max(size, 1), math.MaxInt64-total)
	}
	if count > 0 && total > int64(maxSize/count) {
		return SizeError{int64(count), total, int64(maxSize)}
	}
	return nil
}

var (
	entrySlab  = arena.NewSlab[*Entry]()
	columnSlab = arena.NewSlab[Column]()
	tableSlab  = arena.NewSlab[*store.Table]()
	valuesSlab = arena.NewSlab[store.Values]()
)

// Lookup implements [Tables]. It fails if the table's file has been written to, and for
// a mapped file allocates only from a.
func (s *Set) Lookup(ctx context.Context, q LookupQuery, a *arena.Arena) (Found, error) {
	if q.Count() != max(len(q.Keys), len(q.IDs), len(q.SignedIDs), len(q.Rows)) {
		return Found{}, fmt.Errorf("%w: a lookup takes one of keys, ids, signed ids and rows", ErrRequest)
	}
	entries, err := s.findColumns(&q, a)
	if err != nil {
		return Found{}, err
	}
	columns, err := describeColumns(entries, &q, a)
	if err != nil {
		return Found{}, err
	}
	first := entries[0]
	if first.other != nil {
		return lookUpElsewhere(ctx, entries, q, a)
	}
	found, err := NewFound(a, columns, q.Count(), q.MaxSize)
	if err == nil && first.Table == nil {
		err = first.gatherInto(&found.Columns[0], q.Rows)
	} else if err == nil {
		err = found.fill(ctx, entries, &q, a)
	}
	return found, cmp.Or(first.Unchanged(), err) // a file that changed is the cause of any other error
}

// findColumns returns the entries that q names: at least one, and all of one table.
func (s *Set) findColumns(q *LookupQuery, a *arena.Arena) (entries []*Entry, err error) {
	if len(q.Columns) == 0 {
		entries, err = s.keyedEntries(q.Access, a)
	} else {
		entries, err = s.namedEntries(q.Columns, q.Access, a)
	}
	if err != nil {
		return nil, err
	}
	first := entries[0]
	for _, e := range entries {
		if e.Keys == store.NoKeys && (len(entries) > 1 || q.Count() > len(q.Rows)) {
			return nil, e.errNoKeys()
		}
		if e != first && (e.KeyGroup == 0 || e.KeyGroup != first.KeyGroup) {
			return nil, fmt.Errorf("%w: tensors %q and %q do not share their keys: look them up separately", store.ErrKey, first.Name, e.Name)
		}
	}
	return entries, nil
}

func (s *Set) keyedEntries(access Access, a *arena.Arena) ([]*Entry, error) {
	entries, err := entrySlab.Make(a, len(s.Entries))
	if err != nil {
		return nil, err
	}
	entries = entries[:0]
	for _, e := range s.Entries {
		if e.Keys != store.NoKeys && access.Allows(e.Name) {
			entries = append(entries, e)
		}
	}
	if len(entries) == 0 {
		return nil, fmt.Errorf("%w: no tensor has keys, so name the one to read", store.ErrKey)
	}
	return entries, nil
}

func (s *Set) namedEntries(names []string, access Access, a *arena.Arena) ([]*Entry, error) {
	entries, err := entrySlab.Make(a, min(len(names), len(s.Entries)))
	if err != nil {
		return nil, err
	}
	named, err := arena.Make[byte](a, len(s.Entries)/8+1)
	if err != nil {
		return nil, err
	}
	clear(named)
	for i, name := range names {
		e, err := s.Find(name, access)
		if err != nil {
			return nil, err
		}
		if named[e.Index/8]>>(e.Index%8)&1 != 0 {
			return nil, fmt.Errorf("%w: column %q is named twice", ErrRequest, e.Name)
		}
		named[e.Index/8] |= 1 << (e.Index % 8)
		entries[i] = e
	}
	return entries, nil
}

// describeColumns returns the columns of the answer to q, without their rows.
func describeColumns(entries []*Entry, q *LookupQuery, a *arena.Arena) ([]Column, error) {
	if q.DType != 0 {
		if err := tensor.CheckConvert(q.DType, tensor.F32); err != nil {
			return nil, err
		}
	}
	columns, err := columnSlab.Make(a, len(entries))
	if err != nil {
		return nil, err
	}
	var positions int64 // the most bytes that a row adds to the lists of nulls
	for i, e := range entries {
		if _, err := e.RowSize(e.DType); err != nil {
			return nil, err
		}
		columns[i] = Column{Name: e.Name, DType: e.DType, RowShape: e.Shape[1:]}
		if q.DType != 0 && e.DType.IsFloat() {
			columns[i].DType = q.DType
		}
		if e.hasNulls {
			positions += 4
		}
	}
	return columns, checkSize(columns, q.Count(), q.MaxSize, positions)
}

// lookUpElsewhere passes q on to the catalogue that holds the entries.
func lookUpElsewhere(ctx context.Context, entries []*Entry, q LookupQuery, a *arena.Arena) (Found, error) {
	tables, ok := entries[0].other.(Tables)
	if !ok {
		return Found{}, fmt.Errorf("%w: tensor %q can be gathered, but not looked up as a column", errors.ErrUnsupported, entries[0].Name)
	}
	names := make([]string, len(entries))
	for i, e := range entries {
		names[i] = e.Name
	}
	return tables.Lookup(ctx, LookupQuery{Columns: names, Keys: q.Keys, IDs: q.IDs, SignedIDs: q.SignedIDs, Rows: q.Rows, DType: q.DType, MaxSize: q.MaxSize}, a)
}

// gatherInto gathers rows of a tensor that lies in memory, and so has no keys or nulls.
func (e *Entry) gatherInto(c *Column, rows []int64) error {
	return mmap.Guard(func() error { return tensor.Gather(c.Data, c.DType, e.Tensor, rows) })
}

// fill looks up q in entries of one file.
func (f *Found) fill(ctx context.Context, entries []*Entry, q *LookupQuery, a *arena.Arena) error {
	count := q.Count()
	tables, err := tableSlab.Make(a, len(entries))
	if err != nil {
		return err
	}
	values, err := valuesSlab.Make(a, len(entries))
	for i := 0; i < len(entries) && err == nil; i++ {
		tables[i], values[i] = entries[i].table(ctx), store.Values{DType: f.Columns[i].DType, Data: f.Columns[i].Data}
		if entries[i].hasNulls {
			values[i].Nulls, err = arena.Make[bool](a, count)
		}
	}
	if err != nil {
		return err
	}
	found, err := arena.Make[bool](a, count-len(q.Rows))
	switch {
	case err != nil:
	case len(q.Keys) > 0:
		err = store.LookupColumns(tables, q.Keys, found, values)
	case len(q.IDs) > 0:
		err = store.LookupColumns(tables, q.IDs, found, values)
	case len(q.SignedIDs) > 0:
		err = store.LookupColumns(tables, q.SignedIDs, found, values)
	case slices.Contains(q.Rows, store.Missing):
		err = fmt.Errorf("%w: row %d of %q", tensor.ErrRange, store.Missing, entries[0].Name)
	default:
		err = store.GatherColumns(tables, q.Rows, values)
	}
	if err == nil {
		f.Missing, err = placesOf(false, found, a)
	}
	for i := 0; i < len(values) && err == nil; i++ {
		f.Columns[i].Nulls, err = placesOf(true, values[i].Nulls, a)
	}
	return err
}

// placesOf returns the positions in flags that hold value, or nil if none does.
func placesOf(value bool, flags []bool, a *arena.Arena) ([]uint32, error) {
	first := slices.Index(flags, value)
	if first < 0 {
		return nil, nil
	}
	places, err := arena.Make[uint32](a, len(flags)-first)
	if err != nil {
		return nil, err
	}
	n := 0
	for i := first; i < len(flags); i++ {
		places[n] = uint32(i) // written either way, so that the loop has no branch to mispredict
		if flags[i] == value {
			n++
		}
	}
	return places[:n], nil
}

// keyGroups numbers the key groups of a set's parts, each of which counts its own from 1.
type keyGroups map[[2]any]int

func (g keyGroups) number(part any, group int) int {
	key := [2]any{part, group}
	if group != 0 && g[key] == 0 {
		g[key] = len(g) + 1
	}
	return g[key]
}
