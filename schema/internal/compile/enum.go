package compile

import (
	"maps"
	"math/big"

	"github.com/tensorbop/tensorbop/schema/internal/model"
	"github.com/tensorbop/tensorbop/schema/internal/syntax"
	"github.com/tensorbop/tensorbop/wire"
	"github.com/tensorbop/tensorbop/wire/descriptor"
)

// maxExprBits bounds the values met on the way to a member's value.
const maxExprBits = 256

func (c *compiler) checkEnum(s *symbol) {
	c.checkNames(s)
	base, flags := c.enumBase(s), model.Decorated(s.out.Decorators, "flags")
	def := &descriptor.EnumDef{BaseType: wire.Some(base), IsFlags: wire.Some(flags)}
	s.out.EnumDef = def
	values := map[string]*big.Int{} // nil for a member in error
	owners := map[uint64]string{}
	sound := !s.Broken
	for _, m := range s.Members {
		member := descriptor.EnumMemberDescriptor{Name: text(m.Name.Text), Documentation: text(m.Doc), Decorators: c.applyDecorators(s, m)}
		v := c.evaluate(s.file, m, base, values)
		if v != nil && !c.fits(s.file, m.ExprSpan, v, base) {
			v = nil
		}
		if values[m.Name.Text] = v; v == nil {
			sound = false
			continue
		}
		member.Value = wire.Some(model.LowBits(v))
		if first, used := owners[member.Value.Value]; used && !flags {
			c.errorf(s.file, m.ExprSpan, "the value %v is already used by %q", v, first).Hintf("values may repeat only under @flags")
		}
		owners[member.Value.Value] = m.Name.Text
		if written := s.file.Source.Slice(m.ExprSpan); syntax.Integer(written[:min(len(written), 64)]) == nil {
			member.ValueExpr = text(written)
		}
		def.Members = append(def.Members, member)
	}
	if _, ok := owners[0]; !ok && sound {
		c.errorf(s.file, s.Name.Span, "enum %s needs a member with the value 0", s.Name.Text).Hintf("it is the default; add UNKNOWN = 0;")
	}
}

func (c *compiler) enumBase(s *symbol) descriptor.TypeKind {
	if s.Type == nil {
		return descriptor.TypeKindUint32
	}
	base, _ := c.scalar(s.Type.Name.Text)
	if !model.IsInteger(base) || model.Size(base) > 8 {
		c.errorf(s.file, s.Type.Span, "an enum's base must be an integer of 8 to 64 bits, not %s", s.file.Source.Slice(s.Type.Span))
		return descriptor.TypeKindInt64
	}
	return base
}

func (c *compiler) fits(f *file, at syntax.Span, v *big.Int, kind descriptor.TypeKind) bool {
	least, most := model.Range(kind)
	if v.Cmp(least) < 0 || v.Cmp(most) > 0 {
		c.errorf(f, at, "%v does not fit %s, which holds %v to %v", v, model.ScalarName(kind), least, most)
		return false
	}
	return true
}

// evaluate computes a member's value exactly, or returns nil after an error.
func (c *compiler) evaluate(f *file, m *syntax.Member, base descriptor.TypeKind, earlier map[string]*big.Int) *big.Int {
	var stack []*big.Int
	pop := func() *big.Int {
		top := stack[len(stack)-1]
		stack = stack[:len(stack)-1]
		return top
	}
	for _, t := range m.Expr {
		var v *big.Int
		switch {
		case t.Kind == syntax.Number:
			if v = syntax.Integer(t.Text); v == nil {
				c.errorf(f, t.Span, "%s is not an integer", t.Text)
			}
		case t.Kind == syntax.Word:
			var known bool
			if v, known = earlier[t.Text]; !known {
				c.errorf(f, t.Span, "%q is not an earlier member of this enum", t.Text).Suggest(t.Text, maps.Keys(earlier))
			}
		case t.Unary:
			v = unary(t.Text, pop(), base)
		default:
			right := pop()
			if v = binary(t.Text, pop(), right); v == nil {
				c.errorf(f, t.Span, "cannot shift by %v: the count must be from 0 to 64", right)
			}
		}
		if v == nil {
			return nil
		}
		if v.BitLen() > maxExprBits {
			c.errorf(f, m.ExprSpan, "the value does not fit %s", model.ScalarName(base))
			return nil
		}
		stack = append(stack, v)
	}
	return stack[0]
}

func unary(op string, x *big.Int, base descriptor.TypeKind) *big.Int {
	if op == "-" {
		return new(big.Int).Neg(x)
	}
	if least, most := model.Range(base); least.Sign() == 0 && x.Sign() >= 0 {
		return new(big.Int).Xor(x, most) // an unsigned complement stays within the base's bits
	}
	return new(big.Int).Not(x)
}

// binary returns nil for a shift count out of range.
func binary(op string, x, y *big.Int) *big.Int {
	z := new(big.Int)
	switch op {
	case "|":
		return z.Or(x, y)
	case "&":
		return z.And(x, y)
	case "+":
		return z.Add(x, y)
	case "-":
		return z.Sub(x, y)
	}
	switch {
	case !y.IsUint64() || y.Uint64() > 64:
		return nil
	case op == "<<":
		return z.Lsh(x, uint(y.Uint64()))
	}
	return z.Rsh(x, uint(y.Uint64()))
}
