package tsgen

import (
	"cmp"
	"errors"
	"fmt"
	"math"
	"strconv"
	"strings"

	"github.com/tensorbop/tensorbop/schema/internal/model"
	"github.com/tensorbop/tensorbop/wire"
	"github.com/tensorbop/tensorbop/wire/descriptor"
)

// enum prints an object of the members, and a type that also admits the values of a newer schema.
func (p *printer) enum(d *model.Def) {
	fallback := "The enum " + d.FQN + "."
	if d.Flags {
		fallback = "The flags " + d.FQN + ", which combine with `|`."
	}
	p.comment(fallback, d.Notes)
	p.line("export type %s = %s;\n", p.defs[d], p.scalarType(d.Type.Kind))
	p.line("/** The members of {@link %s}. */", p.defs[d])
	p.open("export const %s = {", p.defs[d])
	for _, m := range d.Members {
		p.comment("", m.Notes)
		p.line("%s: %s,", p.members[m], integer(d.Type.Kind, m.Number))
	}
	p.close("} as const;\n")
}

// integer writes the low bits of v as a value of an integer type of at most 64 bits.
func integer(k descriptor.TypeKind, v uint64) string {
	unused := 64 - 8*model.Size(k)
	text := strconv.FormatUint(v<<unused>>unused, 10)
	if model.IsSigned(k) {
		text = strconv.FormatInt(int64(v<<unused)>>unused, 10)
	}
	if isBigint(k) {
		text += "n"
	}
	return text
}

func (p *printer) constant(d *model.Def) error {
	value, err := literal(d.Type, cmp.Or(d.Desc.ConstDef.Value, &descriptor.LiteralValue{}))
	if err != nil {
		return err
	}
	annotation := ""
	if strings.HasPrefix(value, "{") {
		annotation = ": " + p.typeOf(d.Type)
	}
	p.comment("The constant "+d.FQN+".", d.Notes)
	p.line("export const %s%s = %s;\n", p.defs[d], annotation, value)
	return nil
}

func literal(t *model.Type, v *descriptor.LiteralValue) (string, error) {
	number := v.FloatValue.Value
	if v.Kind.Value == descriptor.LiteralKindInt {
		number = float64(v.IntValue.Value)
	}
	switch t.Kind {
	case descriptor.TypeKindBool:
		return strconv.FormatBool(v.BoolValue.Value), nil
	case descriptor.TypeKindString:
		return quote(v.StringValue.Value), nil
	case descriptor.TypeKindFloat16:
		return float(float64(wire.NewFloat16(model.RoundToOdd(number)).Float32())), nil
	case descriptor.TypeKindBfloat16:
		return float(float64(wire.NewBFloat16(model.RoundToOdd(number)).Float32())), nil
	case descriptor.TypeKindFloat32:
		return float(float64(float32(number))), nil
	case descriptor.TypeKindFloat64:
		return float(number), nil
	case descriptor.TypeKindInt128, descriptor.TypeKindUint128:
		return model.Integer(v, t.Kind).String() + "n", nil
	case descriptor.TypeKindUUID:
		return quote(v.UUIDValue.Value.String()), nil
	case descriptor.TypeKindTimestamp:
		at := v.TimestampValue.Value
		return fmt.Sprintf("{ seconds: %dn, nanos: %d, offsetMillis: %d }", at.Seconds, at.Nanos, at.OffsetMillis), nil
	case descriptor.TypeKindDuration:
		span := v.DurationValue.Value
		return fmt.Sprintf("{ seconds: %dn, nanos: %d }", span.Seconds, span.Nanos), nil
	}
	switch {
	case t.IsNumber():
		return integer(t.Kind, uint64(v.IntValue.Value)), nil
	case t.IsArray() && t.IsBytes():
		return "new Uint8Array(" + strings.ReplaceAll(fmt.Sprintf("%d", v.BytesValue), " ", ", ") + ")", nil
	}
	return "", errors.New("a constant cannot have this type")
}

func float(v float64) string {
	switch {
	case math.IsInf(v, 1):
		return "Infinity"
	case math.IsInf(v, -1):
		return "-Infinity"
	}
	return strconv.FormatFloat(v, 'g', -1, 64)
}
