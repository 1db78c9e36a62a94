package compile

import (
	"cmp"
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

// checkCycles reports a struct that holds itself through structs, arrays and maps. The path leads to it from other structs.
func (c *compiler) checkCycles(s *symbol, path []*symbol) {
	if s.progress != unvisited {
		return
	}
	s.progress, path = visiting, append(path, s)
	for i, field := range s.out.StructDef.Fields {
		var t *descriptor.TypeDescriptor
		for next := field.Type; next != nil; next = cmp.Or(t.ArrayElement, t.FixedArrayElement, t.MapValue) {
			t = next
		}
		held := c.symbols[t.DefinedFQN.Value]
		if held == nil || held.Kind != descriptor.DefinitionKindStruct {
			continue
		}
		if held.progress != visiting {
			c.checkCycles(held, path)
		} else if d := c.errorf(s.file, s.Members[i].Type.Span, "struct %s holds itself", held.Name.Text); d != nil {
			var names []string
			for _, link := range path[slices.Index(path, held):] {
				names = append(names, link.Name.Text)
			}
			d.Hintf("a type may reach itself only through a message or a union: %s", cycleText(names))
		}
	}
	s.progress = visited
}

// setSizes fills in the size of each struct that has a fixed one, and reports the innermost structs that no record can hold.
func (c *compiler) setSizes(schemas []descriptor.SchemaDescriptor) error {
	m := model.New(schemas)
	var structs []*model.Def
	for _, f := range m.Files {
		structs = append(structs, slices.DeleteFunc(slices.Clone(f.Defs), func(d *model.Def) bool { return !d.IsStruct() })...)
	}
	if err := m.Resolve(structs...); err != nil {
		return err
	}
	for _, d := range structs {
		switch s := c.symbols[d.FQN]; {
		case d.Type.MinSize < model.TooLarge && d.Type.Fixed:
			d.Desc.StructDef.FixedSize.Value = uint32(d.Type.MinSize)
		case d.Type.MinSize == model.TooLarge && !slices.ContainsFunc(d.Members, holdsTooLargeStruct):
			c.errorf(s.file, s.Name.Span, "struct %s takes 4 GiB or more, which no record can hold", s.Name.Text)
		}
	}
	return nil
}

func holdsTooLargeStruct(field *model.Member) bool {
	t := field.Type
	for t.IsFixedArray() {
		t = t.Elem
	}
	return t.MinSize == model.TooLarge
}
