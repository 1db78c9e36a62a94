// Package evolve finds the changes between two versions of a schema that break the wire.
package evolve

import (
	"fmt"
	"slices"

	"github.com/tensorbop/tensorbop/schema/internal/model"
	"github.com/tensorbop/tensorbop/wire/descriptor"
)

type definition = descriptor.DefinitionDescriptor

// Change is a breaking change, at a definition or member named as in the old version.
type Change struct{ Place, Reason string }

// pair is a definition and what became of it.
type pair struct{ before, after *definition }

type comparison struct {
	before, after model.Index
	heirs         map[string]*definition // by the old full name
	queue         []pair
	queued        map[pair]bool
	survives      map[*definition]bool
	changes       []Change
}

// Version is the files that were asked for, and the descriptors of those and their imports.
type Version struct {
	Files   []string
	Schemas []descriptor.SchemaDescriptor
}

func (v Version) own() []descriptor.SchemaDescriptor {
	asked := map[string]bool{}
	for _, path := range v.Files {
		asked[path] = true
	}
	return slices.DeleteFunc(slices.Clone(v.Schemas), func(s descriptor.SchemaDescriptor) bool { return !asked[s.Path.Value] })
}

// Breaking compares the definitions in the files of the old version, and the types that they use, with the new version.
func Breaking(before, after Version) []Change {
	c := &comparison{
		before: model.NewIndex(before.Schemas), after: model.NewIndex(after.Schemas), heirs: map[string]*definition{},
		queued: map[pair]bool{}, survives: map[*definition]bool{},
	}
	own := before.own()
	c.findHeirs(own, after.own())
	for d := range model.Definitions(own) {
		c.enqueue(d, c.heir(d.FQN.Value))
	}
	for i := 0; i < len(c.queue); i++ {
		c.compare(c.queue[i].before, c.queue[i].after)
	}
	for i := range own {
		c.findRemoved(own[i].Definitions, true)
	}
	return c.changes
}

func (c *comparison) add(place, format string, args ...any) {
	c.changes = append(c.changes, Change{place, fmt.Sprintf(format, args...)})
}

func onWire(d *definition) bool { return d.ConstDef == nil && d.DecoratorDef == nil }

func (c *comparison) enqueue(before, after *definition) {
	if p := (pair{before, after}); before != nil && after != nil && onWire(before) && !c.queued[p] {
		c.queue, c.queued[p], c.survives[before] = append(c.queue, p), true, true
	}
}

// findRemoved passes over local definitions, whose users show their loss.
func (c *comparison) findRemoved(defs []definition, top bool) {
	for i := range defs {
		switch d := &defs[i]; {
		case c.survives[d]:
			c.findRemoved(d.Nested, false)
		case onWire(d) && (d.Visibility.Value == descriptor.VisibilityExport || top && d.Visibility.Value != descriptor.VisibilityLocal):
			c.add(d.FQN.Value, "the %s was removed", model.KindName(d.Kind.Value))
		}
	}
}

func (c *comparison) compare(before, after *definition) {
	name := before.FQN.Value
	for i := range before.Nested {
		c.enqueue(&before.Nested[i], c.after[after.FQN.Value+"."+before.Nested[i].Name.Value])
	}
	switch {
	case before.StructDef != nil && after.StructDef != nil:
		c.structs(name, before.StructDef.Fields, after.StructDef.Fields)
	case before.MessageDef != nil && after.MessageDef != nil:
		c.messages(name, fields(before.MessageDef.Fields), fields(after.MessageDef.Fields))
	case before.UnionDef != nil && after.UnionDef != nil:
		c.numbered(name, "discriminator", "the branch was removed", branches(before.UnionDef), branches(after.UnionDef))
	case before.EnumDef != nil && after.EnumDef != nil:
		if a, b := before.EnumDef.BaseType.Value, after.EnumDef.BaseType.Value; a != b {
			c.add(name, "the base type changed from %s to %s", model.ScalarName(a), model.ScalarName(b))
		}
		c.numbered(name, "value", "the value was removed", members(before.EnumDef), members(after.EnumDef))
	case before.ServiceDef != nil && after.ServiceDef != nil:
		c.services(name, before.ServiceDef.Methods, after.ServiceDef.Methods)
	default:
		c.add(name, "changed from %s to %s", model.KindPhrase(before.Kind.Value), model.KindPhrase(after.Kind.Value))
	}
}

func (c *comparison) types(place, what string, before, after *descriptor.TypeDescriptor) {
	if !c.same(before, after) {
		c.add(place, "the %s changed from %s to %s", what, model.TypeText(before), model.TypeText(after))
	}
}

// same takes a type whose name is gone as renamed, since names are not on the wire, and compares it with its successor.
func (c *comparison) same(a, b *descriptor.TypeDescriptor) bool {
	if a == nil || b == nil {
		return a == b
	}
	if a.Kind != b.Kind || a.FixedArraySize != b.FixedArraySize {
		return false
	}
	if a.Kind.Value == descriptor.TypeKindDefined {
		if heir := c.heir(a.DefinedFQN.Value); heir != nil && heir.FQN != b.DefinedFQN {
			return false
		}
		c.enqueue(c.before[a.DefinedFQN.Value], c.after[b.DefinedFQN.Value])
	}
	return c.same(a.ArrayElement, b.ArrayElement) && c.same(a.FixedArrayElement, b.FixedArrayElement) &&
		c.same(a.MapKey, b.MapKey) && c.same(a.MapValue, b.MapValue)
}
