package tsgen

import (
	"fmt"
	"strconv"

	"github.com/tensorbop/tensorbop/schema/internal/model"
	"github.com/tensorbop/tensorbop/wire/descriptor"
)

// typedArrays names the typed array that holds each kind of element. It holds 16-bit floats as their bits.
var typedArrays = map[descriptor.TypeKind]string{
	descriptor.TypeKindByte: "Uint8Array", descriptor.TypeKindInt8: "Int8Array",
	descriptor.TypeKindUint16: "Uint16Array", descriptor.TypeKindInt16: "Int16Array",
	descriptor.TypeKindUint32: "Uint32Array", descriptor.TypeKindInt32: "Int32Array",
	descriptor.TypeKindUint64: "BigUint64Array", descriptor.TypeKindInt64: "BigInt64Array",
	descriptor.TypeKindFloat16: "Uint16Array", descriptor.TypeKindBfloat16: "Uint16Array",
	descriptor.TypeKindFloat32: "Float32Array", descriptor.TypeKindFloat64: "Float64Array",
}

// typedArray returns the class of t if it is an array of numbers, or "".
func typedArray(t *model.Type) string {
	if t.Elem == nil || t.IsMap() {
		return ""
	}
	return typedArrays[t.Elem.Kind]
}

func isBigint(k descriptor.TypeKind) bool { return model.IsInteger(k) && model.Size(k) >= 8 }

// typeOf returns the TypeScript type of t.
func (p *printer) typeOf(t *model.Type) string {
	switch {
	case t.Def != nil:
		return p.ref(t.Def)
	case t.IsMap():
		return fmt.Sprintf("Map<%s, %s>", p.typeOf(t.Key), p.typeOf(t.Elem))
	case typedArray(t) != "":
		return typedArray(t)
	case t.Elem != nil:
		return p.typeOf(t.Elem) + "[]"
	}
	return p.scalarType(t.Kind)
}

func (p *printer) scalarType(k descriptor.TypeKind) string {
	switch {
	case k == descriptor.TypeKindBool:
		return "boolean"
	case k == descriptor.TypeKindString || k == descriptor.TypeKindUUID:
		return "string"
	case k == descriptor.TypeKindTimestamp:
		return p.runtime("Timestamp")
	case k == descriptor.TypeKindDuration:
		return p.runtime("Duration")
	case isBigint(k):
		return "bigint"
	}
	return "number"
}

// needsLoop reports whether reading a value of t takes statements, and not only an expression.
func needsLoop(t *model.Type) bool { return t.Elem != nil && typedArray(t) == "" }

// read returns the expression for the next value of type t, after printing any loop that it needs.
// The caller must use the expression before it reads anything else.
func (p *printer) read(t *model.Type) string {
	switch {
	case t.IsRecord():
		return p.ref(t.Def) + ".read($r)"
	case t.Elem == nil:
		return "$r." + model.ScalarName(t.Kind) + "()"
	case typedArray(t) != "" && t.IsArray():
		return fmt.Sprintf("$r.numbers(%s, $r.uint32())", typedArray(t))
	case typedArray(t) != "":
		return fmt.Sprintf("$r.numbers(%s, %d)", typedArray(t), t.Length)
	}
	list, left := p.temp("a"), p.temp("n")
	count := fmt.Sprintf("$r.count(%d)", t.ElemSize())
	if t.IsFixedArray() {
		count = fmt.Sprintf("$r.fixedCount(%d, %d)", t.Length, t.ElemSize())
	}
	if t.IsMap() {
		p.line("const %s = new %s();", list, p.typeOf(t))
	} else {
		p.line("const %s: %s = [];", list, p.typeOf(t))
	}
	p.open("for (let %s = %s; %[1]s > 0; %[1]s--) {", left, count)
	if t.IsMap() {
		key := p.temp("k")
		p.line("const %s = %s;", key, p.read(t.Key))
		p.line("%s.set(%s, %s);", list, key, p.read(t.Elem))
	} else {
		p.line("%s.push(%s);", list, p.read(t.Elem))
	}
	p.close("}")
	return list
}

// write prints the statements that write x, of type t. Errors name the field place.
func (p *printer) write(t *model.Type, x, place string) {
	arguments := x + ", " + place
	if t.IsFixedArray() {
		arguments += ", " + strconv.Itoa(t.Length)
	}
	switch {
	case t.IsRecord():
		p.line("%s.write($w, $w.object(%s));", p.ref(t.Def), arguments)
	case t.Elem == nil:
		p.line("$w.%s(%s);", model.ScalarName(t.Kind), arguments)
	case typedArray(t) != "":
		p.line("$w.numbers(%s, %s);", typedArray(t), arguments)
	case t.IsMap():
		key, value := p.temp("k"), p.temp("e")
		p.open("for (const [%s, %s] of $w.map(%s)) {", key, value, arguments)
		p.write(t.Key, key, place)
		p.write(t.Elem, value, place)
		p.close("}")
	default:
		element := p.temp("e")
		p.open("for (const %s of $w.array(%s)) {", element, arguments)
		p.write(t.Elem, element, place)
		p.close("}")
	}
}
