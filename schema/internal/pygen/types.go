package pygen

import (
	"fmt"
	"strings"

	"github.com/tensorbop/tensorbop/schema/internal/model"
	"github.com/tensorbop/tensorbop/wire/descriptor"
)

// scalar is how Python holds a built-in type of fixed size.
type scalar struct {
	class   string
	format  string // for the module struct; bytes, if it ends in s, which the codec converts
	element string // the numpy type of an array's elements, if that is a view
}

var scalars = map[descriptor.TypeKind]scalar{
	descriptor.TypeKindBool:      {"bool", "?", "_np.bool_"},
	descriptor.TypeKindByte:      {"int", "B", "_np.uint8"},
	descriptor.TypeKindInt8:      {"int", "b", "_np.int8"},
	descriptor.TypeKindInt16:     {"int", "h", "_np.int16"},
	descriptor.TypeKindUint16:    {"int", "H", "_np.uint16"},
	descriptor.TypeKindInt32:     {"int", "i", "_np.int32"},
	descriptor.TypeKindUint32:    {"int", "I", "_np.uint32"},
	descriptor.TypeKindInt64:     {"int", "q", "_np.int64"},
	descriptor.TypeKindUint64:    {"int", "Q", "_np.uint64"},
	descriptor.TypeKindInt128:    {"int", "16s", ""},
	descriptor.TypeKindUint128:   {"int", "16s", ""},
	descriptor.TypeKindFloat16:   {"float", "e", "_np.float16"},
	descriptor.TypeKindBfloat16:  {"float", "2s", "_ml.bfloat16"},
	descriptor.TypeKindFloat32:   {"float", "f", "_np.float32"},
	descriptor.TypeKindFloat64:   {"float", "d", "_np.float64"},
	descriptor.TypeKindUUID:      {"_uuid.UUID", "16s", ""},
	descriptor.TypeKindTimestamp: {"_wire.Timestamp", "16s", ""},
	descriptor.TypeKindDuration:  {"_wire.Duration", "12s", ""},
}

// format returns the struct format of a scalar or an enum, and "" for any other type.
func format(t *model.Type) string {
	if t.Def.IsEnum() && t.Def.Flags { // Python's flags cannot be negative
		return strings.ToUpper(scalars[t.Kind].format)
	}
	return scalars[t.Kind].format
}

// isTime reports whether t is one of the scalars that can be invalid.
func isTime(t *model.Type) bool {
	return t.Kind == descriptor.TypeKindTimestamp || t.Kind == descriptor.TypeKindDuration
}

// isView reports whether t is an array of bytes, bools or numbers.
func isView(t *model.Type) bool {
	return t.Elem != nil && !t.IsMap() && t.Elem.Def == nil && scalars[t.Elem.Kind].element != ""
}

// dtype names the dtype of a view.
func dtype(t *model.Type) string { return "_c." + strings.ToUpper(model.ScalarName(t.Elem.Kind)) }

// batchVector returns the vector of t's elements, if t is a batch: an array of
// structs that each hold one array of numbers, among scalars that are always valid.
func batchVector(t *model.Type) *model.Member {
	if !t.IsArray() || !t.Elem.Def.IsStruct() || len(t.Elem.Def.Runs) != 2 {
		return nil
	}
	vector := t.Elem.Def.Runs[0].Next
	if v := vector.Type; !v.IsArray() || !isView(v) || v.IsBytes() || v.Elem.IsBool() {
		return nil
	}
	for _, f := range t.Elem.Def.Members {
		if f != vector && (format(f.Type) == "" || isTime(f.Type)) {
			return nil
		}
	}
	return vector
}

// annotation returns the Python type of t.
func (p *printer) annotation(t *model.Type) string {
	switch {
	case t.Def != nil:
		return p.ref(t.Def)
	case t.IsString():
		return p.builtin("str")
	case t.IsBytes():
		return "_wire.Bytes"
	case isView(t):
		return "_npt.NDArray[" + scalars[t.Elem.Kind].element + "]"
	case t.IsMap():
		return fmt.Sprintf("%s[%s, %s]", p.builtin("dict"), p.annotation(t.Key), p.annotation(t.Elem))
	case batchVector(t) != nil:
		return "_abc.Sequence[" + p.annotation(t.Elem) + "]"
	case t.Elem != nil:
		return p.builtin("list") + "[" + p.annotation(t.Elem) + "]"
	}
	return p.builtin(scalars[t.Kind].class)
}

// holdsItself reports whether d is a struct that holds itself through arrays or
// maps alone, as another compiler may allow. It then counts as a level of nesting.
func holdsItself(d *model.Def) bool {
	seen := map[*model.Def]bool{}
	for queue := []*model.Def{d}; len(queue) > 0; queue = queue[1:] {
		for _, f := range queue[0].Members {
			t := f.Type
			for t.Elem != nil {
				t = t.Elem
			}
			if t.Def.IsStruct() && !seen[t.Def] {
				seen[t.Def], queue = true, append(queue, t.Def)
			}
		}
	}
	return seen[d]
}
