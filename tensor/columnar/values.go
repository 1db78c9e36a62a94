package columnar

import (
	"encoding/binary"
	"fmt"
	"math"
	"slices"

	"github.com/tensorbop/tensorbop/internal/retype"
	"github.com/tensorbop/tensorbop/tensor"
	"github.com/tensorbop/tensorbop/tensor/columnar/internal/column"
	"github.com/tensorbop/tensorbop/tensor/store"
)

func isSigned(d tensor.DType) bool {
	return d == tensor.I8 || d == tensor.I16 || d == tensor.I32 || d == tensor.I64
}

func isUnsigned(d tensor.DType) bool {
	return d == tensor.U8 || d == tensor.U16 || d == tensor.U32 || d == tensor.U64
}

func isInteger(d tensor.DType) bool { return isSigned(d) || isUnsigned(d) }

func sizeOf(d tensor.DType) int {
	_, size := d.Block()
	return size
}

// widen reads integers of any dtype. A U64 keeps its bits.
func widen(dst []int64, src []byte, d tensor.DType) {
	size := sizeOf(d)
	if size == 8 {
		for i := range dst {
			dst[i] = int64(binary.LittleEndian.Uint64(src[8*i:]))
		}
		return
	}
	spare := 0
	if isSigned(d) {
		spare = 64 - 8*size
	}
	for i := range dst {
		var v int64
		for j, b := range src[i*size:][:size] {
			v |= int64(b) << (8 * j)
		}
		dst[i] = v << spare >> spare
	}
}

// unitKey returns the metadata entry that holds the unit of a column of dates or times.
func unitKey(column string) string { return column + ".unit" }

var nanoseconds = map[string]int64{"ns": 1, "us": 1e3, "ms": 1e6, "s": 1e9, "days": 86400e9}

// A mapping brings a field's values to the dtype and the unit of a table's column.
type mapping struct {
	*field
	to   store.Column
	unit string

	buf, wide []byte
	integers  []int64
	// What has been seen of the floats, for warnings.
	overflow                    *retype.Overflow
	nonzeroBefore, nonzeroAfter bool
}

// check refuses a field that cannot be a column's values.
func (m *mapping) check() error {
	numeric := func(d tensor.DType) bool { return d.IsFloat() || isInteger(d) }
	switch from := typeName(&m.Field); {
	case m.hollow:
	case m.Kind != column.Number || m.DType != m.to.DType && (!numeric(m.DType) || !numeric(m.to.DType)):
		return fmt.Errorf("%w: column %q is %s, and the table's is %v", tensor.ErrDType, m.Name, from, m.to.DType)
	case m.Unit == "" && m.unit != "":
		return fmt.Errorf("%w: column %q is %s, and the table's is a time in %s", tensor.ErrDType, m.Name, from, m.unit)
	case m.Unit != m.unit && (nanoseconds[m.unit] == 0 || !isSigned(m.to.DType)):
		return fmt.Errorf("%w: column %q is %s, and the table's is a plain %v", tensor.ErrDType, m.Name, from, m.to.DType)
	case !slices.Equal(m.rowShape(), m.to.RowShape):
		return fmt.Errorf("%w: the rows of column %q have the shape %v, and the table's %v", tensor.ErrShape, m.Name, m.rowShape(), m.to.RowShape)
	}
	return nil
}

// apply returns one block of a batch as the column stores it. The values are valid
// until the next call.
func (m *mapping) apply(b *batch, block *column.Block) (store.Values, error) {
	values := store.Values{Data: block.Data, Nulls: nullsOf(block)}
	if !m.hollow && m.DType == m.to.DType && m.Unit == m.unit {
		return values, nil
	}
	size, err := m.to.DType.Size(append(tensor.Shape{int64(b.rows)}, m.to.RowShape...))
	if err != nil {
		return values, err
	}
	m.buf = slices.Grow(m.buf[:0], int(size))[:size]
	values.Data = m.buf
	switch {
	case m.hollow:
	case m.to.DType.IsFloat():
		err = m.toFloats(block.Data)
	default:
		if element, err := m.toIntegers(block.Data); err != nil {
			return values, b.at(m.field, element/(m.RowSize()/m.ElementSize()), err)
		}
	}
	return values, err
}

// readWide puts the values in m.integers, or if they are floats in m.wide as F64.
func (m *mapping) readWide(src []byte) (count int, err error) {
	count = len(src) / m.ElementSize()
	m.wide = slices.Grow(m.wide[:0], 8*count)[:8*count]
	if m.DType.IsFloat() {
		return count, tensor.Convert(m.wide, tensor.F64, src, m.DType)
	}
	m.integers = slices.Grow(m.integers[:0], count)[:count]
	widen(m.integers, src, m.DType)
	return count, nil
}

func (m *mapping) toFloats(src []byte) error {
	from := m.DType
	if !from.IsFloat() {
		_, _ = m.readWide(src) // which fails only for floats
		for i, v := range m.integers {
			f := float64(v)
			if from == tensor.U64 {
				f = float64(uint64(v))
			}
			binary.LittleEndian.PutUint64(m.wide[8*i:], math.Float64bits(f))
		}
		src, from = m.wide, tensor.F64
	}
	if err := tensor.Convert(m.buf, m.to.DType, src, from); err != nil {
		return err
	}
	m.nonzeroBefore = m.nonzeroBefore || !retype.AllZero(src, from)
	m.nonzeroAfter = m.nonzeroAfter || !retype.AllZero(m.buf, m.to.DType)
	if m.overflow == nil {
		m.overflow = retype.FindOverflow(m.buf, m.to.DType, src, from)
	}
	return nil
}

// toIntegers converts without loss, or returns the element that it cannot.
func (m *mapping) toIntegers(src []byte) (int, error) {
	count, err := m.readWide(src)
	if err != nil {
		return 0, err
	}
	size := sizeOf(m.to.DType)
	for i := range count {
		v, huge, ok := m.wholeNumber(i) // huge: it is 2^63 or more, and v has its bits
		switch spare := 64 - 8*size; {
		case huge:
			ok = ok && m.to.DType == tensor.U64
		case isSigned(m.to.DType):
			ok = ok && v<<spare>>spare == v
		default:
			ok = ok && v >= 0 && uint64(v)<<spare>>spare == uint64(v)
		}
		if !ok {
			return i, fmt.Errorf("%w: the table's %v column cannot hold %s exactly", ErrValue, m.to.DType, m.describe(i))
		}
		for j := range size {
			m.buf[i*size+j] = byte(v >> (8 * j))
		}
	}
	return 0, nil
}

func (m *mapping) float(i int) float64 {
	return math.Float64frombits(binary.LittleEndian.Uint64(m.wide[8*i:]))
}

// exactBits is how large an integer each float dtype is sure to have kept.
var exactBits = map[tensor.DType]int{tensor.F16: 11, tensor.F32: 24, tensor.F64: 53}

// wholeNumber returns element i of what readWide read, in the column's unit.
func (m *mapping) wholeNumber(i int) (v int64, huge, ok bool) {
	if m.DType.IsFloat() {
		f := m.float(i)
		return int64(f), false, f == math.Trunc(f) && math.Abs(f) < math.Ldexp(1, exactBits[m.DType])
	}
	v = m.integers[i]
	switch from, to := nanoseconds[m.Unit], nanoseconds[m.unit]; {
	case from > to:
		scaled := v * (from / to)
		return scaled, false, scaled/(from/to) == v
	case from < to:
		return v / (to / from), false, v%(to/from) == 0
	}
	return v, m.DType == tensor.U64 && v < 0, true
}

func (m *mapping) describe(i int) string {
	switch {
	case m.DType.IsFloat():
		return fmt.Sprint("the float ", m.float(i))
	case m.DType == tensor.U64:
		return fmt.Sprint(uint64(m.integers[i]))
	case m.Unit != m.unit:
		return fmt.Sprintf("%d %s in %s", m.integers[i], m.Unit, m.unit)
	}
	return fmt.Sprint(m.integers[i])
}

// warn tells what converting the floats has lost.
func (m *mapping) warn(c *config, file string) {
	if o := m.overflow; o != nil {
		c.warnf(file, "column %q has values too large for %v: the first, %.7g, became %v", m.Name, m.to.DType, o.Was, o.Became)
	} else if m.nonzeroBefore && !m.nonzeroAfter {
		c.warnf(file, "%s", retype.FlushedWarning(m.Name, m.to.DType))
	}
}
