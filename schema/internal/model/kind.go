package model

import (
	"fmt"
	"maps"
	"math/big"
	"slices"

	"github.com/tensorbop/tensorbop/wire/descriptor"
)

type class uint8

const (
	other class = iota
	signed
	unsigned
	floating
)

// scalars is indexed by any byte, so that a kind from a newer compiler finds the zero entry.
var scalars = [256]struct {
	name  string
	size  int
	class class
}{
	descriptor.TypeKindBool:      {"bool", 1, other},
	descriptor.TypeKindByte:      {"byte", 1, unsigned},
	descriptor.TypeKindInt8:      {"int8", 1, signed},
	descriptor.TypeKindInt16:     {"int16", 2, signed},
	descriptor.TypeKindUint16:    {"uint16", 2, unsigned},
	descriptor.TypeKindInt32:     {"int32", 4, signed},
	descriptor.TypeKindUint32:    {"uint32", 4, unsigned},
	descriptor.TypeKindInt64:     {"int64", 8, signed},
	descriptor.TypeKindUint64:    {"uint64", 8, unsigned},
	descriptor.TypeKindInt128:    {"int128", 16, signed},
	descriptor.TypeKindUint128:   {"uint128", 16, unsigned},
	descriptor.TypeKindFloat16:   {"float16", 2, floating},
	descriptor.TypeKindFloat32:   {"float32", 4, floating},
	descriptor.TypeKindFloat64:   {"float64", 8, floating},
	descriptor.TypeKindBfloat16:  {"bfloat16", 2, floating},
	descriptor.TypeKindString:    {"string", 0, other},
	descriptor.TypeKindUUID:      {"uuid", 16, other},
	descriptor.TypeKindTimestamp: {"timestamp", 16, other},
	descriptor.TypeKindDuration:  {"duration", 12, other},
}

var scalarsByName = func() map[string]descriptor.TypeKind {
	kinds := map[string]descriptor.TypeKind{
		"uint8": descriptor.TypeKindByte, "half": descriptor.TypeKindFloat16,
		"bf16": descriptor.TypeKindBfloat16, "guid": descriptor.TypeKindUUID,
	}
	for kind, s := range &scalars {
		if s.name != "" {
			kinds[s.name] = descriptor.TypeKind(kind)
		}
	}
	return kinds
}()

// Scalar returns the built-in type with a name or an alias.
func Scalar(name string) (descriptor.TypeKind, bool) {
	kind, ok := scalarsByName[name]
	return kind, ok
}

// ScalarNames returns the names and aliases of the built-in types.
func ScalarNames() []string { return slices.Collect(maps.Keys(scalarsByName)) }

// ScalarName returns the name of a built-in type, or "" for any other kind.
func ScalarName(k descriptor.TypeKind) string { return scalars[k].name }

// Size returns the bytes that a built-in type takes, or 0 for a string and any other kind.
func Size(k descriptor.TypeKind) int { return scalars[k].size }

// IsInteger reports whether k is an integer of any size.
func IsInteger(k descriptor.TypeKind) bool { return IsSigned(k) || scalars[k].class == unsigned }

// IsSigned reports whether k is a signed integer.
func IsSigned(k descriptor.TypeKind) bool { return scalars[k].class == signed }

// IsFloat reports whether k is a floating-point type.
func IsFloat(k descriptor.TypeKind) bool { return scalars[k].class == floating }

// IsMapKey reports whether k may be a map's key.
func IsMapKey(k descriptor.TypeKind) bool {
	return IsInteger(k) || k == descriptor.TypeKindBool || k == descriptor.TypeKindString || k == descriptor.TypeKindUUID
}

// Range returns the least and greatest values of an integer type.
func Range(k descriptor.TypeKind) (least, most *big.Int) {
	one := big.NewInt(1)
	least, most = new(big.Int), new(big.Int).Lsh(one, uint(8*Size(k)))
	if IsSigned(k) {
		least.Neg(most.Rsh(most, 1))
	}
	return least, most.Sub(most, one)
}

var kindNames = [256]string{
	descriptor.DefinitionKindEnum: "enum", descriptor.DefinitionKindStruct: "struct",
	descriptor.DefinitionKindMessage: "message", descriptor.DefinitionKindUnion: "union",
	descriptor.DefinitionKindService: "service", descriptor.DefinitionKindConst: "const",
	descriptor.DefinitionKindDecorator: "decorator",
}

// KindName returns the keyword of a kind of definition.
func KindName(k descriptor.DefinitionKind) string { return kindNames[k] }

// KindPhrase returns KindName with its article.
func KindPhrase(k descriptor.DefinitionKind) string {
	if k == descriptor.DefinitionKindEnum {
		return "an enum"
	}
	return "a " + KindName(k)
}

// TypeText spells a type as a schema does.
func TypeText(t *descriptor.TypeDescriptor) string {
	if t == nil {
		return "?"
	}
	switch t.Kind.Value {
	case descriptor.TypeKindArray:
		return TypeText(t.ArrayElement) + "[]"
	case descriptor.TypeKindFixedArray:
		return fmt.Sprintf("%s[%d]", TypeText(t.FixedArrayElement), t.FixedArraySize.Value)
	case descriptor.TypeKindMap:
		return fmt.Sprintf("map[%s, %s]", TypeText(t.MapKey), TypeText(t.MapValue))
	case descriptor.TypeKindDefined:
		return t.DefinedFQN.Value
	}
	return ScalarName(t.Kind.Value)
}
