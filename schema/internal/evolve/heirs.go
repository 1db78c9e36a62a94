package evolve

import (
	"cmp"
	"path"

	"github.com/tensorbop/tensorbop/wire/descriptor"
)

// A package's name is in no record and in no method's id, so a definition may move to another package.

// sought is what a moved definition is known by: its name, and its file's if the name alone is ambiguous.
type sought struct{ name, file string }

// findHeirs pairs each top-level definition whose full name is gone with the one new definition of its short name.
func (c *comparison) findHeirs(before, after []descriptor.SchemaDescriptor) {
	arrivals := map[sought][]*definition{}
	for _, s := range after {
		for i := range s.Definitions {
			if d := &s.Definitions[i]; c.before[d.FQN.Value] == nil {
				for _, key := range spellings(s, d) {
					arrivals[key] = append(arrivals[key], d)
				}
			}
		}
	}
	for _, s := range before {
		for i := range s.Definitions {
			d := &s.Definitions[i]
			for _, key := range spellings(s, d) {
				if found := arrivals[key]; len(found) == 1 && c.heir(d.FQN.Value) == nil {
					c.inherit(d, found[0])
				}
			}
		}
	}
}

func spellings(s descriptor.SchemaDescriptor, d *definition) [2]sought {
	return [2]sought{{d.Name.Value, path.Base(s.Path.Value)}, {name: d.Name.Value}}
}

func (c *comparison) inherit(before, after *definition) {
	c.heirs[before.FQN.Value] = after
	for i := range before.Nested {
		if nested := c.after[after.FQN.Value+"."+before.Nested[i].Name.Value]; nested != nil {
			c.inherit(&before.Nested[i], nested)
		}
	}
}

// heir returns what has an old definition's name in the new version, in the same package or another, or nil.
func (c *comparison) heir(fqn string) *definition { return cmp.Or(c.after[fqn], c.heirs[fqn]) }
