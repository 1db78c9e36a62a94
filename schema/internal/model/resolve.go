package model

import (
	"cmp"
	"errors"
	"fmt"
	"math"
	"path"
	"slices"
	"strings"

	"github.com/tensorbop/tensorbop/schema/internal/syntax"
	"github.com/tensorbop/tensorbop/wire/descriptor"
)

// maxTypeDepth bounds the nesting of arrays and maps in one type.
const maxTypeDepth = 4096

// Model is a set of schemas, which may come in any order.
type Model struct {
	Files []*File
	Defs  map[string][]*Def // by full name, which unrelated files may share

	queue []*Def  // the definitions to resolve
	types []*Type // the types to measure
}

// New declares the definitions of some schemas. Only their names, kinds and
// places are known until they are resolved. Names are copied, since a descriptor
// may be a view of a buffer.
func New(schemas []descriptor.SchemaDescriptor) *Model {
	m := &Model{Defs: map[string][]*Def{}}
	for i := range schemas {
		f := &File{Desc: &schemas[i], Path: CleanPath(schemas[i].Path.Value), Uses: map[*File]bool{}}
		m.Files = append(m.Files, f)
		m.declare(f, nil, f.Desc.Definitions)
	}
	return m
}

// CleanPath returns a schema's path in the form of [File.Path].
func CleanPath(p string) string { return path.Clean(strings.ReplaceAll(p, `\`, "/")) }

// HasPathSuffix reports whether the last parts of a path are suffix.
func HasPathSuffix(p, suffix string) bool { return p == suffix || strings.HasSuffix(p, "/"+suffix) }

func (m *Model) declare(f *File, parent *Def, descs []descriptor.DefinitionDescriptor) {
	for i := range descs {
		desc := &descs[i]
		d := &Def{Desc: desc, Kind: desc.Kind.Value, Name: strings.Clone(desc.Name.Value), FQN: strings.Clone(desc.FQN.Value), File: f, Parent: parent}
		switch {
		case desc.StructDef != nil:
			d.Kind = descriptor.DefinitionKindStruct
		case desc.MessageDef != nil:
			d.Kind = descriptor.DefinitionKindMessage
		case desc.UnionDef != nil:
			d.Kind = descriptor.DefinitionKindUnion
		case desc.EnumDef != nil:
			d.Kind = descriptor.DefinitionKindEnum
		}
		if d.IsRecord() {
			d.Type = &Type{Kind: descriptor.TypeKindDefined, Def: d}
		} else if d.IsEnum() {
			d.Type = &Type{Kind: orZero(desc.EnumDef).BaseType.Value, Def: d}
		}
		f.Defs, m.Defs[d.FQN] = append(f.Defs, d), append(m.Defs[d.FQN], d)
		m.declare(f, d, desc.Nested)
	}
}

func orZero[T any](p *T) *T {
	if p == nil {
		return new(T)
	}
	return p
}

// ResolveAll resolves every definition, and checks that its name can go into code as it is.
func (m *Model) ResolveAll() error {
	var all []*Def
	for _, f := range m.Files {
		for _, d := range f.Defs {
			if err := checkNames(append(strings.Split(d.FQN, "."), d.Name)...); err != nil {
				return d.Fault(err)
			}
			all = append(all, d)
		}
	}
	return m.Resolve(all...)
}

// Resolve fills in some definitions and all that they use. After an error the model is of no use.
func (m *Model) Resolve(defs ...*Def) error {
	for _, d := range defs {
		m.enqueue(d)
	}
	for i := 0; i < len(m.queue); i++ {
		if err := m.resolve(m.queue[i]); err != nil {
			return m.queue[i].Fault(err)
		}
	}
	for _, d := range m.queue {
		if d.IsRecord() || d.IsEnum() {
			if err := d.Type.measure(); err != nil {
				return d.Fault(err)
			}
		}
	}
	for _, t := range m.types {
		_ = t.measure() // only a struct can fail, and all are measured
	}
	m.queue, m.types = nil, nil
	return nil
}

// Fault adds the definition's place to an error.
func (d *Def) Fault(err error) error { return fmt.Errorf("%s: %s: %w", d.File.Path, d.FQN, err) }

func checkNames(names ...string) error {
	for _, name := range names {
		if !syntax.IsName(name) {
			return fmt.Errorf("%.64q is not a name, which holds only ASCII letters, digits and _", name)
		}
	}
	return nil
}

func (m *Model) enqueue(d *Def) {
	if !d.queued {
		d.queued, m.queue = true, append(m.queue, d)
	}
}

func (m *Model) resolve(d *Def) (err error) {
	d.Notes = m.notes(d.Desc.Documentation.Value, d.Desc.Decorators)
	switch d.Kind {
	case descriptor.DefinitionKindStruct:
		err = m.addFields(d, orZero(d.Desc.StructDef).Fields)
	case descriptor.DefinitionKindMessage:
		err = m.addFields(d, orZero(d.Desc.MessageDef).Fields)
	case descriptor.DefinitionKindUnion:
		err = m.addBranches(d, orZero(d.Desc.UnionDef).Branches)
	case descriptor.DefinitionKindEnum:
		err = m.addEnumMembers(d)
	case descriptor.DefinitionKindService:
		err = m.addMethods(d, orZero(d.Desc.ServiceDef).Methods)
	case descriptor.DefinitionKindConst:
		d.Type, err = m.typeOf(d.File, orZero(d.Desc.ConstDef).Type, 0)
	}
	if d.IsRecord() {
		slices.SortFunc(d.Members, func(a, b *Member) int { return cmp.Compare(a.Number, b.Number) })
	}
	return err
}

func (d *Def) add(m *Member) error {
	if d.byName == nil {
		d.byName, d.byNumber = map[string]*Member{}, map[uint64]*Member{}
	}
	m.Name, m.Place = strings.Clone(m.Name), d.FQN+"."+m.Name
	first := d.byNumber[m.Number]
	if d.byName[m.Name] != nil || first != nil && !d.IsEnum() {
		return fmt.Errorf("the name %.64q or its number %d is repeated", m.Name, m.Number)
	}
	d.Members, d.byName[m.Name], d.byNumber[m.Number] = append(d.Members, m), m, cmp.Or(first, m)
	return checkNames(m.Name)
}

func (m *Model) addFields(d *Def, descs []descriptor.FieldDescriptor) (err error) {
	for i, desc := range descs {
		f := &Member{Notes: m.notes(desc.Documentation.Value, desc.Decorators), Name: desc.Name.Value, Number: uint64(i)}
		if f.Type, err = m.typeOf(d.File, desc.Type, 0); err != nil {
			return fmt.Errorf("field %s: %w", f.Name, err)
		}
		if d.IsMessage() {
			if f.Number = uint64(desc.Index.Value); f.Number < 1 || f.Number > math.MaxUint8 {
				return fmt.Errorf("field %s: tag %d is not from 1 to 255", f.Name, f.Number)
			}
		}
		if err := d.add(f); err != nil {
			return err
		}
	}
	return nil
}

func (m *Model) addBranches(d *Def, descs []descriptor.UnionBranchDescriptor) error {
	for _, desc := range descs {
		name, fqn := Branch(&desc)
		target, err := m.record(d.File, fqn)
		if err == nil {
			err = d.add(&Member{
				Notes: m.notes(desc.Documentation.Value, desc.Decorators), Name: name, Number: uint64(desc.Discriminator.Value),
				Type: target.Type, Inline: desc.InlineFQN.Value != "" && target.Parent == d,
			})
		}
		if err != nil {
			return err
		}
	}
	return nil
}

func (m *Model) addEnumMembers(d *Def) error {
	if !IsInteger(d.Type.Kind) || !d.Type.IsNumber() {
		return errors.New("an enum's base must be an integer of 8 to 64 bits")
	}
	d.Flags = d.Desc.EnumDef.IsFlags.Value
	for _, desc := range d.Desc.EnumDef.Members {
		if err := d.add(&Member{Notes: m.notes(desc.Documentation.Value, desc.Decorators), Name: desc.Name.Value, Number: desc.Value.Value}); err != nil {
			return err
		}
	}
	return nil
}

func (m *Model) addMethods(d *Def, descs []descriptor.MethodDescriptor) error {
	for _, desc := range descs {
		request, err1 := m.record(d.File, orZero(desc.RequestType).DefinedFQN.Value)
		response, err2 := m.record(d.File, orZero(desc.ResponseType).DefinedFQN.Value)
		err := cmp.Or(checkNames(desc.Name.Value), err1, err2)
		if kind := desc.MethodType.Value; err == nil && (kind < descriptor.MethodTypeUnary || kind > descriptor.MethodTypeDuplexStream) {
			err = fmt.Errorf("unknown method type %d", kind)
		}
		if err != nil {
			return fmt.Errorf("method %s: %w", desc.Name.Value, err)
		}
		d.Methods = append(d.Methods, &Method{
			m.notes(desc.Documentation.Value, desc.Decorators), strings.Clone(desc.Name.Value), desc.ID.Value, desc.MethodType.Value, request, response,
		})
	}
	return nil
}

// lookup finds a definition as seen from f: its own, or else an import's.
func (m *Model) lookup(f *File, fqn string) (*Def, error) {
	found := m.Defs[fqn]
	if len(found) == 0 {
		return nil, fmt.Errorf("a type is used but not described: the set of schemas does not define %q", fqn)
	}
	d := found[0]
	for _, other := range found {
		if other.File == f {
			d = other
			break
		}
		if len(found) > 1 && slices.ContainsFunc(f.Desc.Imports, func(p string) bool { return HasPathSuffix(other.File.Path, CleanPath(p)) }) {
			d = other
		}
	}
	if d.File != f {
		f.Uses[d.File] = true
	}
	m.enqueue(d)
	return d, nil
}

func (m *Model) record(f *File, fqn string) (*Def, error) {
	d, err := m.lookup(f, fqn)
	if err == nil && !d.IsRecord() {
		err = fmt.Errorf("%s is not a struct, message or union", fqn)
	}
	return d, err
}

func (m *Model) typeOf(f *File, desc *descriptor.TypeDescriptor, depth int) (t *Type, err error) {
	if desc == nil || depth > maxTypeDepth {
		return nil, errors.New("it has no type")
	}
	t = &Type{Kind: desc.Kind.Value}
	switch t.Kind {
	case descriptor.TypeKindDefined:
		d, err := m.lookup(f, desc.DefinedFQN.Value)
		if err != nil || !d.IsRecord() && !d.IsEnum() {
			return nil, cmp.Or(err, fmt.Errorf("%s is not a type", desc.DefinedFQN.Value))
		}
		return d.Type, nil
	case descriptor.TypeKindArray:
		t.Elem, err = m.typeOf(f, desc.ArrayElement, depth+1)
	case descriptor.TypeKindFixedArray:
		if n := desc.FixedArraySize.Value; n < 1 || n > math.MaxUint16 {
			return nil, fmt.Errorf("a fixed array's size is 1 to 65535, not %d", n)
		}
		t.Length = int(desc.FixedArraySize.Value)
		t.Elem, err = m.typeOf(f, desc.FixedArrayElement, depth+1)
	case descriptor.TypeKindMap:
		if !IsMapKey(orZero(desc.MapKey).Kind.Value) {
			return nil, errors.New("a map's key must be a bool, an integer, a string or a uuid")
		}
		t.Key, _ = m.typeOf(f, desc.MapKey, depth) // a key's kind cannot fail
		t.Elem, err = m.typeOf(f, desc.MapValue, depth+1)
	default:
		if ScalarName(t.Kind) == "" {
			err = fmt.Errorf("unknown type kind %d", t.Kind)
		}
	}
	m.types = append(m.types, t)
	return t, err
}
