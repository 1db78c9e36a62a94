package compile

import (
	"errors"
	"fmt"
	"math"
	"math/big"
	"regexp"
	"strconv"
	"strings"
	"unicode/utf8"

	"github.com/tensorbop/tensorbop/schema/internal/model"
	"github.com/tensorbop/tensorbop/schema/internal/syntax"
	"github.com/tensorbop/tensorbop/wire"
	"github.com/tensorbop/tensorbop/wire/descriptor"
)

var (
	variable = regexp.MustCompile(`\$\([A-Za-z_]\w*\)`)
	decimal  = regexp.MustCompile(`^-?\d+(\.\d*)?([eE][-+]?\d+)?$`)
)

// overflows holds the least magnitude that rounds to infinity in each narrow float.
var overflows = map[descriptor.TypeKind]float64{
	descriptor.TypeKindFloat16:  0x1.ffep15,
	descriptor.TypeKindBfloat16: 0x1.ffp127,
	descriptor.TypeKindFloat32:  0x1.ffffffp127,
}

func (c *compiler) checkConst(s *symbol) {
	t := c.resolveType(s, s.Type)
	if !c.hasLiterals(s.file, s.Type, t) || s.Value == nil {
		return
	}
	l := *s.Value
	if l.Kind == syntax.String && !c.expand(s.file, &l) {
		return
	}
	value := c.literal(s.file, &l, t.Kind.Value)
	if value != nil && l.Text != s.Value.Text {
		value.RawValue = text(s.Value.Text)
	}
	s.out.ConstDef = &descriptor.ConstDef{Type: t, Value: value}
}

// hasLiterals reports whether values of a type can be written in a schema.
func (c *compiler) hasLiterals(f *file, written *syntax.Type, t *descriptor.TypeDescriptor) bool {
	kind := t.Kind.Value
	if model.ScalarName(kind) != "" || kind == descriptor.TypeKindArray && t.ArrayElement.Kind.Value == descriptor.TypeKindByte {
		return true
	}
	if kind != descriptor.TypeKindUnknown {
		c.errorf(f, written.Span, "a constant or parameter must be of a built-in type or byte[], not %s", f.Source.Slice(written.Span))
	}
	return false
}

// expand replaces each $(VAR) with the variable's value.
func (c *compiler) expand(f *file, l *syntax.Literal) bool {
	before := c.report.Errors()
	l.Text = variable.ReplaceAllStringFunc(l.Text, func(reference string) string {
		name := reference[2 : len(reference)-1]
		value, ok := c.LookupEnv(name)
		if !ok {
			c.errorf(f, l.Span, "the environment variable %s is not set", name)
		} else if !utf8.ValidString(value) {
			c.errorf(f, l.Span, "the environment variable %s is not valid UTF-8", name)
		}
		return value
	})
	return c.report.Errors() == before
}

// literal converts what is written to a type, where ARRAY stands for byte[]. It returns nil after an error.
func (c *compiler) literal(f *file, l *syntax.Literal, kind descriptor.TypeKind) *descriptor.LiteralValue {
	var v descriptor.LiteralValue
	var literalKind descriptor.LiteralKind
	var err error
	switch {
	case model.IsInteger(kind):
		n := c.integer(f, l, kind)
		if n == nil {
			return nil
		}
		literalKind = descriptor.LiteralKindInt
		model.SetInteger(&v, n, kind)
	case model.IsFloat(kind):
		literalKind, v.FloatValue.Set = descriptor.LiteralKindFloat, true
		v.FloatValue.Value, err = float(l, kind)
	case kind == descriptor.TypeKindBool:
		literalKind, v.BoolValue = descriptor.LiteralKindBool, wire.Some(l.Text == "true")
		if l.Kind != syntax.Word || l.Text != "true" && l.Text != "false" {
			err = errors.New("expected true or false")
		}
	case kind == descriptor.TypeKindArray:
		literalKind, v.BytesValue = descriptor.LiteralKindBytes, append([]byte{}, l.Text...)
		if l.Kind != syntax.Bytes {
			err = errors.New(`expected a byte string, b"…"`)
		}
	case l.Kind != syntax.String:
		err = fmt.Errorf("expected a %s in quotes", model.ScalarName(kind))
	default:
		literalKind, err = quoted(&v, l.Text, kind)
	}
	if err != nil {
		c.errorf(f, l.Span, "%v", err)
		return nil
	}
	v.Kind = wire.Some(literalKind)
	return &v
}

func (c *compiler) integer(f *file, l *syntax.Literal, kind descriptor.TypeKind) *big.Int {
	var n *big.Int
	if l.Kind == syntax.Number {
		n = syntax.Integer(l.Text)
	}
	switch {
	case n == nil:
		c.errorf(f, l.Span, "expected an integer for %s", model.ScalarName(kind))
	case c.fits(f, l.Span, n, kind):
		return n
	}
	return nil
}

func float(l *syntax.Literal, kind descriptor.TypeKind) (float64, error) {
	var x float64
	switch {
	case l.Kind == syntax.Word && l.Text == "nan":
		return math.Float64frombits(0x7FF8 << 48), nil
	case l.Kind == syntax.Word && strings.TrimPrefix(l.Text, "-") == "inf":
		return strconv.ParseFloat(l.Text, 64)
	case l.Kind == syntax.Number && decimal.MatchString(l.Text):
		x, _ = strconv.ParseFloat(l.Text, 64) // out of range gives infinity
	case l.Kind == syntax.Number && syntax.Integer(l.Text) != nil:
		x, _ = syntax.Integer(l.Text).Float64()
	default:
		return 0, fmt.Errorf("expected a number, inf or nan for %s", model.ScalarName(kind))
	}
	if limit, narrow := overflows[kind]; math.IsInf(x, 0) || narrow && math.Abs(x) >= limit {
		return 0, fmt.Errorf("%s does not fit %s", l.Text, model.ScalarName(kind))
	}
	return x, nil
}

// quoted sets the value of a type that is written as a string.
func quoted(v *descriptor.LiteralValue, s string, kind descriptor.TypeKind) (descriptor.LiteralKind, error) {
	switch kind {
	case descriptor.TypeKindUUID:
		id, err := wire.ParseUUID(s)
		v.UUIDValue = wire.Some(id)
		return descriptor.LiteralKindUUID, err
	case descriptor.TypeKindTimestamp:
		t, err := model.ParseTimestamp(s)
		v.TimestampValue = wire.Some(t)
		return descriptor.LiteralKindTimestamp, err
	case descriptor.TypeKindDuration:
		d, err := model.ParseDuration(s)
		v.DurationValue = wire.Some(d)
		return descriptor.LiteralKindDuration, err
	}
	v.StringValue = wire.Some(s)
	return descriptor.LiteralKindString, nil
}
