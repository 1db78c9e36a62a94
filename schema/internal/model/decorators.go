package model

import (
	"slices"

	"github.com/tensorbop/tensorbop/wire/descriptor"
)

// shortDeprecated is the built-in @deprecated as the reference compiler records it: as it was typed.
const shortDeprecated = "deprecated"

// Decorated reports whether a built-in decorator is among the usages, by its full name.
func Decorated(usages []descriptor.DecoratorUsage, name string) bool {
	return slices.ContainsFunc(usages, func(u descriptor.DecoratorUsage) bool { return u.FQN.Value == "bebop."+name })
}

// notes reads an element's documentation and its @deprecated, whose short name counts unless a schema defines it.
func (m *Model) notes(doc string, usages []descriptor.DecoratorUsage) Notes {
	n := Notes{Doc: doc}
	for _, u := range usages {
		if fqn := u.FQN.Value; fqn == "bebop."+shortDeprecated || fqn == shortDeprecated && m.Defs[fqn] == nil {
			if n.Deprecated = true; len(u.Args) > 0 {
				n.Reason = u.Args[0].Value.StringValue.Value
			}
		}
	}
	return n
}

// AddShortDeprecations repeats each use of the built-in @deprecated on a message's field under its short name,
// unless a schema defines that. The reference's generators know no other, and their code would write the field.
func AddShortDeprecations(schemas []descriptor.SchemaDescriptor) {
	if NewIndex(schemas)[shortDeprecated] != nil {
		return
	}
	for d := range Definitions(schemas) {
		if d.MessageDef == nil {
			continue
		}
		for i := range d.MessageDef.Fields {
			f := &d.MessageDef.Fields[i]
			for _, u := range f.Decorators {
				if u.FQN.Value == "bebop."+shortDeprecated {
					u.FQN.Value = shortDeprecated
					f.Decorators = append(f.Decorators, u)
				}
			}
		}
	}
}
