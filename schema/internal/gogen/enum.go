package gogen

import (
	"cmp"
	"errors"
	"fmt"
	"math"
	"math/big"
	"strconv"
	"strings"

	"github.com/tensorbop/tensorbop/schema/internal/model"
	"github.com/tensorbop/tensorbop/wire"
	"github.com/tensorbop/tensorbop/wire/descriptor"
)

func (p *printer) enum(d *def) {
	p.use(codecPackage)
	p.comment(fmt.Sprintf("%s is the enum %s.", d.goName, d.FQN), d.Notes)
	p.line("type %s %s\n", d.goName, d.typ.scalar.goType)
	p.line("// The members of %s.\nconst (", d.goName)
	for _, m := range d.members {
		p.comment("", m.Notes)
		p.line("%s %s = %s", m.goName, d.goName, integer(d.typ, m.Number))
	}
	p.line(")\n")

	table := p.file.prefix + "_" + d.goName
	p.line("var %s = codec.Enum[%s]{Name: %q, Flags: %t, Members: []codec.Member[%[2]s]{", table, d.goName, d.Label(), d.Flags)
	for _, m := range d.members {
		p.line("{Name: %q, Value: %s},", m.Name, m.goName)
	}
	p.line("}}\n")
	p.line("// String returns the name that the schema gives v.")
	p.line("func (v %s) String() string { return %s.String(v) }\n", d.goName, table)
	p.line("// MarshalText returns the name of v, or its number if it has none.")
	p.line("func (v %s) MarshalText() ([]byte, error) { return %s.Text(v), nil }\n", d.goName, table)
	p.line("// UnmarshalText reads a name or a number.")
	p.line("func (v *%s) UnmarshalText(text []byte) error { return %s.Parse(v, text) }\n", d.goName, table)
}

// integer writes the low bits of v as a value of an integer type.
func integer(t *typ, v uint64) string {
	unused := 64 - 8*t.MinSize
	if model.IsSigned(t.Kind) {
		return strconv.FormatInt(int64(v<<unused)>>unused, 10)
	}
	return strconv.FormatUint(v<<unused>>unused, 10)
}

func (p *printer) constant(d *def) error {
	value, isConst, err := p.literal(d.typ, cmp.Or(d.Desc.ConstDef.Value, &descriptor.LiteralValue{}))
	if err != nil {
		return err
	}
	p.comment(fmt.Sprintf("%s is the constant %s.", d.goName, d.FQN), d.Notes)
	if isConst {
		p.line("const %s %s = %s\n", d.goName, p.goType(d.typ), value)
	} else {
		p.line("var %s = %s\n", d.goName, value)
	}
	return nil
}

// literal returns the Go expression for v, and whether Go allows it as a constant.
func (p *printer) literal(t *typ, v *descriptor.LiteralValue) (expr string, isConst bool, err error) {
	number := v.FloatValue.Value
	if v.Kind.Value == descriptor.LiteralKindInt {
		number = float64(v.IntValue.Value)
	}
	switch t.Kind {
	case descriptor.TypeKindBool:
		return strconv.FormatBool(v.BoolValue.Value), true, nil
	case descriptor.TypeKindString:
		return strconv.Quote(v.StringValue.Value), true, nil
	case descriptor.TypeKindFloat16:
		return fmt.Sprintf("%#04x // %g", uint16(wire.NewFloat16(model.RoundToOdd(number))), number), true, nil
	case descriptor.TypeKindBfloat16:
		return fmt.Sprintf("%#04x // %g", uint16(wire.NewBFloat16(model.RoundToOdd(number))), number), true, nil
	case descriptor.TypeKindFloat32, descriptor.TypeKindFloat64:
		expr, isConst = p.float(t.least(), number)
		return expr, isConst, nil
	case descriptor.TypeKindInt128, descriptor.TypeKindUint128:
		n := model.Integer(v, t.Kind)
		low, high := model.LowBits(n), model.LowBits(new(big.Int).Rsh(n, 64))
		switch {
		case t.Kind == descriptor.TypeKindInt128:
			return fmt.Sprintf("%s{Lo: %d, Hi: %d}", p.goType(t), low, int64(high)), false, nil
		case high != 0:
			return fmt.Sprintf("%s{Lo: %d, Hi: %d}", p.goType(t), low, high), false, nil
		}
		return fmt.Sprintf("%s{Lo: %d}", p.goType(t), low), false, nil
	case descriptor.TypeKindUUID:
		u := v.UUIDValue.Value
		return p.goType(t) + strings.TrimPrefix(fmt.Sprintf("%#v // %s", u[:], u), "[]byte"), false, nil
	case descriptor.TypeKindTimestamp:
		at := v.TimestampValue.Value
		return fmt.Sprintf("%s{Seconds: %d, Nanos: %d, OffsetMillis: %d} // %s", p.goType(t), at.Seconds, at.Nanos, at.OffsetMillis, at), false, nil
	case descriptor.TypeKindDuration:
		span := v.DurationValue.Value
		return fmt.Sprintf("%s{Seconds: %d, Nanos: %d}", p.goType(t), span.Seconds, span.Nanos), false, nil
	}
	switch {
	case t.IsNumber():
		return integer(t, uint64(v.IntValue.Value)), true, nil
	case t.IsArray() && t.IsBytes():
		return fmt.Sprintf("[]byte(%+q)", v.BytesValue), false, nil
	}
	return "", false, errors.New("a constant cannot have this type")
}

func (p *printer) float(size int, v float64) (expr string, isConst bool) {
	if size == 4 {
		v = float64(float32(v))
	}
	switch {
	case math.IsNaN(v):
		expr = "math.NaN()"
	case math.IsInf(v, 0):
		expr = fmt.Sprintf("math.Inf(%g)", math.Copysign(1, v))
	case v == 0 && math.Signbit(v):
		expr = "math.Copysign(0, -1)"
	default:
		return strconv.FormatFloat(v, 'g', -1, 8*size), true
	}
	p.use("math")
	if size == 4 {
		expr = "float32(" + expr + ")"
	}
	return expr, false
}
