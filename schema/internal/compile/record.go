package compile

import (
	"math"
	"slices"

	"github.com/tensorbop/tensorbop/schema/internal/model"
	"github.com/tensorbop/tensorbop/schema/internal/syntax"
	"github.com/tensorbop/tensorbop/wire"
	"github.com/tensorbop/tensorbop/wire/descriptor"
)

// scalar returns the built-in type of a name. The reference compiler's alias sbyte is not reserved.
func (c *compiler) scalar(name string) (descriptor.TypeKind, bool) {
	if name == "sbyte" && !c.definesSbyte {
		return descriptor.TypeKindInt8, true
	}
	return model.Scalar(name)
}

// resolveType describes a type. What is in error has the kind UNKNOWN.
func (c *compiler) resolveType(from *symbol, t *syntax.Type) *descriptor.TypeDescriptor {
	out := &descriptor.TypeDescriptor{}
	kind, scalar := c.scalar(t.Name.Text)
	switch {
	case scalar:
	case t.Key != nil:
		kind, out.MapKey, out.MapValue = descriptor.TypeKindMap, c.resolveType(from, t.Key), c.resolveType(from, t.Elem)
		if key := out.MapKey.Kind.Value; key != descriptor.TypeKindUnknown && !model.IsMapKey(key) {
			c.errorf(from.file, t.Key.Span, "%s cannot be a map's key", from.file.Source.Slice(t.Key.Span)).
				Hintf("a key is a bool, an integer, a string or a uuid")
		}
	case t.Size != nil:
		n, _ := c.bounded(from.file, t.Size, "an array's size", 1, math.MaxUint16)
		kind, out.FixedArrayElement, out.FixedArraySize = descriptor.TypeKindFixedArray, c.resolveType(from, t.Elem), wire.Some(n)
	case t.Elem != nil:
		kind, out.ArrayElement = descriptor.TypeKindArray, c.resolveType(from, t.Elem)
	default:
		if s := c.resolve(from, t.Name, aType); s != nil {
			kind, out.DefinedFQN = descriptor.TypeKindDefined, text(s.fqn)
		}
	}
	out.Kind = wire.Some(kind)
	return out
}

func (c *compiler) bounded(f *file, l *syntax.Literal, what string, least, most uint64) (uint32, bool) {
	n := syntax.Integer(l.Text)
	if n == nil || !n.IsUint64() || n.Uint64() < least || n.Uint64() > most {
		c.errorf(f, l.Span, "%s must be a number from %d to %d, not %s", what, least, most, l.Text)
		return 0, false
	}
	return uint32(n.Uint64()), true
}

// checkNames reports the members of a definition that share a name.
func (c *compiler) checkNames(s *symbol) {
	seen := make(map[string]*syntax.Member, len(s.Members))
	for _, m := range s.Members {
		first := seen[m.Name.Text]
		switch {
		case first == nil:
			seen[m.Name.Text] = m
		case first.Inline == nil || m.Inline == nil: // otherwise they were reported as definitions
			c.errorf(s.file, m.Name.Span, "%s already has a %s named %q", s.Name.Text, memberKind(s), m.Name.Text).
				Hintf("the first is at %s", s.file.place(first.Name.Span))
		}
	}
}

func memberKind(s *symbol) string {
	switch s.Kind {
	case descriptor.DefinitionKindEnum:
		return "member"
	case descriptor.DefinitionKindUnion:
		return "branch"
	case descriptor.DefinitionKindService:
		return "method"
	}
	return "field"
}

// tag reads a member's tag or discriminator, and claims it in taken.
func (c *compiler) tag(s *symbol, m *syntax.Member, what string, least uint64, taken map[uint32]string) uint32 {
	n, ok := c.bounded(s.file, m.Tag, "a "+what, least, math.MaxUint8)
	if first, used := taken[n]; ok && used {
		c.errorf(s.file, m.Tag.Span, "%s %d is already used by %q", what, n, first)
	} else if ok {
		taken[n] = m.Name.Text
	}
	return n
}

func (c *compiler) checkFields(s *symbol) {
	c.checkNames(s)
	var fields []descriptor.FieldDescriptor
	taken := map[uint32]string{}
	for _, m := range s.Members {
		field := descriptor.FieldDescriptor{
			Name: text(m.Name.Text), Documentation: text(m.Doc), Type: c.resolveType(s, m.Type),
			Index: wire.Some[uint32](0), Decorators: c.applyDecorators(s, m),
		}
		if s.Kind == descriptor.DefinitionKindMessage {
			field.Index.Value = c.tag(s, m, "tag", 1, taken)
		}
		fields = append(fields, field)
	}
	if s.Kind == descriptor.DefinitionKindMessage {
		s.out.MessageDef = &descriptor.MessageDef{Fields: fields}
	} else {
		s.out.StructDef = &descriptor.StructDef{Fields: fields, IsMutable: wire.Some(s.Mutable), FixedSize: wire.Some[uint32](0)}
	}
}

func (c *compiler) checkUnion(s *symbol) {
	c.checkNames(s)
	if len(s.Members) == 0 && !s.Broken {
		c.errorf(s.file, s.Name.Span, "union %s needs at least one branch", s.Name.Text)
	}
	s.out.UnionDef = &descriptor.UnionDef{}
	taken := map[uint32]string{}
	for _, m := range s.Members {
		branch := descriptor.UnionBranchDescriptor{
			Discriminator: wire.Some(byte(c.tag(s, m, "discriminator", 0, taken))),
			Documentation: text(m.Doc), Decorators: c.applyDecorators(s, m),
		}
		if m.Inline != nil {
			branch.InlineFQN = text(join(s.fqn, m.Name.Text))
		} else {
			branch.Name, branch.TypeRefFQN = text(m.Name.Text), c.branchType(s, m.Type)
		}
		s.out.UnionDef.Branches = append(s.out.UnionDef.Branches, branch)
	}
}

func (c *compiler) branchType(union *symbol, t *syntax.Type) wire.Opt[string] {
	resolved := c.resolveType(union, t)
	switch target := c.symbols[resolved.DefinedFQN.Value]; {
	case resolved.Kind.Value == descriptor.TypeKindUnknown:
	case target != nil && target.Kind == descriptor.DefinitionKindUnion:
		c.errorf(union.file, t.Span, "a union's branch cannot be a union, and %s is one", target.fqn).Hintf("wrap it in a struct")
	case target == nil || !target.isRecord():
		written := union.file.Source.Slice(t.Span)
		c.errorf(union.file, t.Span, "a union's branch must be a struct or a message, not %s", written).
			Hintf("wrap it: { value: %s; }", written)
	}
	return resolved.DefinedFQN
}

// size is the fewest bytes that a type takes on the wire.
type size struct {
	least    uint64 // no more than tooLarge
	variable bool
}

const tooLarge = math.MaxUint32 + 1

// measure finds a struct's size, and reports a struct that holds itself. The path leads to it from other structs.
func (c *compiler) measure(s *symbol, path []*symbol) size {
	if s.progress != unvisited {
		return s.size
	}
	s.progress = visiting
	path = append(path, s)
	var total size
	for i, field := range s.out.StructDef.Fields {
		n := c.sizeOf(field.Type, path, s.Members[i])
		total = size{min(total.least+n.least, tooLarge), total.variable || n.variable}
	}
	switch {
	case total.least == tooLarge:
		c.errorf(s.file, s.Name.Span, "struct %s takes 4 GiB or more, which no record can hold", s.Name.Text)
		total = size{}
	case !total.variable:
		s.out.StructDef.FixedSize.Value = uint32(total.least)
	}
	s.progress, s.size = visited, total
	return total
}

func (c *compiler) sizeOf(t *descriptor.TypeDescriptor, path []*symbol, field *syntax.Member) size {
	counted := size{4, true}
	switch t.Kind.Value {
	case descriptor.TypeKindArray:
		c.sizeOf(t.ArrayElement, path, field)
		return counted
	case descriptor.TypeKindMap:
		c.sizeOf(t.MapValue, path, field)
		return counted
	case descriptor.TypeKindString:
		return size{5, true}
	case descriptor.TypeKindFixedArray:
		n := c.sizeOf(t.FixedArrayElement, path, field)
		return size{min(n.least*uint64(t.FixedArraySize.Value), tooLarge), n.variable}
	case descriptor.TypeKindDefined:
		return c.sizeOfDefined(c.symbols[t.DefinedFQN.Value], path, field)
	}
	return size{least: uint64(model.Size(t.Kind.Value))}
}

func (c *compiler) sizeOfDefined(s *symbol, path []*symbol, field *syntax.Member) size {
	switch {
	case s.Kind == descriptor.DefinitionKindEnum:
		return size{least: uint64(model.Size(s.out.EnumDef.BaseType.Value))}
	case s.Kind != descriptor.DefinitionKindStruct:
		return size{5, true}
	case s.progress != visiting:
		return c.measure(s, path)
	}
	if d := c.errorf(path[len(path)-1].file, field.Type.Span, "struct %s holds itself", s.Name.Text); d != nil {
		var names []string
		for _, link := range path[slices.Index(path, s):] {
			names = append(names, link.Name.Text)
		}
		d.Hintf("a type may reach itself only through a message or a union: %s", cycleText(names))
	}
	return size{}
}
