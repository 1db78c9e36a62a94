package model

import (
	"cmp"
	"iter"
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

// Branch returns the name of a union's branch and the full name of its type.
func Branch(b *descriptor.UnionBranchDescriptor) (name, fqn string) {
	fqn = cmp.Or(b.InlineFQN.Value, b.TypeRefFQN.Value)
	return cmp.Or(b.Name.Value, fqn[strings.LastIndexByte(fqn, '.')+1:]), fqn
}
