package arrowipc

import (
	"encoding/json"
	"fmt"
	"slices"
	"strings"

	"github.com/apache/arrow-go/v18/arrow"
	"github.com/apache/arrow-go/v18/arrow/ipc"

	"github.com/tensorbop/tensorbop/tensor"
	"github.com/tensorbop/tensorbop/tensor/columnar/internal/column"
)

// A schema is an Arrow schema with its structs flattened.
type schema struct {
	fields   []column.Field
	paths    [][]int
	metadata map[string]string
	nodes    int64 // the fields at all depths
}

// ParseSchema returns the fields of a schema message with its prefix, as Parquet files
// carry one. A type that the library refuses gives errors.ErrUnsupported.
func ParseSchema(message []byte) ([]column.Field, error) {
	if strings.HasPrefix(string(message[:min(len(message), 4)]), continuation) {
		message = message[4:]
	}
	s, err := decodeSchema(message[min(len(message), 4):])
	return s.fields, err
}

func decodeSchema(message []byte) (s schema, err error) {
	meta := newFlat(message)
	table := meta.required(meta.root(), messageHeader)
	if meta.checkSchema(table); meta.err != nil {
		return s, meta.err
	}
	if meta.scalar(table, schemaEndianness, 2) != 0 {
		return s, column.Unsupported("Arrow data in big-endian order")
	}
	reader, err := ipc.NewReaderFromMessageReader(&batches{file: &file{schema: message}})
	if err != nil {
		return s, column.Unsupported("the Arrow schema is damaged, or has an unknown type: %v", err)
	}
	s.nodes = meta.fields
	s.metadata = reader.Schema().Metadata().ToMap()
	for i, f := range reader.Schema().Fields() {
		if err := s.add(f, column.Field{Name: f.Name}, []int{i}); err != nil {
			return s, err
		}
	}
	return s, nil
}

// add adds the leaves of f. at has what the levels above say of them.
func (s *schema) add(f arrow.Field, at column.Field, path []int) error {
	extension, _ := f.Metadata.GetValue(ipc.ExtensionTypeKeyName)
	details, _ := f.Metadata.GetValue(ipc.ExtensionMetadataKeyName)
	if t, ok := f.Type.(arrow.ExtensionType); ok { // the program has registered it with the library
		extension, details, f.Type = t.ExtensionName(), t.Serialize(), t.StorageType()
	}
	if t, ok := f.Type.(*arrow.DictionaryType); ok {
		f.Type = t.ValueType
	}
	switch t := f.Type.(type) {
	case *arrow.StructType:
		for i, member := range t.Fields() {
			within := at
			within.Name, within.Tensor = at.Name+"."+member.Name, nil
			if err := s.add(member, within, append(slices.Clip(path), i)); err != nil {
				return err
			}
		}
		return nil
	case *arrow.MapType: // which is a kind of list to the library
	case arrow.ListLikeType:
		length := int64(column.Unknown)
		if fixed, ok := t.(*arrow.FixedSizeListType); ok && fixed.Len() > 0 {
			length = int64(fixed.Len())
		}
		at.Lists, at.Tensor, at.Permutation = append(slices.Clip(at.Lists), length), nil, nil
		if extension == "arrow.fixed_shape_tensor" {
			if err := setTensor(&at, details, length); err != nil {
				return err
			}
		}
		return s.add(t.ElemField(), at, append(slices.Clip(path), 0))
	}
	leaf := describe(f.Type, extension)
	leaf.Name, leaf.Lists = at.Name, at.Lists
	if at.Tensor != nil {
		leaf.Tensor, leaf.Permutation = at.Tensor, at.Permutation
	}
	if len(leaf.Lists) > 0 && leaf.Kind != column.Number {
		leaf.Kind = column.Other
	}
	s.fields, s.paths = append(s.fields, leaf), append(s.paths, path)
	return nil
}

func setTensor(f *column.Field, details string, length int64) error {
	var t struct {
		Shape       []int64
		Permutation []int
	}
	err := json.Unmarshal([]byte(details), &t)
	size, sizeErr := tensor.U8.Size(t.Shape)
	valid := err == nil && sizeErr == nil && size == length && (t.Permutation == nil || len(t.Permutation) == len(t.Shape))
	for i, dim := range slices.Sorted(slices.Values(t.Permutation)) {
		valid = valid && i == dim
	}
	if !valid {
		return column.Malformed("column %q is a tensor of %d elements, described as %.200q", f.Name, length, details)
	}
	if f.Tensor = append([]int64{}, t.Shape...); !slices.IsSorted(t.Permutation) {
		f.Permutation = t.Permutation
	}
	return nil
}

var dtypes = map[arrow.Type]tensor.DType{
	arrow.BOOL: tensor.Bool, arrow.FLOAT16: tensor.F16, arrow.FLOAT32: tensor.F32, arrow.FLOAT64: tensor.F64,
	arrow.INT8: tensor.I8, arrow.INT16: tensor.I16, arrow.INT32: tensor.I32, arrow.INT64: tensor.I64,
	arrow.UINT8: tensor.U8, arrow.UINT16: tensor.U16, arrow.UINT32: tensor.U32, arrow.UINT64: tensor.U64,
}

func describe(t arrow.DataType, extension string) column.Field {
	counting := func(name string, d tensor.DType, unit arrow.TimeUnit) column.Field {
		return column.Field{Type: fmt.Sprintf("%s[%v]", name, unit), Kind: column.Number, DType: d, Unit: unit.String()}
	}
	switch t := t.(type) {
	case *arrow.NullType:
		return column.Field{Type: "null", Kind: column.Untyped}
	case *arrow.StringType, *arrow.LargeStringType, *arrow.StringViewType:
		return column.Field{Type: "string", Kind: column.Text}
	case *arrow.BinaryType, *arrow.LargeBinaryType, *arrow.BinaryViewType:
		return column.Field{Type: "binary", Kind: column.Text}
	case *arrow.FixedSizeBinaryType:
		if t.ByteWidth == 16 && extension == "arrow.uuid" {
			return column.Field{Type: "uuid", Kind: column.UUID}
		}
		return column.Field{Type: fmt.Sprintf("binary[%d]", t.ByteWidth)}
	case arrow.DecimalType:
		return column.DecimalField(t.GetPrecision(), t.GetScale())
	case *arrow.Date32Type:
		return column.Field{Type: "date", Kind: column.Number, DType: tensor.I32, Unit: "days"}
	case *arrow.Date64Type:
		return counting("date", tensor.I64, arrow.Millisecond)
	case *arrow.Time32Type:
		return counting("time", tensor.I32, t.Unit)
	case *arrow.Time64Type:
		return counting("time", tensor.I64, t.Unit)
	case *arrow.TimestampType:
		return counting("timestamp", tensor.I64, t.Unit)
	case *arrow.DurationType:
		return counting("duration", tensor.I64, t.Unit)
	}
	if d, ok := dtypes[t.ID()]; ok {
		return column.Field{Type: t.Name(), Kind: column.Number, DType: d}
	}
	return column.Field{Type: t.Name()}
}
