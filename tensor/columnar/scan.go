package columnar

import (
	"context"
	"fmt"

	"github.com/tensorbop/tensorbop/internal/source"
	"github.com/tensorbop/tensorbop/tensor"
	"github.com/tensorbop/tensorbop/tensor/columnar/internal/column"
	"github.com/tensorbop/tensorbop/tensor/store"
)

const (
	// A batch is small enough to be in the cache when it is written.
	batchBytes, batchRows = 2 << 20, 32 << 10
	// textRows bounds a batch of keys that are all as long as keys can be.
	textRows = 4 << 10
	// batchesInFlight lets one batch be decoded while another is used.
	batchesInFlight = 3
)

// A batch is consecutive rows of one file.
type batch struct {
	file   string
	first  int64
	rows   int
	blocks []*column.Block // one for each field
}

// at puts the place of one of the batch's rows before an error.
func (b *batch) at(f *field, row int, err error) error {
	return fmt.Errorf("%s: %w", b.file, column.At(f.Name, b.first+int64(row), err))
}

func nullsOf(b *column.Block) []bool {
	if len(b.Nulls) == 0 {
		return nil
	}
	return b.Nulls
}

// Read decodes the named columns, which must make tensors, and calls use with
// consecutive batches of rows. Element i of values has the rows of column i, with zeros
// in the place of a null, and is valid until use returns.
func (d *Dataset) Read(ctx context.Context, columns []string, use func(rows int, values []store.Values) error) error {
	fields := make([]*field, len(columns))
	for i, name := range columns {
		var err error
		if fields[i], err = d.field(name); err != nil {
			return err
		}
		if why := fields[i].whyNoTensor(); why != "" {
			return fmt.Errorf("%s: %w: column %q %s", d.name, tensor.ErrDType, name, why)
		}
	}
	values := make([]store.Values, len(fields))
	return d.scan(ctx, fields, func(b *batch) error {
		for i, block := range b.blocks {
			values[i] = store.Values{DType: fields[i].DType, Data: block.Data, Nulls: nullsOf(block)}
		}
		return use(b.rows, values)
	})
}

// scan calls use with each batch in order, while another goroutine decodes the next.
func (d *Dataset) scan(ctx context.Context, fields []*field, use func(*batch) error) error {
	limit, rowSize := batchRows, 0
	for _, f := range fields {
		if rowSize += f.RowSize(); rowSize > column.MaxRowSize {
			return fmt.Errorf("%s: %w: with column %q a row has over %d bytes", d.name, store.ErrLimit, f.Name, column.MaxRowSize)
		}
		if f.Kind == column.Text {
			limit = textRows
		}
	}
	ctx, cancel := context.WithCancel(ctx)
	s := scanner{
		fields: fields, limit: max(min(limit, batchBytes/max(rowSize, 1)), 1),
		empty: make(chan *batch, batchesInFlight), full: make(chan *batch, batchesInFlight),
	}
	for range batchesInFlight {
		b := new(batch)
		for range fields {
			b.blocks = append(b.blocks, new(column.Block))
		}
		s.empty <- b
	}
	var err error
	go func() {
		defer close(s.full)
		for i := 0; i < len(d.parts) && err == nil; i++ {
			err = d.parts[i].use(ctx, func(src source.Source) error { return s.scanPart(ctx, d.parts[i], src) })
		}
	}()
	defer func() {
		cancel()
		for range s.full { // until the goroutine has closed its file
		}
	}()
	for b := range s.full {
		if err := use(b); err != nil {
			return err
		}
		s.empty <- b
	}
	return err
}

type scanner struct {
	fields      []*field
	limit       int // rows in a batch
	empty, full chan *batch
	scratch     []byte
}

func (s *scanner) scanPart(ctx context.Context, p *part, src source.Source) error {
	var wanted []column.Wanted
	var stored, others []int // places in s.fields
	for i, f := range s.fields {
		if place, ok := p.placeOf(f); ok {
			wanted, stored = append(wanted, column.Wanted{Index: place, Field: &f.Field}), append(stored, i)
		} else {
			others = append(others, i)
		}
	}
	file, blocks := p.Scan(src, wanted), make([]*column.Block, len(stored))
	for first := int64(0); ; {
		var b *batch
		select {
		case b = <-s.empty:
		case <-ctx.Done():
		}
		if err := ctx.Err(); err != nil {
			return err
		}
		for i, place := range stored {
			blocks[i] = b.blocks[place]
		}
		rows, err := file.Read(ctx, blocks, s.limit)
		if rows == 0 {
			s.empty <- b
			return err
		}
		for i, w := range wanted {
			if w.Field.Permutation != nil {
				s.scratch = append(s.scratch[:0], blocks[i].Data...)
				permute(blocks[i].Data, s.scratch, w.Field)
			}
		}
		for _, place := range others {
			f := s.fields[place]
			if err := p.implied[f.Name].fill(b.blocks[place], &f.Field, first, rows); err != nil {
				return column.At(f.Name, first, err)
			}
		}
		b.file, b.first, b.rows = p.name, first, rows
		first += int64(rows)
		s.full <- b
	}
}

// permute copies tensors of Arrow's that are stored with their dimensions in another order.
func permute(dst, src []byte, f *column.Field) {
	size := f.ElementSize()
	strides, whole := make([]int, len(f.Tensor)), size
	for i := len(strides) - 1; i >= 0; i-- {
		strides[i], whole = whole, whole*int(f.Tensor[i])
	}
	var visit func(dims []int, at int)
	visit = func(dims []int, at int) {
		if len(dims) == 0 {
			dst = dst[copy(dst, src[at:at+size]):]
			return
		}
		for i := range int(f.Tensor[dims[0]]) {
			visit(dims[1:], at+i*strides[dims[0]])
		}
	}
	for at := 0; at < len(src); at += whole {
		visit(f.Permutation, at)
	}
}
