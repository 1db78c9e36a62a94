package parquet

import (
	"encoding/binary"
	"fmt"
	"math"
	"strings"
	"time"

	"github.com/parquet-go/parquet-go/deprecated"
	"github.com/parquet-go/parquet-go/format"

	"github.com/tensorbop/tensorbop/tensor"
	"github.com/tensorbop/tensorbop/tensor/columnar/internal/column"
)

// A converter turns one stored value into an element. It is nil where they are the same.
type converter func(dst, stored []byte) error

// logical returns the element's logical type, which older writers give as a converted type.
func (e *element) logical() format.LogicalTypeValue {
	if e.Logical.Value != nil || !e.Converted.Valid {
		return e.Logical.Value
	}
	millis, micros := format.TimeUnit{Value: &format.MilliSeconds{}}, format.TimeUnit{Value: &format.MicroSeconds{}}
	switch c := e.Converted.V; c {
	case deprecated.UTF8, deprecated.Enum:
		return &format.StringType{}
	case deprecated.Json:
		return &format.JsonType{}
	case deprecated.Map, deprecated.MapKeyValue:
		return &format.MapType{}
	case deprecated.Decimal:
		return &format.DecimalType{Scale: e.Scale, Precision: e.Precision}
	case deprecated.Date:
		return &format.DateType{}
	case deprecated.TimeMillis:
		return &format.TimeType{Unit: millis}
	case deprecated.TimeMicros:
		return &format.TimeType{Unit: micros}
	case deprecated.TimestampMillis:
		return &format.TimestampType{Unit: millis}
	case deprecated.TimestampMicros:
		return &format.TimestampType{Unit: micros}
	case deprecated.Uint8, deprecated.Uint16, deprecated.Uint32, deprecated.Uint64:
		return &format.IntType{BitWidth: 8 << (c - deprecated.Uint8)}
	case deprecated.Int8, deprecated.Int16, deprecated.Int32, deprecated.Int64:
		return &format.IntType{BitWidth: 8 << (c - deprecated.Int8), IsSigned: true}
	}
	return nil
}

func number(name string, d tensor.DType, unit string) column.Field {
	return column.Field{Type: name, Kind: column.Number, DType: d, Unit: unit}
}

// describe maps a leaf's types to a dtype.
func describe(e *element, bySpark bool) (f column.Field, l leaf) {
	l.physical = e.Type.V
	switch l.physical {
	case format.Boolean:
		f, l.size = number("bool", tensor.Bool, ""), 1
	case format.Int32:
		f, l.size = number("int32", tensor.I32, ""), 4
	case format.Int64:
		f, l.size = number("int64", tensor.I64, ""), 8
	case format.Float:
		f, l.size = number("float32", tensor.F32, ""), 4
	case format.Double:
		f, l.size = number("float64", tensor.F64, ""), 8
	case format.Int96:
		// Spark has microseconds, and years that nanoseconds cannot reach.
		f, l.size, l.convert = number("timestamp[ns]", tensor.I64, "ns"), 12, int96(time.Nanosecond)
		if bySpark {
			f, l.convert = number("timestamp[us]", tensor.I64, "us"), int96(time.Microsecond)
		}
	case format.ByteArray:
		f = column.Field{Type: "binary", Kind: column.Text}
	case format.FixedLenByteArray:
		f, l.size = column.Field{Type: fmt.Sprintf("binary[%d]", e.Length)}, int(e.Length)
	default:
		f.Type = fmt.Sprintf("Parquet's type %d", l.physical)
	}
	integer, fixed := l.physical == format.Int32 || l.physical == format.Int64, l.physical == format.FixedLenByteArray
	switch t := e.logical().(type) {
	case nil:
		return f, l
	case *format.NullType:
		return column.Field{Type: "null", Kind: column.Untyped}, l
	case *format.StringType, *format.EnumType:
		if l.physical == format.ByteArray {
			return column.Field{Type: "string", Kind: column.Text}, l
		}
	case *format.UUIDType:
		if fixed && l.size == 16 {
			return column.Field{Type: "uuid", Kind: column.UUID}, l
		}
	case *format.Float16Type:
		if fixed && l.size == 2 {
			return number("float16", tensor.F16, ""), l
		}
	case *format.IntType:
		if d, ok := integers[*t]; ok && integer && int(t.BitWidth) <= 8*l.size {
			f = number(fmt.Sprintf("uint%d", t.BitWidth), d, "")
			if t.IsSigned {
				f.Type = f.Type[1:]
			}
			if int(t.BitWidth) < 8*l.size {
				l.convert = narrow(t.IsSigned)
			}
			return f, l
		}
	case *format.DateType:
		if l.physical == format.Int32 {
			return number("date", tensor.I32, "days"), l
		}
	case *format.TimeType:
		if unit := unitOf(t.Unit); integer && unit != "" {
			return number("time["+unit+"]", f.DType, unit), l
		}
	case *format.TimestampType:
		if unit := unitOf(t.Unit); integer && unit != "" {
			return number("timestamp["+unit+"]", f.DType, unit), l
		}
	case *format.DecimalType:
		if integer || l.physical == format.ByteArray || fixed && l.size > 0 && l.size <= column.MaxDecimalSize {
			l.convert = decimal(integer, t.Scale)
			return column.DecimalField(t.Precision, t.Scale), l
		}
	}
	return column.Field{Type: strings.ToLower(strings.Split(e.logical().String(), "(")[0])}, l
}

var integers = map[format.IntType]tensor.DType{
	{BitWidth: 8}: tensor.U8, {BitWidth: 8, IsSigned: true}: tensor.I8,
	{BitWidth: 16}: tensor.U16, {BitWidth: 16, IsSigned: true}: tensor.I16,
	{BitWidth: 32}: tensor.U32, {BitWidth: 32, IsSigned: true}: tensor.I32,
	{BitWidth: 64}: tensor.U64, {BitWidth: 64, IsSigned: true}: tensor.I64,
}

func unitOf(u format.TimeUnit) string {
	switch u.Value.(type) {
	case *format.MilliSeconds:
		return "ms"
	case *format.MicroSeconds:
		return "us"
	case *format.NanoSeconds:
		return "ns"
	}
	return ""
}

// signed reads a stored INT32 or INT64.
func signed(stored []byte) int64 {
	if len(stored) == 4 {
		return int64(int32(binary.LittleEndian.Uint32(stored)))
	}
	return int64(binary.LittleEndian.Uint64(stored))
}

func narrow(isSigned bool) converter {
	return func(dst, stored []byte) error {
		v, spare := signed(stored), 64-8*len(dst)
		if isSigned && v<<spare>>spare != v || !isSigned && v>>(8*len(dst)) != 0 {
			return column.Malformed("%d is stored as an integer of %d bits", v, 8*len(dst))
		}
		for i := range dst {
			dst[i] = stored[i]
		}
		return nil
	}
}

func decimal(integer bool, scale int32) converter {
	if !integer {
		return func(dst, stored []byte) error { return column.PutWideDecimal(dst, stored, scale) }
	}
	return func(dst, stored []byte) error {
		column.PutDecimal(dst, signed(stored), scale)
		return nil
	}
}

// int96 converts nanoseconds within a day, followed by a Julian day.
func int96(unit time.Duration) converter {
	const julian1970 = 2440588
	perDay := int64(24 * time.Hour / unit)
	maxDays := math.MaxInt64/perDay - 1
	return func(dst, stored []byte) error {
		nanos, days := signed(stored[:8]), signed(stored[8:])-julian1970
		if days < -maxDays || days > maxDays || nanos < -int64(24*time.Hour) || nanos > int64(24*time.Hour) {
			return fmt.Errorf("%w: an INT96 timestamp, %d days from 1970, does not fit in 64 bits that count %v", column.ErrValue, days, unit)
		}
		binary.LittleEndian.PutUint64(dst, uint64(days*perDay+nanos/int64(unit)))
		return nil
	}
}
