package arrowipc

import (
	"encoding/binary"
	"math/bits"
	"slices"

	"github.com/apache/arrow-go/v18/arrow"

	"github.com/tensorbop/tensorbop/tensor/columnar/internal/column"
)

var errArray = column.Malformed("an Arrow array is damaged: its lengths, offsets and buffers disagree")

// An array is one level of a column in a record batch. The library does not check
// what is in the buffers, so each method checks what it reads.
type array struct {
	id      arrow.Type
	length  int64
	valid   []byte   // nil if nothing is null
	buffers [][]byte // those after the validity bitmap
	// size is the bytes of a value, an offset or an index, or the length of a fixed-size list.
	size     int64
	unsigned bool   // of a dictionary's indexes
	scale    int32  // of a decimal
	child    *array // the member on the way to the leaf, the elements, or the dictionary
}

func newArray(data arrow.ArrayData, path []int) (*array, error) {
	t := data.DataType()
	if extension, ok := t.(arrow.ExtensionType); ok {
		t = extension.StorageType()
	}
	a := &array{id: t.ID(), length: int64(data.Len())}
	for i, buffer := range data.Buffers() {
		var bytes []byte
		if buffer != nil {
			bytes = slices.Clip(buffer.Bytes())
		}
		if i > 0 {
			a.buffers = append(a.buffers, bytes)
		} else if data.NullN() != 0 {
			if a.valid = bytes; int64(len(bytes)) < (a.length+7)/8 {
				return nil, errArray
			}
		}
	}
	if data.Offset() != 0 || a.length < 0 {
		return nil, errArray
	}
	var err error
	entries := a.length // that the first buffer must have, of a.size bytes
	switch t := t.(type) {
	case *arrow.DictionaryType:
		a.size, a.unsigned = int64(t.BitWidth()/8), arrow.IsUnsignedInteger(t.IndexType.ID())
		a.child, err = newArray(data.Dictionary(), path)
	case *arrow.StructType, arrow.ListLikeType:
		if a.child, err = newArray(data.Children()[path[0]], path[1:]); err != nil || a.id == arrow.STRUCT {
			return a, err
		}
		if fixed, ok := t.(*arrow.FixedSizeListType); ok {
			if a.size = int64(fixed.Len()); a.size > 0 && a.length > a.child.length/a.size {
				return nil, errArray
			}
			return a, nil
		}
		a.size = int64(t.Layout().Buffers[1].ByteWidth)
		if a.id == arrow.LIST || a.id == arrow.LARGE_LIST {
			entries++
		} else if a.length > int64(len(a.buffers[1]))/a.size {
			return nil, errArray
		}
	case *arrow.BooleanType:
		a.size, entries = 1, (a.length+7)/8
	case arrow.DecimalType:
		a.size, a.scale = int64(t.BitWidth()/8), t.GetScale()
	default:
		a.size = int64(t.Layout().Buffers[1].ByteWidth)
		if arrow.IsBaseBinary(a.id) {
			entries++
		}
	}
	if err == nil && a.length > 0 && (entries < 0 || entries > int64(len(a.buffers[0]))/a.size) {
		err = errArray
	}
	return a, err
}

func bit(bitmap []byte, i int64) byte { return bitmap[i>>3] >> (i & 7) & 1 }

// anyNull reports whether any of the items from lo to hi is null.
func (a *array) anyNull(lo, hi int64) bool {
	for i := lo; a.valid != nil && i < hi; {
		if i&7 == 0 && i+8 <= hi && bits.OnesCount8(a.valid[i>>3]) == 8 {
			i += 8
		} else if i++; bit(a.valid, i-1) == 0 {
			return true
		}
	}
	return false
}

// integer returns an entry of a buffer of offsets or indexes.
func (a *array) integer(buffer int, i int64) int64 {
	var b [8]byte
	copy(b[:a.size], a.buffers[buffer][i*a.size:])
	v, spare := int64(binary.LittleEndian.Uint64(b[:])), 64-8*a.size
	if a.unsigned {
		return v
	}
	return v << spare >> spare
}

// resolve follows item i through structs and dictionaries, to a list or a value. It
// returns nil for a null.
func (a *array) resolve(i int64) (*array, int64, error) {
	for ; ; a = a.child {
		switch {
		case i < 0 || i >= a.length:
			return nil, 0, errArray
		case a.valid != nil && bit(a.valid, i) == 0:
			return nil, 0, nil
		case a.id == arrow.DICTIONARY:
			i = a.integer(0, i)
		case a.id != arrow.STRUCT:
			return a, i, nil
		}
	}
}

// elements returns where the elements of list i lie in the child.
func (a *array) elements(i int64) (lo, hi int64, err error) {
	switch a.id {
	case arrow.FIXED_SIZE_LIST:
		lo, hi = i*a.size, (i+1)*a.size
	case arrow.LIST, arrow.LARGE_LIST:
		lo, hi = a.integer(0, i), a.integer(0, i+1)
	default:
		lo = a.integer(0, i)
		hi = lo + a.integer(1, i)
	}
	if lo < 0 || hi < lo || hi > a.child.length {
		return 0, 0, errArray
	}
	return lo, hi, nil
}

// measure returns the lengths of the first lists in item i, or nil unless it begins with a value.
func (a *array) measure(i int64) (lengths []int64, err error) {
	for {
		if a, i, err = a.resolve(i); a == nil || a.child == nil {
			if a == nil {
				return nil, err
			}
			return lengths, nil
		}
		lo, hi, err := a.elements(i)
		if lo == hi {
			return nil, err
		}
		a, i, lengths = a.child, lo, append(lengths, hi-lo)
	}
}

// isPlain reports whether the first buffer holds the elements as a tensor does.
func (a *array) isPlain(f *column.Field) bool {
	return a.child == nil && f.Kind != column.Text && a.id != arrow.BOOL && !arrow.IsDecimal(a.id)
}

// appendItem adds an item that resolve has returned, at a depth within f's lists.
func (a *array) appendItem(b *column.Block, f *column.Field, depth int, i int64) error {
	if a.child == nil {
		return a.appendValue(b, f, i)
	}
	lo, hi, err := a.elements(i)
	if err != nil {
		return err
	}
	if hi-lo != f.Lists[depth] {
		return column.Ragged(f)
	}
	if c := a.child; c.isPlain(f) && !c.anyNull(lo, hi) {
		b.Data = append(b.Data, c.buffers[0][lo*c.size:hi*c.size]...)
		return nil
	}
	for ; lo < hi; lo++ {
		item, at, err := a.child.resolve(lo)
		if err == nil && item == nil {
			err = column.ErrNullInList
		}
		if err == nil {
			err = item.appendItem(b, f, depth+1, at)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

func (a *array) appendValue(b *column.Block, f *column.Field, i int64) error {
	switch {
	case f.Kind == column.Text:
		text, err := a.text(i)
		if err != nil {
			return err
		}
		return b.AddText(text)
	case a.id == arrow.BOOL:
		b.Data = append(b.Data, bit(a.buffers[0], i))
	case arrow.IsDecimal(a.id):
		var buf [column.MaxDecimalSize]byte
		unscaled := buf[:copy(buf[:a.size], a.buffers[0][i*a.size:])]
		slices.Reverse(unscaled)
		return column.PutWideDecimal(b.Extend(8), unscaled, a.scale)
	default:
		b.Data = append(b.Data, a.buffers[0][i*a.size:][:a.size]...)
	}
	return nil
}

func (a *array) text(i int64) ([]byte, error) {
	var data []byte
	var lo, hi int64
	if arrow.IsBaseBinary(a.id) {
		data, lo, hi = a.buffers[1], a.integer(0, i), a.integer(0, i+1)
	} else { // a view: a length, and then the text, or its start, a buffer and an offset
		view := a.buffers[0][16*i:][:16]
		if data, hi = view[4:], int64(binary.LittleEndian.Uint32(view)); hi > 12 {
			buffer := 1 + int64(binary.LittleEndian.Uint32(view[8:]))
			if buffer >= int64(len(a.buffers)) {
				return nil, errArray
			}
			data, lo = a.buffers[buffer], int64(binary.LittleEndian.Uint32(view[12:]))
			hi += lo
		}
	}
	if lo < 0 || hi < lo || hi > int64(len(data)) {
		return nil, errArray
	}
	return data[lo:hi], nil
}

// readRows puts rows in b. If one fails, it returns how many came before.
func (a *array) readRows(b *column.Block, f *column.Field, first int64, rows int) (int, error) {
	b.Reset()
	if end := first + int64(rows); a.isPlain(f) && end <= a.length && !a.anyNull(first, end) {
		b.Data = append(b.Data, a.buffers[0][first*a.size:end*a.size]...)
		return rows, nil
	}
	rowSize := f.RowSize()
	for row := range rows {
		item, at, err := a.resolve(first + int64(row))
		switch {
		case err != nil:
		case item != nil:
			err = item.appendItem(b, f, 0, at)
		case f.Kind == column.Text:
			b.SetNull(row, rows)
			err = b.AddText(nil)
		default:
			b.SetNull(row, rows)
			clear(b.Extend(rowSize))
		}
		if err != nil {
			return row, err
		}
	}
	return rows, nil
}
