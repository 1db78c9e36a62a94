package pygen

import (
	"errors"
	"fmt"
	"math"
	"strconv"
	"strings"

	"github.com/tensorbop/tensorbop/schema/internal/model"
	"github.com/tensorbop/tensorbop/wire"
	"github.com/tensorbop/tensorbop/wire/descriptor"
)

func (p *printer) enum(d *model.Def) {
	base := "Enum"
	if d.Flags {
		base = "Flags"
	}
	p.text("\n")
	p.open("class %s(_wire.%s)", p.names[d], base)
	p.doc(d.Notes, "The enum "+d.FQN+".")
	p.text("")
	for _, m := range d.Members {
		var number any = m.Number & (math.MaxUint64 >> (64 - 8*model.Size(d.Type.Kind)))
		if model.IsSigned(d.Type.Kind) && !d.Flags {
			number = int64(m.Number)
		}
		p.line("%s = %d", p.names[m], number)
		p.doc(m.Notes, "")
	}
	p.close()
}

func (p *printer) constant(d *model.Def) error {
	if d.Desc.ConstDef == nil || d.Desc.ConstDef.Value == nil {
		return errors.New("the constant has no value")
	}
	literal := literal(d.Type, d.Desc.ConstDef.Value)
	if literal == "" || d.Type.Def != nil {
		return errors.New("a constant cannot have this type")
	}
	if strings.HasPrefix(literal, "_") { // only then code, and not text that may look like it
		literal = p.code("%s", literal)
	}
	p.text("\n")
	p.text(p.code("%s: _t.Final = ", p.names[d]) + literal)
	p.doc(d.Notes, "")
	return nil
}

// literal returns the Python expression for v, or "" if t is no type for a constant.
func literal(t *model.Type, v *descriptor.LiteralValue) string {
	switch {
	case t.IsBool() && v.BoolValue.Value:
		return "True"
	case t.IsBool():
		return "False"
	case t.IsString():
		return strconv.Quote(v.StringValue.Value)
	case model.IsInteger(t.Kind):
		return model.Integer(v, t.Kind).String()
	case model.IsFloat(t.Kind) && v.Kind.Value == descriptor.LiteralKindInt:
		return floatLiteral(t.Kind, float64(v.IntValue.Value))
	case model.IsFloat(t.Kind):
		return floatLiteral(t.Kind, v.FloatValue.Value)
	case t.Kind == descriptor.TypeKindUUID:
		return fmt.Sprintf("_uuid.UUID(%q)", v.UUIDValue.Value)
	case t.Kind == descriptor.TypeKindTimestamp:
		at := v.TimestampValue.Value
		return fmt.Sprintf("_wire.Timestamp(%d, %d, %d)", at.Seconds, at.Nanos, at.OffsetMillis)
	case t.Kind == descriptor.TypeKindDuration:
		return fmt.Sprintf("_wire.Duration(%d, %d)", v.DurationValue.Value.Seconds, v.DurationValue.Value.Nanos)
	case t.IsArray() && t.IsBytes():
		return fmt.Sprintf("bytes.fromhex(\"%x\")", v.BytesValue)
	}
	return ""
}

// floatLiteral rounds v to its type, so that it equals a decoded field that held it.
func floatLiteral(kind descriptor.TypeKind, v float64) string {
	switch kind {
	case descriptor.TypeKindFloat16:
		v = float64(wire.NewFloat16(model.RoundToOdd(v)).Float32())
	case descriptor.TypeKindBfloat16:
		v = float64(wire.NewBFloat16(model.RoundToOdd(v)).Float32())
	case descriptor.TypeKindFloat32:
		v = float64(float32(v))
	}
	text := strconv.FormatFloat(v, 'g', -1, 64)
	switch {
	case math.IsNaN(v) || math.IsInf(v, 0):
		return fmt.Sprintf("float(%q)", strings.ToLower(strings.TrimPrefix(text, "+")))
	case !strings.ContainsAny(text, ".e"):
		return text + ".0"
	}
	return text
}
