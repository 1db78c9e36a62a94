package compile

import (
	"errors"
	"maps"

	"github.com/tensorbop/tensorbop/schema/internal/sandbox"
	"github.com/tensorbop/tensorbop/schema/internal/syntax"
	"github.com/tensorbop/tensorbop/wire"
	"github.com/tensorbop/tensorbop/wire/descriptor"
)

var targetBits = map[string]descriptor.DecoratorTarget{
	"ENUM": descriptor.DecoratorTargetEnum, "STRUCT": descriptor.DecoratorTargetStruct,
	"MESSAGE": descriptor.DecoratorTargetMessage, "UNION": descriptor.DecoratorTargetUnion,
	"FIELD": descriptor.DecoratorTargetField, "MEMBER": descriptor.DecoratorTargetField,
	"SERVICE": descriptor.DecoratorTargetService, "METHOD": descriptor.DecoratorTargetMethod,
	"BRANCH": descriptor.DecoratorTargetBranch, "ALL": descriptor.DecoratorTargetAll,
}

// maxParams bounds a decorator's parameters, each of which every use pays for.
const maxParams = 255

// decorator is a decorator's definition, ready to be applied.
type decorator struct {
	validate, export *sandbox.Block
	failed           bool // it is in error itself, so its uses are not checked
}

func (c *compiler) checkDecorator(s *symbol) {
	before, d := c.report.Errors(), s.Decorator
	def := &descriptor.DecoratorDef{Targets: wire.Some(c.targets(s)), AllowMultiple: wire.Some(d.Multiple)}
	s.out.DecoratorDef = def
	if len(d.Params) > maxParams {
		c.errorf(s.file, d.Params[maxParams].Name.Span, "a decorator has more than the limit of %d parameters", maxParams)
	}
	seen := map[string]bool{}
	for _, p := range d.Params {
		switch name := p.Name.Text; {
		case seen[name]:
			c.errorf(s.file, p.Name.Span, "@%s already has a parameter named %q", s.Name.Text, name)
		case name == "self" || name == "target" || name == "span":
			c.errorf(s.file, p.Name.Span, "%q cannot name a parameter: the Lua blocks use it", name)
		}
		seen[p.Name.Text] = true
		def.Params = append(def.Params, c.checkParam(s, p))
	}
	s.decorator = &decorator{}
	s.decorator.validate, def.ValidateSource = c.compileBlock(s, d.Validate)
	s.decorator.export, def.ExportSource = c.compileBlock(s, d.Export)
	s.decorator.failed = s.Broken || c.report.Errors() > before
}

func (c *compiler) targets(s *symbol) (bits descriptor.DecoratorTarget) {
	if len(s.Decorator.Targets) == 0 && !s.Broken {
		c.errorf(s.file, s.Name.Span, "decorator %s does not say where it may stand", s.Name.Text).Hintf("add, for example: targets = FIELD")
	}
	for _, name := range s.Decorator.Targets {
		bit, ok := targetBits[name.Text]
		if !ok {
			c.errorf(s.file, name.Span, "unknown target %q", name.Text).Suggest(name.Text, maps.Keys(targetBits))
		}
		bits |= bit
	}
	return bits
}

func (c *compiler) checkParam(s *symbol, p *syntax.Param) descriptor.DecoratorParamDef {
	t := c.resolveType(s, p.Type)
	out := descriptor.DecoratorParamDef{Name: text(p.Name.Text), Description: text(p.Doc), Type: t.Kind, Required: wire.Some(p.Required)}
	if !c.hasLiterals(s.file, p.Type, t) {
		return out
	}
	c.allowed[p] = map[string]bool{}
	for _, l := range p.Allowed {
		if v := c.literal(s.file, l, t.Kind.Value); v != nil {
			out.AllowedValues, c.allowed[p][keyOf(v)] = append(out.AllowedValues, *v), true
		}
	}
	if p.Default != nil {
		if p.Required {
			c.errorf(s.file, p.Default.Span, "a required parameter cannot have a default").Hintf("write %s? instead of %[1]s!", p.Name.Text)
		}
		out.DefaultValue = c.argument(s.file, p.Default, s, p, &out)
	}
	return out
}

// argument converts a value for a parameter of the decorator d, and checks it against the allowed values.
func (c *compiler) argument(f *file, l *syntax.Literal, d *symbol, p *syntax.Param, def *descriptor.DecoratorParamDef) *descriptor.LiteralValue {
	v := c.literal(f, l, def.Type.Value)
	if v != nil && def.AllowedValues != nil && !c.allowed[p][keyOf(v)] {
		c.errorf(f, l.Span, "%s is not allowed for the parameter %q of @%s", f.Source.Slice(l.Span), p.Name.Text, d.Name.Text).
			Hintf("it must be one of %s", d.file.Source.Slice(p.Allowed[0].To(p.Allowed[len(p.Allowed)-1].Span)))
		return nil
	}
	return v
}

func keyOf(v *descriptor.LiteralValue) string {
	encoded, _ := wire.Marshal(v) // a literal's times are valid
	return string(encoded)
}

func (c *compiler) compileBlock(s *symbol, l *syntax.Literal) (*sandbox.Block, wire.Opt[string]) {
	if l == nil {
		return nil, text("")
	}
	block, err := sandbox.Compile(l.Text)
	if fault := (*sandbox.Error)(nil); errors.As(err, &fault) {
		c.errorf(s.file, s.file.luaLine(l, fault.Line), "%s", fault.Message)
	}
	return block, text(l.Text)
}

// luaLine returns the span of a line of a Lua block, without its indentation. Line 0 stands for the block's opening.
func (f *file) luaLine(block *syntax.Literal, line int) syntax.Span {
	first, _ := f.Source.Position(block.Off)
	at := f.Source.Line(first + line - 1)
	at = syntax.Span{Off: max(at.Off, block.Off), End: min(at.End, block.End)}
	if line < 1 || at.Off > at.End {
		return syntax.Span{Off: block.Off - 2, End: block.Off}
	}
	for at.Off < at.End && f.Source.Text[at.Off] <= ' ' {
		at.Off++
	}
	return at
}
