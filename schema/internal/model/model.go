// Package model describes schemas in a form that is resolved and free of any
// target language: every reference is a pointer, members are in wire order, and
// each type knows its layout on the wire. The dynamic codec and the generators
// walk it, and the compiler takes its sizes from it.
//
// [New] declares the definitions of some descriptors, which may be untrusted, and
// [Model.Resolve] or [Model.ResolveAll] fills them in. After that nothing changes.
// The package also holds the facts about built-in types, literals and descriptors
// that its users share with the compatibility check.
package model

import "github.com/tensorbop/tensorbop/wire/descriptor"

// File is one schema.
type File struct {
	Desc *descriptor.SchemaDescriptor
	Path string         // clean, with forward slashes
	Defs []*Def         // nested ones too, each after its parent
	Uses map[*File]bool // the other files whose types it names
}

// Def is a definition.
type Def struct {
	Notes
	Desc      *descriptor.DefinitionDescriptor
	Kind      descriptor.DefinitionKind
	Name, FQN string
	File      *File
	Parent    *Def

	// Type is the type that a record or an enum defines, or the type of a constant.
	Type *Type
	// Members are a struct's fields in wire order, a message's by tag, a union's
	// branches by discriminator, or an enum's members as declared.
	Members []*Member
	Runs    []Run // of a struct
	Methods []*Method
	Flags   bool // an enum whose members combine

	byName   map[string]*Member
	byNumber map[uint64]*Member
	queued   bool // for resolving
}

// Notes is what a schema says about an element for people.
type Notes struct {
	Doc        string
	Deprecated bool // a message's field that is so is read and dropped, and never written
	Reason     string
}

// Member is a field, a branch or an enum's member.
type Member struct {
	Notes
	Name   string
	Place  string // "Definition.name", with the full name, for errors
	Number uint64 // a tag, a discriminator, an enum's value (sign-extended), or a struct field's position
	Type   *Type  // nil in an enum
	Offset uint64 // of a struct's field, within its Run
	Inline bool   // a branch that defines its type
}

// Method is a service's method.
type Method struct {
	Notes
	Name              string
	ID                uint32
	Kind              descriptor.MethodType
	Request, Response *Def
}

// Type is the type of a value.
type Type struct {
	Layout
	Kind      descriptor.TypeKind // DEFINED for a record, and the base for an enum
	Key, Elem *Type               // Elem is also a map's value
	Length    int                 // of a fixed array
	Def       *Def                // of a record or an enum

	measuring, measured bool
}

// Member returns the member with a name, or nil.
func (d *Def) Member(name string) *Member { return d.byName[name] }

// Numbered returns the first member with a number, or nil.
func (d *Def) Numbered(number uint64) *Member { return d.byNumber[number] }

// Label returns the definition's full name less its package.
func (d *Def) Label() string {
	if d.Parent != nil {
		return d.Parent.Label() + "." + d.Name
	}
	return d.Name
}

// IsStruct reports whether d is a struct. Like the tests below, it is false for nil.
func (d *Def) IsStruct() bool { return d != nil && d.Kind == descriptor.DefinitionKindStruct }

// IsMessage reports whether d is a message.
func (d *Def) IsMessage() bool { return d != nil && d.Kind == descriptor.DefinitionKindMessage }

// IsUnion reports whether d is a union.
func (d *Def) IsUnion() bool { return d != nil && d.Kind == descriptor.DefinitionKindUnion }

// IsEnum reports whether d is an enum.
func (d *Def) IsEnum() bool { return d != nil && d.Kind == descriptor.DefinitionKindEnum }

// IsRecord reports whether d is a struct, a message or a union.
func (d *Def) IsRecord() bool { return d.IsStruct() || d.IsMessage() || d.IsUnion() }

// IsBool reports whether t is bool.
func (t *Type) IsBool() bool { return t.Kind == descriptor.TypeKindBool }

// IsString reports whether t is string.
func (t *Type) IsString() bool { return t.Kind == descriptor.TypeKindString }

// IsArray reports whether t is an array with a count.
func (t *Type) IsArray() bool { return t.Kind == descriptor.TypeKindArray }

// IsFixedArray reports whether t is an array of fixed length.
func (t *Type) IsFixedArray() bool { return t.Kind == descriptor.TypeKindFixedArray }

// IsMap reports whether t is a map.
func (t *Type) IsMap() bool { return t.Kind == descriptor.TypeKindMap }

// IsRecord reports whether t is a struct, a message or a union.
func (t *Type) IsRecord() bool { return t.Kind == descriptor.TypeKindDefined }

// IsNumber reports whether t is a float, an enum or an integer of at most 64 bits.
func (t *Type) IsNumber() bool { return IsFloat(t.Kind) || IsInteger(t.Kind) && Size(t.Kind) <= 8 }

// IsBytes reports whether t is byte[] or byte[N].
func (t *Type) IsBytes() bool {
	return t.Elem != nil && !t.IsMap() && t.Elem.Kind == descriptor.TypeKindByte && t.Elem.Def == nil
}
