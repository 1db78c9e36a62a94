package model

import (
	"cmp"
	"iter"
	"slices"
	"strings"

	"github.com/tensorbop/tensorbop/wire/descriptor"
)

// The lists that a Location's path goes through.
const (
	PathFields      = 1 // branches and methods too
	PathMembers     = 2
	PathDefinitions = 5
	PathNested      = 7
)

// Definitions yields every definition of the schemas, each before those nested in it.
func Definitions(schemas []descriptor.SchemaDescriptor) iter.Seq[*descriptor.DefinitionDescriptor] {
	return func(yield func(*descriptor.DefinitionDescriptor) bool) {
		for i := range schemas {
			if !walk(schemas[i].Definitions, yield) {
				return
			}
		}
	}
}

func walk(defs []descriptor.DefinitionDescriptor, yield func(*descriptor.DefinitionDescriptor) bool) bool {
	for i := range defs {
		if !yield(&defs[i]) || !walk(defs[i].Nested, yield) {
			return false
		}
	}
	return true
}

// Index holds definitions by their full names.
type Index map[string]*descriptor.DefinitionDescriptor

// NewIndex indexes every definition of the schemas.
func NewIndex(schemas []descriptor.SchemaDescriptor) Index {
	index := Index{}
	for d := range Definitions(schemas) {
		index[d.FQN.Value] = d
	}
	return index
}

// Decorated reports whether a built-in decorator is among the usages, by its full name.
func Decorated(usages []descriptor.DecoratorUsage, name string) bool {
	return slices.ContainsFunc(usages, func(u descriptor.DecoratorUsage) bool { return u.FQN.Value == "bebop."+name })
}

// Deprecated reports whether the built-in @deprecated is among the usages. The reference compiler
// records a decorator's name as it was typed, so the short name counts unless a schema defines it.
func (x Index) Deprecated(usages []descriptor.DecoratorUsage) bool {
	const name = "deprecated"
	short := func(u descriptor.DecoratorUsage) bool { return u.FQN.Value == name }
	return Decorated(usages, name) || x[name] == nil && slices.ContainsFunc(usages, short)
}

// Branch returns the name of a union's branch and the full name of its type.
func Branch(b *descriptor.UnionBranchDescriptor) (name, fqn string) {
	fqn = cmp.Or(b.InlineFQN.Value, b.TypeRefFQN.Value)
	return cmp.Or(b.Name.Value, fqn[strings.LastIndexByte(fqn, '.')+1:]), fqn
}
