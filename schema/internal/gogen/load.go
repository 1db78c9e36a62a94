package gogen

import (
	"cmp"
	"errors"
	"fmt"
	"path"
	"slices"
	"strings"

	"github.com/tensorbop/tensorbop/wire/descriptor"
)

// model is the linked form of a request's schemas, which may come in any order.
type model struct {
	files map[string]*file
	defs  map[string][]*def // unrelated files may each define a name
}

func slashed(p string) string { return path.Clean(strings.ReplaceAll(p, `\`, "/")) }

func load(schemas []descriptor.SchemaDescriptor) (*model, error) {
	m := &model{files: map[string]*file{}, defs: map[string][]*def{}}
	var all []*def
	for i := range schemas {
		f := &file{desc: &schemas[i], path: slashed(schemas[i].Path.Value)}
		if m.files[f.path] == nil {
			m.files[f.path] = f
			m.declare(f, nil, f.desc.Definitions)
			all = append(all, f.defs...)
		}
	}
	for _, step := range []func(*def) error{m.linkEnum, m.link, (*def).checkNames, (*def).measure, (*def).checkSizes} {
		for _, d := range all {
			if err := step(d); err != nil {
				return nil, fmt.Errorf("%s: %s: %w", d.file.path, d.fqn, err)
			}
		}
	}
	for _, d := range all {
		d.weigh()
		d.markCopies()
	}
	return m, nil
}

func (m *model) declare(f *file, parent *def, descs []descriptor.DefinitionDescriptor) {
	for i := range descs {
		desc := &descs[i]
		d := &def{desc: desc, kind: desc.Kind.Value, fqn: desc.FQN.Value, file: f, parent: parent}
		f.defs = append(f.defs, d)
		m.defs[d.fqn] = append(m.defs[d.fqn], d)
		m.declare(f, d, desc.Nested)
	}
}

// resolve finds a definition as seen from f: its own, or else an import's.
func (m *model) resolve(f *file, fqn string) (*def, error) {
	found := m.defs[fqn]
	if len(found) == 0 {
		return nil, fmt.Errorf("the request does not define %q", fqn)
	}
	d := found[0]
	for _, other := range found {
		if other.file == f {
			return other, nil
		}
		if len(found) > 1 && slices.ContainsFunc(f.desc.Imports, func(p string) bool { return hasPathSuffix(other.file.path, slashed(p)) }) {
			d = other
		}
	}
	if !slices.Contains(f.uses, d.file) {
		f.uses = append(f.uses, d.file)
	}
	return d, nil
}

func hasPathSuffix(p, suffix string) bool { return p == suffix || strings.HasSuffix(p, "/"+suffix) }

func (m *model) record(f *file, fqn string) (*def, error) {
	d, err := m.resolve(f, fqn)
	if err == nil && !d.isRecord() {
		err = fmt.Errorf("%s is not a struct, message or union", fqn)
	}
	return d, err
}

func (m *model) notes(doc string, decorators []descriptor.DecoratorUsage) notes {
	n := notes{doc: doc}
	for _, use := range decorators {
		// The reference compiler gives a decorator's name as it was typed.
		if fqn := use.FQN.Value; fqn == "bebop.deprecated" || fqn == "deprecated" && m.defs[fqn] == nil {
			n.deprecated = true
			if len(use.Args) > 0 {
				n.reason = use.Args[0].Value.StringValue.Value
			}
		}
	}
	return n
}

func (m *model) linkEnum(d *def) error {
	if !d.isEnum() {
		return nil
	}
	kind := orZero(d.desc.EnumDef).BaseType.Value
	if kind < descriptor.TypeKindByte || kind > descriptor.TypeKindUint64 {
		return errors.New("an enum's base must be an integer of 8 to 64 bits")
	}
	d.base = &typ{kind: kind, scalar: scalars[kind]}
	for _, member := range d.desc.EnumDef.Members {
		d.members = append(d.members, &enumMember{
			notes: m.notes(member.Documentation.Value, member.Decorators), name: member.Name.Value, value: member.Value.Value})
	}
	return nil
}

func orZero[T any](p *T) *T {
	if p == nil {
		return new(T)
	}
	return p
}

func (m *model) link(d *def) (err error) {
	d.notes = m.notes(d.desc.Documentation.Value, d.desc.Decorators)
	switch d.kind {
	case descriptor.DefinitionKindStruct:
		return m.linkFields(d, orZero(d.desc.StructDef).Fields)
	case descriptor.DefinitionKindMessage:
		return m.linkFields(d, orZero(d.desc.MessageDef).Fields)
	case descriptor.DefinitionKindUnion:
		return m.linkBranches(d, orZero(d.desc.UnionDef).Branches)
	case descriptor.DefinitionKindService:
		return m.linkMethods(d, orZero(d.desc.ServiceDef).Methods)
	case descriptor.DefinitionKindConst:
		d.base, err = m.typ(d.file, orZero(d.desc.ConstDef).Type)
	}
	return err
}

func (m *model) linkFields(d *def, descs []descriptor.FieldDescriptor) error {
	var taken [256]bool
	for _, desc := range descs {
		t, err := m.typ(d.file, desc.Type)
		if err != nil {
			return fmt.Errorf("field %s: %w", desc.Name.Value, err)
		}
		f := &field{notes: m.notes(desc.Documentation.Value, desc.Decorators), name: desc.Name.Value, typ: t}
		if tag := desc.Index.Value; d.isMessage() {
			if tag < 1 || tag > 255 || taken[tag] {
				return fmt.Errorf("field %s: tag %d is repeated or not from 1 to 255", f.name, tag)
			}
			f.tag, taken[tag] = int(tag), true
		}
		d.fields = append(d.fields, f)
	}
	slices.SortStableFunc(d.fields, func(a, b *field) int { return a.tag - b.tag })
	return nil
}

func (m *model) linkBranches(d *def, descs []descriptor.UnionBranchDescriptor) error {
	var taken [256]bool
	for _, desc := range descs {
		target, err := m.record(d.file, cmp.Or(desc.InlineFQN.Value, desc.TypeRefFQN.Value))
		if err != nil {
			return err
		}
		b := &branch{
			notes: m.notes(desc.Documentation.Value, desc.Decorators), name: cmp.Or(desc.Name.Value, target.desc.Name.Value),
			number: int(desc.Discriminator.Value), def: target, inline: desc.InlineFQN.Value != "" && target.parent == d,
		}
		if taken[b.number] {
			return fmt.Errorf("discriminator %d is repeated", b.number)
		}
		taken[b.number] = true
		if b.inline {
			target.branchOf = b
		}
		d.branches = append(d.branches, b)
	}
	slices.SortFunc(d.branches, func(a, b *branch) int { return a.number - b.number })
	return nil
}

func (m *model) linkMethods(d *def, descs []descriptor.MethodDescriptor) error {
	for _, desc := range descs {
		request, err1 := m.record(d.file, orZero(desc.RequestType).DefinedFQN.Value)
		response, err2 := m.record(d.file, orZero(desc.ResponseType).DefinedFQN.Value)
		if err := cmp.Or(err1, err2); err != nil {
			return fmt.Errorf("method %s: %w", desc.Name.Value, err)
		}
		if _, ok := callShapes[desc.MethodType.Value]; !ok {
			return fmt.Errorf("method %s: unknown method type %d", desc.Name.Value, desc.MethodType.Value)
		}
		d.methods = append(d.methods, &method{
			notes: m.notes(desc.Documentation.Value, desc.Decorators), name: desc.Name.Value,
			id: desc.ID.Value, kind: desc.MethodType.Value, request: request, response: response,
		})
	}
	return nil
}

func (m *model) typ(f *file, desc *descriptor.TypeDescriptor) (t *typ, err error) {
	desc = orZero(desc)
	t = &typ{kind: desc.Kind.Value, scalar: scalars[desc.Kind.Value]}
	switch t.kind {
	case descriptor.TypeKindArray:
		t.elem, err = m.typ(f, desc.ArrayElement)
	case descriptor.TypeKindFixedArray:
		if n := desc.FixedArraySize.Value; n < 1 || n > 65535 {
			return nil, fmt.Errorf("a fixed array's size is 1 to 65535, not %d", n)
		}
		t.length = int(desc.FixedArraySize.Value)
		t.elem, err = m.typ(f, desc.FixedArrayElement)
	case descriptor.TypeKindMap:
		if t.key, err = m.typ(f, desc.MapKey); err != nil {
			return nil, err
		}
		if t.key.scalar == nil && !t.key.isString() {
			return nil, errors.New("a map's key must be a bool, an integer, a string or a uuid")
		}
		t.elem, err = m.typ(f, desc.MapValue)
	case descriptor.TypeKindDefined:
		if t.def, err = m.resolve(f, desc.DefinedFQN.Value); err != nil {
			return nil, err
		}
		if t.def.isEnum() {
			t.scalar = t.def.base.scalar
		} else if !t.def.isRecord() {
			err = fmt.Errorf("%s is not a type", t.def.fqn)
		}
	default:
		if t.scalar == nil && !t.isString() {
			err = fmt.Errorf("unknown type kind %d", t.kind)
		}
	}
	return t, err
}
