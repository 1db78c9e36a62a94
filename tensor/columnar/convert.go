package columnar

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/tensorbop/tensorbop/tensor"
	"github.com/tensorbop/tensorbop/tensor/store"
	"github.com/tensorbop/tensorbop/wire"
)

// Convert writes each numeric column of src as a tensor, with a row for each of src's.
// The output appears only once it is complete.
//
// With [WithKeyColumn] it is a table: a .tbop file, or with [WithPartitions] a folder,
// whose tensors share that column's keys. Without, the rows have only their numbers,
// and the path may be any that store.Create takes; only .tbop holds nulls.
//
// The other columns are left out, with a warning. The metadata entry "NAME.unit" has
// the unit of each column of dates or times.
func Convert(ctx context.Context, path string, src *Dataset, opts ...Option) error {
	c, err := newConfig(converting, opts)
	if err != nil {
		return err
	}
	l := &load{config: c, src: src}
	if c.key != "" {
		l.key, err = src.keyField(c.key)
	} else if c.partitions != 0 || c.lastRepeat {
		err = fmt.Errorf("columnar: partitions and repeated keys need WithKeyColumn: %w", errors.ErrUnsupported)
	}
	if err != nil {
		return err
	}
	metadata, err := l.choose()
	if err != nil {
		return err
	}
	if format, _ := store.FormatOf(path); format != store.Npy {
		c.write = slices.Insert(c.write, 0, store.WithMetadata(metadata))
	} else if len(metadata) > 0 {
		c.warnf(path, "left out the unit of column %q, which npy cannot hold", l.mappings[0].Name)
	}
	if l.key == nil {
		return l.writeTensors(ctx, path)
	}
	switch kind := l.key.keyKind(); kind {
	case store.Int64Keys:
		return writeTable[int64](ctx, l, path, kind, c.tableOptions())
	case store.Uint64Keys:
		return writeTable[uint64](ctx, l, path, kind, c.tableOptions())
	case store.UUIDKeys:
		return writeTable[wire.UUID](ctx, l, path, kind, c.tableOptions())
	default:
		return writeTable[string](ctx, l, path, kind, c.tableOptions())
	}
}

func (c *config) tableOptions() []store.Option {
	opts := slices.Clip(c.write)
	if c.partitions != 0 {
		opts = append(opts, store.WithPartitions(c.partitions))
	}
	return opts
}

// A load reads some columns of a dataset as the columns of a table.
type load struct {
	*config
	src      *Dataset
	key      *field // may be nil
	mappings []*mapping
}

// choose picks the columns for Convert, and returns their metadata.
func (l *load) choose() (map[string]string, error) {
	metadata := map[string]string{}
	for _, f := range l.src.fields {
		if f == l.key || f.unlisted || l.filter != nil && !l.filter(f.Name) {
			continue
		}
		if why := f.whyNoTensor(); why != "" {
			l.warnf(l.src.name, "left out column %q, which %s", f.Name, why)
			continue
		}
		m := &mapping{field: f, to: store.Column{Name: f.Name, DType: f.DType, RowShape: f.rowShape()}, unit: f.Unit}
		if l.dtype != 0 && f.DType.IsFloat() {
			m.to.DType = l.dtype
		}
		if f.Unit != "" {
			metadata[unitKey(f.Name)] = f.Unit
		}
		l.mappings = append(l.mappings, m)
	}
	if len(l.mappings) == 0 {
		return nil, fmt.Errorf("%s: %w: no numeric column is left to write", l.src.name, store.ErrNoTensor)
	}
	return metadata, nil
}

func (l *load) columns() (columns []store.Column) {
	for _, m := range l.mappings {
		columns = append(columns, m.to)
	}
	return columns
}

func (l *load) fields() (fields []*field) {
	for _, m := range l.mappings {
		fields = append(fields, m.field)
	}
	if l.key != nil {
		fields = append(fields, l.key)
	}
	return fields
}

// rowSizes returns the bytes of a row of each column, and of all.
func rowSizes(columns []store.Column) (sizes []int, total int64) {
	for _, c := range columns {
		size, _ := c.DType.Size(c.RowShape) // a writer or a reader has checked it
		sizes, total = append(sizes, int(size)), total+size
	}
	return sizes, total
}

// each calls write with every batch, and its values as the columns store them.
func (l *load) each(ctx context.Context, write func(*batch, []store.Values) error) error {
	values := make([]store.Values, len(l.mappings))
	_, rowSize := rowSizes(l.columns())
	done := int64(0)
	err := l.src.scan(ctx, l.fields(), func(b *batch) (err error) {
		for i, m := range l.mappings {
			if values[i], err = m.apply(b, b.blocks[i]); err != nil {
				return err
			}
		}
		if done += int64(b.rows); l.task == converting {
			l.report(done*rowSize, l.src.rows*rowSize)
		}
		return write(b, values)
	})
	if err != nil {
		return err
	}
	for _, m := range l.mappings {
		m.warn(l.config, l.src.name)
	}
	return ctx.Err()
}

func writeTable[K key](ctx context.Context, l *load, path string, kind store.KeyKind, opts []store.Option) error {
	if l.lastRepeat {
		opts = append(opts, store.WithLastRepeat())
	}
	w, err := store.CreateTable(path, kind, l.columns(), opts...)
	if err != nil {
		return err
	}
	defer w.Abort()
	var keys []K
	err = l.each(ctx, func(b *batch, values []store.Values) (err error) {
		if keys, err = keysOf(keys, b, l.key); err != nil {
			return err
		}
		return store.AppendRows(w, keys, values)
	})
	if err != nil {
		return err
	}
	return explainRepeat[K](ctx, l.src, l.key, w.Commit())
}

// writeTensors writes rows without keys. A tensor is declared with its rows and whether
// it has nulls, so a first pass finds the nulls and confirms the footers' counts.
func (l *load) writeTensors(ctx context.Context, path string) error {
	format, err := store.FormatOf(path)
	if err != nil {
		return err
	}
	infos := make([]store.Info, len(l.mappings))
	for i, m := range l.mappings {
		infos[i] = store.Info{Name: m.Name, DType: m.to.DType, Shape: append(tensor.Shape{l.src.rows}, m.to.RowShape...)}
	}
	err = l.src.scan(ctx, l.fields(), func(b *batch) error {
		for i, block := range b.blocks {
			row := slices.Index(block.Nulls, true)
			if row >= 0 && format != store.Tbop {
				return b.at(l.mappings[i].field, row, fmt.Errorf("%w, which %s cannot hold: write a .tbop file", store.ErrNull, format))
			}
			infos[i].Nulls = infos[i].Nulls || row >= 0
		}
		return nil
	})
	if err != nil {
		return err
	}
	w, err := store.Create(path, infos, l.write...)
	if err != nil {
		return err
	}
	defer w.Abort()
	outputs := make([]tensorOutput, len(infos))
	for i, info := range infos {
		if outputs[i].TensorWriter, err = w.Tensor(info.Name); err != nil {
			return err
		}
	}
	left := l.src.rows
	err = l.each(ctx, func(b *batch, values []store.Values) error {
		left -= int64(b.rows)
		for i := range outputs {
			if err := outputs[i].add(values[i], b.rows, left == 0); err != nil {
				return err
			}
		}
		return nil
	})
	if err != nil {
		return err
	}
	return w.Commit()
}

// A tensorOutput writes a tensor's rows and its bitmap of nulls.
type tensorOutput struct {
	*store.TensorWriter
	bitmap []byte // not yet written
	bits   int    // in bitmap
}

func (o *tensorOutput) add(v store.Values, rows int, last bool) error {
	if _, err := o.Write(v.Data); err != nil || o.Nulls() == nil {
		return err
	}
	o.bitmap = append(o.bitmap, make([]byte, (o.bits+rows+7)/8-len(o.bitmap))...)
	for i, null := range v.Nulls {
		if null {
			o.bitmap[(o.bits+i)/8] |= 1 << ((o.bits + i) % 8)
		}
	}
	whole := (o.bits + rows) / 8
	if last {
		whole = len(o.bitmap)
	}
	_, err := o.Nulls().Write(o.bitmap[:whole])
	o.bitmap, o.bits = append(o.bitmap[:0], o.bitmap[whole:]...), (o.bits+rows)%8
	return err
}
