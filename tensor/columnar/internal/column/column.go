// Package column is what the readers of Parquet and Arrow share: the description of a
// column, a block of its rows, and the memory and codecs with which they fill one.
package column

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/tensorbop/tensorbop/internal/source"
	"github.com/tensorbop/tensorbop/mmap"
	"github.com/tensorbop/tensorbop/tensor"
	"github.com/tensorbop/tensorbop/tensor/store"
)

const (
	// MaxDepth limits the nesting of a schema.
	MaxDepth = 64
	// MaxRowSize limits the bytes of one row, in all the columns that are read.
	MaxRowSize = 64 << 20
	// MaxKeySize is the longest string that a .tbop file takes as a key.
	MaxKeySize = 65535
	// Unknown is the length of a list that the schema does not give.
	Unknown = -1
)

// A Kind says what can be made of a column.
type Kind uint8

// The kinds of column.
const (
	Other   Kind = iota // nothing
	Number              // a tensor, or keys if it holds one integer a row
	Text                // string keys
	UUID                // UUID keys
	Untyped             // Arrow's null type, which stands for nulls of any type
)

// A Field describes a column. Each member of a struct is a field of its own.
type Field struct {
	Name string
	// Type names the elements' type for people, as Arrow does.
	Type  string
	Kind  Kind
	DType tensor.DType // of a Number
	// Unit is what a date or a time counts: days, s, ms, us or ns.
	Unit string
	// Lists has the length of each list around the elements, outermost first.
	Lists []int64
	// Tensor is the shape, as stored, of the innermost list, if that is a tensor of
	// Arrow's. Dimension i of the tensor is dimension Permutation[i] of that shape.
	Tensor      []int64
	Permutation []int
}

// Measured reports whether the lengths of all lists are known.
func (f *Field) Measured() bool { return !slices.Contains(f.Lists, Unknown) }

// ElementSize returns the bytes of one element, or 0 for text.
func (f *Field) ElementSize() int {
	switch f.Kind {
	case Number:
		_, size := f.DType.Block()
		return size
	case UUID:
		return 16
	}
	return 0
}

// RowSize returns the bytes of a row of a measured field, or more than MaxRowSize.
func (f *Field) RowSize() int {
	size := int64(f.ElementSize())
	for _, n := range f.Lists {
		size = min(size*min(n, MaxRowSize+1), MaxRowSize+1)
	}
	return int(size)
}

// A Block holds consecutive rows of one column.
type Block struct {
	// Data holds the elements, little-endian, with zeros for a null row.
	Data []byte
	// Ends says where each row of text ends in Data.
	Ends []int
	// Nulls is empty if no row is null, and otherwise has an entry for each.
	Nulls []bool
}

// Reset empties the block and keeps its memory.
func (b *Block) Reset() { b.Data, b.Ends, b.Nulls = b.Data[:0], b.Ends[:0], b.Nulls[:0] }

// Extend adds n bytes to Data, and returns them for the caller to fill.
func (b *Block) Extend(n int) []byte {
	at := len(b.Data)
	b.Data = slices.Grow(b.Data, n)[:at+n]
	return b.Data[at:]
}

// AddText adds a row of text.
func (b *Block) AddText(text []byte) error {
	if len(text) > MaxKeySize {
		return fmt.Errorf("%w: a value has %d bytes, and a key may have %d", store.ErrLimit, len(text), MaxKeySize)
	}
	b.Data = append(b.Data, text...)
	b.Ends = append(b.Ends, len(b.Data))
	return nil
}

// Text returns a row of text.
func (b *Block) Text(row int) []byte {
	if row == 0 {
		return b.Data[:b.Ends[0]]
	}
	return b.Data[b.Ends[row-1]:b.Ends[row]]
}

// SetNull marks one of the block's rows as null.
func (b *Block) SetNull(row, rows int) {
	if len(b.Nulls) == 0 {
		b.Nulls = append(b.Nulls, make([]bool, rows)...)
	}
	b.Nulls[row] = true
}

// Fill makes the block hold a row many times. A nil row is a null.
func (b *Block) Fill(f *Field, row []byte, rows int) error {
	b.Reset()
	for i := range rows {
		if row == nil {
			b.SetNull(i, rows)
		}
		switch {
		case f.Kind == Text:
			if err := b.AddText(row); err != nil {
				return err
			}
		case row == nil:
			clear(b.Extend(f.RowSize()))
		default:
			b.Data = append(b.Data, row...)
		}
	}
	return nil
}

// A Header is what a file says of itself.
type Header struct {
	Fields   []Field
	Rows     int64
	Metadata map[string]string
}

// A File is a parsed file. It holds no source, so that a folder may have thousands.
type File interface {
	Header() *Header
	// Measure returns the lengths of the lists of some fields, from the first row that
	// begins with a value. They are nil for a field without such a row.
	Measure(ctx context.Context, src source.Source, fields []int) ([][]int64, error)
	// Scan starts to read some fields from the first row.
	Scan(src source.Source, wanted []Wanted) Scanner
}

// Wanted is a field to read: its place in the header, and its measured description.
type Wanted struct {
	Index int
	Field *Field
}

// A Scanner reads a file's rows in order.
type Scanner interface {
	// Read puts at most limit rows in a block for each wanted field. It returns how
	// many, which is 0 at the end.
	Read(ctx context.Context, blocks []*Block, limit int) (int, error)
}

// Malformed returns an error that matches store.ErrFormat.
func Malformed(format string, args ...any) error {
	return fmt.Errorf("%w: %s", store.ErrFormat, fmt.Sprintf(format, args...))
}

// Unsupported returns an error that matches errors.ErrUnsupported.
func Unsupported(format string, args ...any) error {
	return fmt.Errorf("%w: %s", errors.ErrUnsupported, fmt.Sprintf(format, args...))
}

// ErrValue is a value that a table cannot hold.
var ErrValue = errors.New("unusable value")

// Ragged is the error for a row whose lists have other lengths than the column's.
func Ragged(f *Field) error {
	return fmt.Errorf("%w: the rows are ragged: this one does not have the column's shape, %v", ErrValue, tensor.Shape(f.Lists))
}

// ErrNullInList is the error for a null that is less than a whole row.
var ErrNullInList = fmt.Errorf("%w: a null inside a list; only a whole row may be null", ErrValue)

// At puts a column and a row of a file before an error.
func At(name string, row int64, err error) error {
	return fmt.Errorf("column %q, row %d: %w", name, row, err)
}

// Guard calls f. A fault on a mapped file becomes an error, and so does a panic,
// which is how the libraries report some kinds of damage.
func Guard(f func() error) (err error) {
	defer func() {
		if cause := recover(); cause != nil {
			err = Malformed("decoding failed: %v", cause)
		}
	}()
	return mmap.Guard(f)
}
