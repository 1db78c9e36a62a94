package syntax

import "github.com/tensorbop/tensorbop/wire/descriptor"

// File is a parsed schema. After syntax errors it holds what could be read.
type File struct {
	Source  *Source
	Tokens  []Token
	Package string
	Imports []*Literal
	Defs    []*Def
}

// Name is a name, perhaps with dots, as written.
type Name struct {
	Span
	Text string
}

// Decl is what definitions and their members have in common.
type Decl struct {
	Name        Name
	Doc         string
	Decorators  []*Usage
	First, Last int // indices into File.Tokens
}

// Def is a definition of any kind.
type Def struct {
	Decl
	Kind       descriptor.DefinitionKind
	Visibility descriptor.Visibility
	Mutable    bool
	Broken     bool // a syntax error dropped part of its body
	Members    []*Member
	Nested     []*Def
	Type       *Type    // an enum's base or a constant's type
	Value      *Literal // a constant's
	With       []Name   // a service's
	Decorator  *Decorator
}

// Member is a field, an enum's member, a branch or a method.
type Member struct {
	Decl
	Tag      *Literal // a message field's tag or a branch's discriminator
	Type     *Type    // a field's type, the type that a branch refers to, or a method's request
	Inline   *Def     // the type that a branch defines, which is also in the union's Nested
	Response *Type
	Streams  [2]bool // a method's request and response
	Expr     []Token // an enum member's value, in postfix order
	ExprSpan Span
}

// Type is a named type if Elem is nil, a map if Key is set, a fixed array if Size is, and otherwise a list.
type Type struct {
	Span
	Name      Name
	Key, Elem *Type
	Size      *Literal
}

// Literal is a Number, a String, Bytes or a Word (true, inf). Text has its sign, and no quotes or escapes.
type Literal struct {
	Span
	Kind TokenKind
	Text string
}

// Usage is a decorator applied to something.
type Usage struct {
	Span
	Name Name
	Args []Arg
}

// Arg is a decorator's argument. A positional one has an empty name.
type Arg struct {
	Name  Name
	Value *Literal
}

// Decorator is the body of a decorator's definition.
type Decorator struct {
	Targets          []Name
	Multiple         bool
	Params           []*Param
	Validate, Export *Literal
}

// Param is a decorator's parameter.
type Param struct {
	Name     Name
	Doc      string
	Required bool
	Type     *Type
	Default  *Literal
	Allowed  []*Literal
}
