// Package dynamic decodes and encodes records by descriptor, as Go values and as JSON.
package dynamic

import (
	"cmp"
	"fmt"
	"maps"
	"math"
	"slices"
	"strings"

	"github.com/tensorbop/tensorbop/schema/internal/model"
	"github.com/tensorbop/tensorbop/schema/internal/syntax"
	"github.com/tensorbop/tensorbop/wire"
	"github.com/tensorbop/tensorbop/wire/descriptor"
)

// MaxNesting bounds how deeply values of any kind nest. It keeps the stack small, and JSON within what encoding/json reads.
const MaxNesting = 4096

// Record is the value of a struct or a message: the fields that are present, in wire order.
type Record = wire.Map[string, any]

// Union is the value of a union. Package schema converts it to and from its own type.
type Union struct {
	Discriminator byte
	Name          string // empty for a branch that the schema lacks
	Value         any    // a Record, or the bytes of an unknown branch
}

// Type is a descriptor with its references resolved. It does not change once built.
type Type struct {
	name      string
	kind      descriptor.TypeKind       // an enum's base, or DEFINED for a record
	def       descriptor.DefinitionKind // UNKNOWN unless it has a definition
	key, elem *Type
	length    int      // a fixed array's
	members   []member // fields and branches, in wire order
	byName    map[string]int
	byNumber  map[uint64]int // by tag, discriminator or enum value
	flags     bool

	least     uint64 // the fewest bytes that it takes
	measured  bool
	measuring bool
}

// member is a field, a branch or an enum's member.
type member struct {
	name       string
	place      string // "Type.name", for errors
	number     uint64
	typ        *Type
	deprecated bool
}

// Name returns the type's full name.
func (t *Type) Name() string { return t.name }

// linker builds Types. It trusts nothing in the descriptors, which may have come over a network.
type linker struct {
	index   model.Index
	defined map[string]*Type
	pending []*Type
	all     []*Type
	err     error
}

// New builds the record type with a full name, a type URL, or an end of its name that no other has.
func New(schemas []descriptor.SchemaDescriptor, name string) (*Type, error) {
	l := &linker{index: model.NewIndex(schemas), defined: map[string]*Type{}}
	fqn, err := find(l.index, name[strings.LastIndexByte(name, '/')+1:])
	if err != nil {
		return nil, err
	}
	root := l.named(fqn)
	for i := 0; i < len(l.pending); i++ {
		l.define(l.pending[i])
	}
	for _, t := range l.all {
		if l.err == nil {
			l.measure(t)
		}
	}
	return root, l.err
}

func isRecord(d *descriptor.DefinitionDescriptor) bool {
	return d != nil && (d.StructDef != nil || d.MessageDef != nil || d.UnionDef != nil)
}

func find(index model.Index, name string) (string, error) {
	if d := index[name]; isRecord(d) {
		return name, nil
	} else if d != nil {
		return "", fmt.Errorf("%s is %s, not a struct, a message or a union", name, model.KindPhrase(d.Kind.Value))
	}
	var matches, spellings []string
	other := "" // a definition of that name that is no record
	for _, fqn := range slices.Sorted(maps.Keys(index)) {
		if isRecord(index[fqn]) {
			if spellings = append(spellings, fqn, index[fqn].Name.Value); strings.HasSuffix(fqn, "."+name) {
				matches = append(matches, fqn)
			}
		} else if strings.HasSuffix(fqn, "."+name) {
			other = fqn
		}
	}
	switch len(matches) {
	case 0:
		if other != "" {
			return find(index, other)
		}
		return "", fmt.Errorf("there is no type %q%s", name, suggestion(name, spellings))
	case 1:
		return matches[0], nil
	}
	return "", fmt.Errorf("the type %q is ambiguous: write %s or %s", name, matches[0], matches[1])
}

func suggestion(name string, candidates []string) string {
	if best := syntax.Nearest(name, slices.Values(candidates)); best != "" {
		return fmt.Sprintf("; did you mean %q?", best)
	}
	return ""
}

func (l *linker) failf(format string, args ...any) {
	if l.err == nil {
		l.err = fmt.Errorf("bad descriptor: "+format, args...)
	}
}

func (l *linker) named(fqn string) *Type {
	t := l.defined[fqn]
	if t == nil {
		t = &Type{name: strings.Clone(fqn), kind: descriptor.TypeKindDefined, byName: map[string]int{}, byNumber: map[uint64]int{}}
		l.defined[fqn], l.pending, l.all = t, append(l.pending, t), append(l.all, t)
	}
	return t
}

func (l *linker) link(d *descriptor.TypeDescriptor, place string, depth int) *Type {
	if d == nil || depth > MaxNesting {
		l.failf("%s has no type", place)
		return nil
	}
	t := &Type{kind: d.Kind.Value, name: model.ScalarName(d.Kind.Value)}
	switch t.kind {
	case descriptor.TypeKindDefined:
		return l.named(d.DefinedFQN.Value)
	case descriptor.TypeKindArray:
		t.elem = l.link(d.ArrayElement, place, depth+1)
	case descriptor.TypeKindFixedArray:
		t.elem, t.length = l.link(d.FixedArrayElement, place, depth+1), int(d.FixedArraySize.Value)
		if t.length < 1 || t.length > math.MaxUint16 {
			l.failf("%s has a fixed size of %d", place, d.FixedArraySize.Value)
		}
	case descriptor.TypeKindMap:
		t.key, t.elem = l.link(d.MapKey, place, depth+1), l.link(d.MapValue, place, depth+1)
		if d.MapKey != nil && !model.IsMapKey(d.MapKey.Kind.Value) {
			l.failf("%s has a key that a map cannot have", place)
		}
	default:
		if t.name == "" {
			l.failf("%s has the unknown type kind %d", place, t.kind)
		}
	}
	l.all = append(l.all, t)
	return t
}

func (l *linker) define(t *Type) {
	switch d := l.index[t.name]; {
	case d == nil:
		l.failf("the type %s is used but not described", t.name)
	case d.StructDef != nil:
		t.def = descriptor.DefinitionKindStruct
		l.addFields(t, d.StructDef.Fields)
	case d.MessageDef != nil:
		t.def = descriptor.DefinitionKindMessage
		l.addFields(t, slices.SortedFunc(slices.Values(d.MessageDef.Fields), func(a, b descriptor.FieldDescriptor) int {
			return cmp.Compare(a.Index.Value, b.Index.Value)
		}))
	case d.UnionDef != nil:
		t.def = descriptor.DefinitionKindUnion
		for i := range d.UnionDef.Branches {
			name, fqn := model.Branch(&d.UnionDef.Branches[i])
			l.add(t, member{name: name, number: uint64(d.UnionDef.Branches[i].Discriminator.Value), typ: l.named(fqn)})
		}
	case d.EnumDef != nil && model.IsInteger(d.EnumDef.BaseType.Value) && model.Size(d.EnumDef.BaseType.Value) <= 8:
		t.def, t.kind, t.flags = descriptor.DefinitionKindEnum, d.EnumDef.BaseType.Value, d.EnumDef.IsFlags.Value
		for _, m := range d.EnumDef.Members {
			l.add(t, member{name: m.Name.Value, number: m.Value.Value})
		}
	default:
		l.failf("%s is not a type", t.name)
	}
}

func (l *linker) addFields(t *Type, fields []descriptor.FieldDescriptor) {
	for i, f := range fields {
		m := member{name: f.Name.Value, number: uint64(i), typ: l.link(f.Type, t.name+"."+f.Name.Value, 0)}
		if t.def == descriptor.DefinitionKindMessage {
			m.number, m.deprecated = uint64(f.Index.Value), l.index.Deprecated(f.Decorators)
			if m.number < 1 || m.number > math.MaxUint8 {
				l.failf("%s.%s has the tag %d", t.name, m.name, m.number)
			}
		}
		l.add(t, m)
	}
}

func (l *linker) add(t *Type, m member) {
	m.name, m.place = strings.Clone(m.name), t.name+"."+m.name // the descriptor may be a view of a buffer
	_, sameName := t.byName[m.name]
	_, sameNumber := t.byNumber[m.number]
	if sameName || sameNumber && t.def != descriptor.DefinitionKindEnum || !syntax.IsName(m.name) {
		l.failf("%q has a bad or repeated name or number", m.place)
	}
	if t.byName[m.name] = len(t.members); !sameNumber {
		t.byNumber[m.number] = len(t.members)
	}
	t.members = append(t.members, m)
}

// measure finds the fewest bytes of a type, up to a size that no record can hold.
func (l *linker) measure(t *Type) uint64 {
	if t.measured {
		return t.least
	}
	if t.measuring {
		l.failf("the struct %s holds itself", t.name)
		return 0
	}
	t.measuring = true
	switch {
	case t.def == descriptor.DefinitionKindStruct:
		for _, m := range t.members {
			t.least += l.measure(m.typ)
		}
	case t.kind == descriptor.TypeKindFixedArray:
		t.least = uint64(t.length) * l.measure(t.elem)
	case t.kind == descriptor.TypeKindArray || t.kind == descriptor.TypeKindMap:
		t.least = 4
	case t.kind == descriptor.TypeKindString || t.kind == descriptor.TypeKindDefined:
		t.least = 5
	default:
		t.least = uint64(model.Size(t.kind))
	}
	t.least, t.measured = min(t.least, wire.MaxRecordSize), true
	return t.least
}

func (t *Type) memberNames() []string { return slices.Collect(maps.Keys(t.byName)) }

func (t *Type) isBytes() bool {
	return t.key == nil && t.elem != nil && t.elem.kind == descriptor.TypeKindByte && t.elem.def == descriptor.DefinitionKindUnknown
}
