// Package parquet reads the columns of a Parquet file, a page at a time.
//
// It takes Thrift, the format's definitions and the bit unpacking from parquet-go.
// That library's own reader and value decoders allocate whatever count a page
// announces, and link Protocol Buffers, so the pages are decoded here, into the
// caller's blocks.
package parquet

import (
	"context"
	"encoding/base64"
	"encoding/binary"
	"errors"
	"fmt"
	"math"
	"strings"

	"golang.org/x/sync/errgroup"

	"github.com/tensorbop/tensorbop/internal/source"
	"github.com/tensorbop/tensorbop/tensor/columnar/internal/arrowipc"
	"github.com/tensorbop/tensorbop/tensor/columnar/internal/column"
	"github.com/tensorbop/tensorbop/tensor/store"
)

const (
	magic          = "PAR1"
	encryptedMagic = "PARE"
)

// Detect reports whether a file with these first bytes is Parquet.
func Detect(head []byte) bool {
	return strings.HasPrefix(string(head), magic) || strings.HasPrefix(string(head), encryptedMagic)
}

type file struct {
	header column.Header
	leaves []leaf // one for each field
	groups []rowGroup
	limits column.Limits
}

// Open reads the footer. Call it within [column.Guard].
func Open(ctx context.Context, src source.Source, limits column.Limits) (column.File, error) {
	foot, dataEnd, err := readFooter(ctx, src, limits)
	if err != nil {
		return nil, err
	}
	f := &file{header: column.Header{Rows: foot.Rows, Metadata: map[string]string{}}, limits: limits}
	for _, entry := range foot.Metadata {
		f.header.Metadata[strings.Clone(entry.Key)] = strings.Clone(entry.Value)
	}
	_, bySpark := f.header.Metadata["org.apache.spark.version"]
	s := schema{elements: foot.Schema, bySpark: bySpark, nameBytes: min(limits.Header, math.MaxInt32)}
	if err := s.read(); err != nil {
		return nil, err
	}
	f.header.Fields, f.leaves = s.fields, s.leaves
	if err := f.setGroups(foot.RowGroups, s.chunks, dataEnd); err != nil {
		return nil, err
	}
	return f, f.applyArrowSchema()
}

func readFooter(ctx context.Context, src source.Source, limits column.Limits) (foot *footer, start int64, err error) {
	tail, err := column.ReadRange(ctx, src, max(src.Size()-8, 4), 8)
	switch {
	case err != nil:
		return nil, 0, err
	case string(tail[4:]) == encryptedMagic:
		return nil, 0, column.Unsupported("the Parquet file is encrypted")
	case string(tail[4:]) != magic:
		return nil, 0, column.Malformed("the Parquet file is cut short: it does not end with %s", magic)
	}
	size := int64(binary.LittleEndian.Uint32(tail))
	if start = src.Size() - 8 - size; start < 4 {
		return nil, 0, column.Malformed("the Parquet footer claims %d bytes, in a file of %d", size, src.Size())
	}
	if err := limits.CheckHeader(size); err != nil {
		return nil, 0, err
	}
	data, err := column.ReadRange(ctx, src, start, size)
	if err != nil {
		return nil, 0, err
	}
	foot = new(footer)
	if _, err := unmarshal(data, foot); errors.Is(err, errLongList) {
		return nil, 0, fmt.Errorf("%w: it has %w", store.ErrLimit, err)
	} else if err != nil {
		return nil, 0, column.Malformed("the Parquet footer is damaged: %v", err)
	}
	return foot, start, nil
}

// setGroups keeps the row groups that have rows, once they agree with the rest of the footer.
func (f *file) setGroups(groups []rowGroup, chunks int, dataEnd int64) error {
	left := f.header.Rows
	for i, g := range groups {
		if g.Rows == 0 {
			continue
		}
		if g.Rows < 0 || g.Rows > left || len(g.Chunks) != chunks {
			return column.Malformed("row group %d has %d rows of %d columns, in a file with %d rows of %d", i, g.Rows, len(g.Chunks), f.header.Rows, chunks)
		}
		left -= g.Rows
		for j, l := range f.leaves {
			if f.header.Fields[j].Kind == column.Other {
				continue
			}
			c := &g.Chunks[l.chunk]
			if c.Path != "" {
				return column.Unsupported("its columns lie in other files")
			}
			if m := &c.Meta; m.Type != l.physical || m.start() < 4 || m.Size < 0 || m.Size > dataEnd-m.start() ||
				m.Values < g.Rows || len(l.lists) == 0 && m.Values != g.Rows {
				return column.Malformed("the footer's entry for column %q in row group %d is damaged", f.header.Fields[j].Name, i)
			}
		}
		f.groups = append(f.groups, g)
	}
	if left != 0 {
		return column.Malformed("the row groups do not have the file's %d rows", f.header.Rows)
	}
	return nil
}

// start returns the offset of the chunk's first page.
func (m *chunkMeta) start() int64 {
	if m.DictionaryOffset > 0 && m.DictionaryOffset < m.DataOffset {
		return m.DictionaryOffset
	}
	return m.DataOffset
}

// applyArrowSchema adds what Parquet's types cannot say, and Arrow's writers put in
// the metadata: the sizes of lists, the shapes of tensors and the units of durations.
func (f *file) applyArrowSchema() error {
	const key = "ARROW:schema"
	text, ok := f.header.Metadata[key]
	if !ok {
		return nil
	}
	delete(f.header.Metadata, key)
	message, err := base64.StdEncoding.DecodeString(text)
	if err != nil {
		return column.Malformed("the metadata %s is damaged: %v", key, err)
	}
	fields, err := arrowipc.ParseSchema(message)
	if errors.Is(err, errors.ErrUnsupported) { // a type that Parquet's own schema describes well enough
		return nil
	} else if err != nil {
		return fmt.Errorf("the metadata %s: %w", key, err)
	}
	hints := make(map[string]*column.Field, len(fields))
	for i := range fields {
		hints[fields[i].Name] = &fields[i]
	}
	for i := range f.header.Fields {
		field := &f.header.Fields[i]
		hint := hints[field.Name]
		if hint == nil || hint.Kind != column.Number || field.Kind != column.Number || len(hint.Lists) != len(field.Lists) {
			continue
		}
		field.Lists, field.Tensor, field.Permutation = hint.Lists, hint.Tensor, hint.Permutation
		if field.Unit == "" && hint.DType == field.DType && hint.Unit != "" {
			field.Type, field.Unit = hint.Type, hint.Unit
		}
	}
	return nil
}

func (f *file) Header() *column.Header { return &f.header }

func (f *file) Measure(ctx context.Context, src source.Source, fields []int) ([][]int64, error) {
	lengths := make([][]int64, len(fields))
	for i, index := range fields {
		c := f.newCursor(src, column.Wanted{Index: index, Field: &f.header.Fields[index]}, f.limits.NewBudget(), minWindow)
		for g := 0; g < len(f.groups) && lengths[i] == nil; g++ {
			err := c.start(&f.groups[g])
			if err == nil {
				lengths[i], err = c.measure(ctx)
			}
			if err != nil {
				return nil, fmt.Errorf("column %q: %w", c.field.Name, err)
			}
		}
	}
	return lengths, nil
}

const (
	// A remote column is fetched in windows, which share readAhead.
	readAhead, minWindow, maxWindow = 128 << 20, 64 << 10, 8 << 20
	// parallelColumns is how many columns are fetched and decoded at once.
	parallelColumns = 16
)

func (f *file) Scan(src source.Source, wanted []column.Wanted) column.Scanner {
	s, budget := &scanner{groups: f.groups}, f.limits.NewBudget()
	window := max(min(min(readAhead, f.limits.Decoded/4)/int64(max(len(wanted), 1)), maxWindow), minWindow)
	for _, w := range wanted {
		s.cursors = append(s.cursors, f.newCursor(src, w, budget, window))
	}
	return s
}

type scanner struct {
	cursors []*cursor
	groups  []rowGroup // the current one, and those after it
	done    int64      // rows of the current group
}

func (s *scanner) Read(ctx context.Context, blocks []*column.Block, limit int) (int, error) {
	if len(s.groups) == 0 {
		return 0, nil
	}
	group := &s.groups[0]
	rows := int(min(int64(limit), group.Rows-s.done))
	first, last := s.done == 0, s.done+int64(rows) == group.Rows
	errs := make([]error, len(s.cursors)) // so that the same file always gives the same error
	var workers errgroup.Group
	workers.SetLimit(parallelColumns)
	for i, c := range s.cursors {
		workers.Go(func() error {
			errs[i] = column.Guard(func() error {
				if first {
					if err := c.start(group); err != nil {
						return err
					}
				}
				return c.read(ctx, blocks[i], rows, last)
			})
			return nil
		})
	}
	_ = workers.Wait()
	for i, err := range errs {
		if err != nil {
			return 0, column.At(s.cursors[i].field.Name, s.cursors[i].row, err)
		}
	}
	if s.done += int64(rows); last {
		s.groups, s.done = s.groups[1:], 0
	}
	return rows, nil
}
