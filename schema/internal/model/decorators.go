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

// Deprecated reports whether the built-in @deprecated is among the usages. Its short name counts unless a schema defines it.
func (x Index) Deprecated(usages []descriptor.DecoratorUsage) bool {
	short := func(u descriptor.DecoratorUsage) bool { return u.FQN.Value == shortDeprecated }
	return Decorated(usages, shortDeprecated) || x[shortDeprecated] == nil && slices.ContainsFunc(usages, short)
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
