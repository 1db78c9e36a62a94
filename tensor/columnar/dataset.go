package columnar

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"strings"

	"golang.org/x/sync/errgroup"

	"github.com/tensorbop/tensorbop/internal/folder"
	"github.com/tensorbop/tensorbop/internal/source"
	"github.com/tensorbop/tensorbop/tensor"
	"github.com/tensorbop/tensorbop/tensor/columnar/internal/column"
	"github.com/tensorbop/tensorbop/tensor/store"
)

// ErrValue reports data that a table cannot hold: a ragged row, a null inside a list,
// or a number out of its column's range. A null or repeated key matches store.ErrKey.
var ErrValue = column.ErrValue

// Column describes a column of a [Dataset].
type Column struct {
	// Name is the column's name. A member of a struct is a column named "struct.member".
	Name string
	// Type is the type in the file, for people: "list<float32>", say.
	Type string
	// DType and RowShape say what tensor the column makes. DType is 0 if it makes none.
	DType    tensor.DType
	RowShape tensor.Shape
	// Unit is what a date or a time counts: "days", "s", "ms", "us" or "ns".
	Unit string
	// Keys is the kind of key that the column can give, or store.NoKeys.
	Keys store.KeyKind
}

// A Dataset is the rows of a Parquet or Arrow file, or of a folder of them. It keeps no
// file open, and is safe for concurrent use. Reading a file that has changed since
// [Open] is an error that matches mmap.ErrChanged.
type Dataset struct {
	name   string
	parts  []*part // those with rows
	rows   int64
	fields []*field
	byName map[string]*field
}

// A field is a column of all the parts together.
type field struct {
	column.Field
	from string // the file that gave its type
	// hollow marks a column with no value from which to learn its type or its shape.
	hollow bool
	// unlisted marks the row numbers of a pandas DataFrame, which are no column to pandas.
	unlisted bool
}

// filesAtOnce is how many footers are read together.
const filesAtOnce = 16

// Open reads the schema of a file or a folder, at a path or a URL.
//
// A folder's files are found at any depth, and each name=value folder on their paths is
// a column. A column that some files lack is null in their rows. A list's length is
// that of its first row with values.
func Open(ctx context.Context, source string, opts ...Option) (*Dataset, error) {
	c, err := newConfig(opening, opts)
	if err != nil {
		return nil, err
	}
	parts, isFolder, err := findParts(ctx, source, c)
	if err == nil && isFolder {
		err = parseAll(ctx, parts, c.limits)
	}
	if err != nil {
		return nil, err
	}
	d := &Dataset{name: folder.Redact(source), byName: map[string]*field{}}
	d.parts = slices.DeleteFunc(slices.Clone(parts), func(p *part) bool { return p.Header().Rows == 0 })
	if len(d.parts) > 0 { // writers guess the types of an empty part
		parts = d.parts
	} else {
		parts = parts[:1]
	}
	if err := d.addColumns(parts); err != nil {
		return nil, err
	}
	return d, d.measure(ctx)
}

func parseAll(ctx context.Context, parts []*part, limits column.Limits) error {
	workers, ctx := errgroup.WithContext(ctx)
	workers.SetLimit(filesAtOnce)
	for _, p := range parts {
		workers.Go(func() error {
			if err := ctx.Err(); err != nil {
				return err
			}
			return p.parse(ctx, limits)
		})
	}
	return workers.Wait()
}

func (d *Dataset) addColumns(parts []*part) error {
	for _, p := range parts {
		h := p.Header()
		if d.rows += h.Rows; d.rows < 0 || d.rows >= 1<<40 {
			return fmt.Errorf("%s: %w: a table holds fewer than 2^40 rows", p.name, store.ErrLimit)
		}
		p.implied = map[string]implied{}
		for _, f := range h.Fields {
			if err := d.add(f, p.name, false); err != nil {
				return err
			}
		}
		f, numbers, ok := pandasRange(h)
		if _, stored := p.stored[f.Name]; ok && !stored {
			p.implied[f.Name] = numbers
			if err := d.add(f, p.name, isUnnamedIndex(f.Name)); err != nil {
				return err
			}
		}
		h.Metadata = nil
	}
	for _, f := range folderColumns(parts) {
		if err := d.add(f, d.name, false); err != nil {
			return err
		}
	}
	return nil
}

// add merges one file's description of a column with those of the files before it.
func (d *Dataset) add(f column.Field, file string, unlisted bool) error {
	f.Lists = slices.Clone(f.Lists)
	known := d.byName[f.Name]
	if known == nil {
		known = &field{Field: f, from: file, unlisted: unlisted}
		d.fields, d.byName[f.Name] = append(d.fields, known), known
	}
	switch known.unlisted = known.unlisted && unlisted; {
	case known.Kind == column.Untyped:
		known.Field, known.from = f, file
	case f.Kind != column.Untyped && !known.merge(&f):
		return fmt.Errorf("%s: %w: column %q is %s here, and %s in %s", file, tensor.ErrDType, f.Name, typeName(&f), typeName(&known.Field), known.from)
	}
	return nil
}

// merge reports whether other has the same type, and learns the lengths that it gives.
func (f *field) merge(other *column.Field) bool {
	if f.Kind == column.Other || f.Kind != other.Kind {
		return f.Kind == other.Kind
	}
	if f.DType != other.DType || f.Unit != other.Unit || len(f.Lists) != len(other.Lists) ||
		!slices.Equal(f.Tensor, other.Tensor) || !slices.Equal(f.Permutation, other.Permutation) {
		return false
	}
	for i, length := range other.Lists {
		if f.Lists[i] == column.Unknown {
			f.Lists[i] = length
		} else if length != column.Unknown && length != f.Lists[i] {
			return false
		}
	}
	return true
}

// measure finds the lengths of the lists that the schemas leave open.
func (d *Dataset) measure(ctx context.Context) error {
	open := slices.DeleteFunc(slices.Clone(d.fields), func(f *field) bool { return f.Kind != column.Number || f.Measured() })
	for _, p := range d.parts {
		var fields []*field
		var places []int
		for _, f := range open {
			if place, ok := p.placeOf(f); ok {
				fields, places = append(fields, f), append(places, place)
			}
		}
		if len(fields) == 0 {
			continue
		}
		err := p.use(ctx, func(src source.Source) error {
			lengths, err := p.Measure(ctx, src, places)
			for i, found := range lengths {
				for level, length := range found {
					if fields[i].Lists[level] == column.Unknown {
						fields[i].Lists[level] = length
					}
				}
			}
			return err
		})
		if err != nil {
			return err
		}
		open = slices.DeleteFunc(open, (*field).Measured)
	}
	for _, f := range d.fields {
		f.hollow = f.Kind == column.Untyped
	}
	for _, f := range open { // any length will do for finding that each row is null
		f.hollow, f.Lists, f.Tensor, f.Permutation = true, slices.Repeat([]int64{1}, len(f.Lists)), nil, nil
	}
	return nil
}

// placeOf returns where the file's header has a column with values.
func (p *part) placeOf(f *field) (int, bool) {
	place, ok := p.stored[f.Name]
	return place, ok && p.Header().Fields[place].Kind != column.Untyped
}

// Name returns the path or URL that was opened, without a password or a query.
func (d *Dataset) Name() string { return d.name }

// Rows returns the number of rows.
func (d *Dataset) Rows() int64 { return d.rows }

// Columns describes the columns, in the order of the schema.
func (d *Dataset) Columns() (columns []Column) {
	for _, f := range d.fields {
		if f.unlisted {
			continue
		}
		c := Column{Name: f.Name, Type: typeName(&f.Field), Unit: f.Unit, Keys: f.keyKind()}
		if f.whyNoTensor() == "" {
			c.DType, c.RowShape = f.DType, f.rowShape()
		}
		columns = append(columns, c)
	}
	return columns
}

func (d *Dataset) field(name string) (*field, error) {
	if f := d.byName[name]; f != nil {
		return f, nil
	}
	var names []string
	for _, c := range d.Columns() {
		if len(names) == 32 {
			names = append(names, "...")
			break
		}
		names = append(names, fmt.Sprintf("%q", c.Name))
	}
	return nil, fmt.Errorf("%s: %w: it has no column %q, only %s", d.name, store.ErrNoTensor, name, cmp.Or(strings.Join(names, ", "), "none"))
}

func typeName(f *column.Field) string {
	if f.Tensor != nil && len(f.Lists) == 1 {
		return fmt.Sprintf("tensor<%s, %v>", f.Type, tensor.Shape(f.Tensor))
	}
	return strings.Repeat("list<", len(f.Lists)) + f.Type + strings.Repeat(">", len(f.Lists))
}

// whyNoTensor completes "the column …", or is empty for a column that makes a tensor.
func (f *field) whyNoTensor() string {
	switch {
	case isUnnamedIndex(f.Name):
		return "is the unnamed index of a pandas DataFrame"
	case f.hollow:
		return "has no value that would give its type and shape"
	case f.Kind != column.Number:
		return fmt.Sprintf("is not numeric (%s)", typeName(&f.Field))
	}
	return ""
}

func (f *field) rowShape() tensor.Shape {
	if f.Tensor == nil {
		return slices.Clone(f.Lists)
	}
	outer := len(f.Lists) - 1
	shape := slices.Concat(f.Lists[:outer], f.Tensor)
	for i, dim := range f.Permutation {
		shape[outer+i] = f.Tensor[dim]
	}
	return shape
}

func (f *field) keyKind() store.KeyKind {
	switch {
	case len(f.Lists) > 0:
	case f.Kind == column.Text:
		return store.StringKeys
	case f.Kind == column.UUID:
		return store.UUIDKeys
	case isSigned(f.DType):
		return store.Int64Keys
	case isUnsigned(f.DType):
		return store.Uint64Keys
	}
	return store.NoKeys
}
