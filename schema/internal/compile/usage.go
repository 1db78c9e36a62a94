package compile

import (
	"errors"
	"slices"
	"strings"

	"github.com/tensorbop/tensorbop/schema/internal/model"
	"github.com/tensorbop/tensorbop/schema/internal/sandbox"
	"github.com/tensorbop/tensorbop/schema/internal/syntax"
	"github.com/tensorbop/tensorbop/wire"
	"github.com/tensorbop/tensorbop/wire/descriptor"
)

const (
	// maxExports bounds the bytes that a compilation keeps of what blocks export, since a use is far shorter than that.
	maxExports = 256 << 20
	// entrySize is about what a descriptor takes for one exported value, beside its text.
	entrySize = 256
)

// application is one use of a decorator.
type application struct {
	*syntax.Usage
	def    *symbol // the decorator
	file   *file   // where it is used
	target map[string]any
	params []sandbox.Param
}

// applyDecorators checks and runs the decorators of a member of s, or of s itself if the member is nil.
func (c *compiler) applyDecorators(s *symbol, m *syntax.Member) (out []descriptor.DecoratorUsage) {
	usages := s.Decorators
	if m != nil {
		usages = m.Decorators
	}
	if len(usages) == 0 {
		return nil
	}
	target, seen := describeTarget(s, m), map[*symbol]bool{}
	for _, u := range usages {
		def := c.resolve(s, u.Name, aDecorator)
		if def == nil || def.decorator.failed {
			continue
		}
		if seen[def] && !def.Decorator.Multiple {
			c.errorf(s.file, u.Span, "@%s is given twice", u.Name.Text).Hintf("to allow that, its definition must say: multiple = true")
		}
		seen[def] = true
		a := &application{Usage: u, def: def, file: s.file, target: target}
		usage := descriptor.DecoratorUsage{FQN: text(def.fqn)}
		before := c.report.Errors()
		c.checkTarget(a)
		if usage.Args = c.bind(a); c.report.Errors() == before {
			usage.ExportData = c.runBlocks(a)
		}
		out = append(out, usage)
	}
	return out
}

// describeTarget makes the table that Lua blocks know as target.
func describeTarget(s *symbol, m *syntax.Member) map[string]any {
	target, parent := map[string]any{}, s
	if m != nil {
		target["kind"], target["name"] = memberKind(s), m.Name.Text
		if s.Kind == descriptor.DefinitionKindUnion {
			describeBranch(target, m)
		}
	} else {
		kind := model.KindName(s.Kind)
		target["kind"], target["def_kind"], target["name"], target["fqn"] = kind, kind, s.Name.Text, s.fqn
		parent = s.parent
	}
	if parent != nil {
		target["parent"], target["parent_name"], target["parent_kind"] = parent.Name.Text, parent.Name.Text, model.KindName(parent.Kind)
	}
	return target
}

func describeBranch(target map[string]any, m *syntax.Member) {
	if n := syntax.Integer(m.Tag.Text); n != nil {
		target["discriminator"], _ = n.Float64()
	}
	target["has_inline_def"] = m.Inline != nil
	if d := m.Inline; d != nil {
		target["inline_kind"], target["is_mutable"], target["field_count"] = model.KindName(d.Kind), d.Mutable, float64(len(d.Members))
	} else {
		target["type_ref"] = m.Type.Name.Text
	}
}

func (c *compiler) checkTarget(a *application) {
	kind := a.target["kind"].(string)
	need, ok := targetBits[strings.ToUpper(kind)]
	if !ok { // constants and decorators have no bit of their own
		need = descriptor.DecoratorTargetAll
	}
	if targets := a.def.Decorator.Targets; a.def.out.DecoratorDef.Targets.Value&need != need {
		c.errorf(a.file, a.Span, "@%s cannot stand on this %s", a.Name.Text, kind).
			Hintf("its targets are %s", a.def.file.Source.Slice(targets[0].To(targets[len(targets)-1].Span)))
	}
}

// bind matches the arguments with the parameters. It returns those given, and keeps all that have a value for Lua.
func (c *compiler) bind(a *application) (args []descriptor.DecoratorArg) {
	params, defs := a.def.Decorator.Params, a.def.out.DecoratorDef.Params
	given := make([]bool, len(params))
	before := c.report.Errors()
	for position, arg := range a.Args {
		i := c.paramIndex(a, position)
		if i < 0 {
			continue
		}
		if given[i] {
			c.errorf(a.file, arg.Value.Span, "the parameter %q is given twice", params[i].Name.Text)
		}
		given[i] = true
		if v := c.argument(a.file, arg.Value, a.def, params[i], &defs[i]); v != nil {
			args = append(args, descriptor.DecoratorArg{Name: params[i].Name.Text, Value: *v})
			a.setParam(&defs[i], v, arg.Value.Span)
		}
	}
	sound := c.report.Errors() == before
	for i, p := range params {
		switch {
		case given[i]:
		case p.Required && sound:
			c.errorf(a.file, a.Span, "@%s needs the parameter %q", a.Name.Text, p.Name.Text)
		default:
			a.setParam(&defs[i], defs[i].DefaultValue, a.Span)
		}
	}
	return args
}

// paramIndex finds the parameter of the argument at a position, or returns -1 after an error.
func (c *compiler) paramIndex(a *application, position int) int {
	arg, params := a.Args[position], a.def.Decorator.Params
	switch {
	case arg.Name.Text != "":
		names := make([]string, len(params))
		for i, p := range params {
			names[i] = p.Name.Text
		}
		i := slices.Index(names, arg.Name.Text)
		if i < 0 {
			c.errorf(a.file, arg.Name.Span, "@%s has no parameter %q", a.Name.Text, arg.Name.Text).Suggest(arg.Name.Text, slices.Values(names))
		}
		return i
	case position > 0 && a.Args[position-1].Name.Text != "":
		c.errorf(a.file, arg.Value.Span, "a positional argument cannot follow a named one")
	case position >= len(params):
		c.errorf(a.file, arg.Value.Span, "too many arguments: @%s takes %d", a.Name.Text, len(params))
	default:
		return position
	}
	return -1
}

func (a *application) setParam(def *descriptor.DecoratorParamDef, v *descriptor.LiteralValue, at syntax.Span) {
	a.params = append(a.params, sandbox.Param{Name: def.Name.Value, Value: luaValue(v, def.Type.Value), Span: a.luaSpan(at)})
}

func (a *application) luaSpan(at syntax.Span) sandbox.Span {
	line, column := a.file.Source.Position(at.Off)
	return sandbox.Span{Off: at.Off, Len: at.End - at.Off, Line: line, Column: column}
}

// span places a message from Lua. It lies at the decorator's use, unless the block named a sound span.
func (a *application) span(at *sandbox.Span) syntax.Span {
	if size := len(a.file.Source.Text); at == nil || at.Off < 0 || at.Len < 0 || at.Off > size || at.Len > size-at.Off {
		return a.Span
	}
	return syntax.Span{Off: at.Off, End: at.Off + at.Len}
}

func luaValue(v *descriptor.LiteralValue, kind descriptor.TypeKind) any {
	if v == nil {
		return nil
	}
	switch v.Kind.Value {
	case descriptor.LiteralKindBool:
		return v.BoolValue.Value
	case descriptor.LiteralKindInt:
		x, _ := model.Integer(v, kind).Float64()
		return x
	case descriptor.LiteralKindFloat:
		return v.FloatValue.Value
	case descriptor.LiteralKindBytes:
		return string(v.BytesValue)
	case descriptor.LiteralKindUUID:
		return v.UUIDValue.Value.String()
	case descriptor.LiteralKindTimestamp:
		return model.FormatTimestamp(v.TimestampValue.Value)
	case descriptor.LiteralKindDuration:
		return v.DurationValue.Value.String()
	}
	return v.StringValue.Value
}

// runBlocks runs the validate block and, if that passes, returns the export block's data.
func (c *compiler) runBlocks(a *application) (data wire.Map[string, descriptor.LiteralValue]) {
	env := &sandbox.Env{Params: a.params, Target: a.target, Span: a.luaSpan(a.Span), Warn: func(message string, at *sandbox.Span) {
		c.report.Warnf(a.file.Source, a.span(at), "@%s: %s", a.Name.Text, message)
	}}
	if block := a.def.decorator.validate; block != nil {
		if err := c.lua.Validate(block, env); err != nil {
			c.luaFailed(a, a.def.Decorator.Validate, err)
			return nil
		}
	}
	if a.def.decorator.export == nil || c.exports > maxExports {
		return nil
	}
	entries, err := c.lua.Export(a.def.decorator.export, env)
	if err != nil {
		c.luaFailed(a, a.def.Decorator.Export, err)
	}
	for _, e := range entries {
		data = append(data, wire.Entry[string, descriptor.LiteralValue]{Key: e.Key, Value: exported(e.Value)})
		text, _ := e.Value.(string)
		c.exports += entrySize + len(e.Key) + len(text)
	}
	if c.exports > maxExports {
		c.errorf(a.file, a.Span, "the decorators export more than the limit of %d MiB in all", maxExports>>20)
	}
	return data
}

func (c *compiler) luaFailed(a *application, block *syntax.Literal, err error) {
	fault := &sandbox.Error{Message: err.Error()}
	errors.As(err, &fault)
	d := c.errorf(a.file, a.span(fault.Span), "@%s: %s", a.Name.Text, fault.Message)
	if !fault.Refusal {
		d.Hintf("the Lua is at %s", a.def.file.place(a.def.file.luaLine(block, fault.Line)))
		a.def.decorator.failed = true // an endless block must not run again for each use
	}
}

func exported(value any) (v descriptor.LiteralValue) {
	switch x := value.(type) {
	case bool:
		v.Kind, v.BoolValue = wire.Some(descriptor.LiteralKindBool), wire.Some(x)
	case int64:
		v.Kind, v.IntValue = wire.Some(descriptor.LiteralKindInt), wire.Some(x)
	case float64:
		v.Kind, v.FloatValue = wire.Some(descriptor.LiteralKindFloat), wire.Some(x)
	case string:
		v.Kind, v.StringValue = wire.Some(descriptor.LiteralKindString), wire.Some(x)
	}
	return v
}
