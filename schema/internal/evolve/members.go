package evolve

import (
	"strconv"

	"github.com/tensorbop/tensorbop/schema/internal/model"
	"github.com/tensorbop/tensorbop/wire"
	"github.com/tensorbop/tensorbop/wire/descriptor"
)

// member is a field, a branch or an enum's member.
type member struct {
	name   string
	number uint64
	signed bool
	typ    *descriptor.TypeDescriptor
}

func (m member) numeral() string {
	if m.signed {
		return strconv.FormatInt(int64(m.number), 10)
	}
	return strconv.FormatUint(m.number, 10)
}

func fields(list []descriptor.FieldDescriptor) (out []member) {
	for _, f := range list {
		out = append(out, member{name: f.Name.Value, number: uint64(f.Index.Value), typ: f.Type})
	}
	return out
}

func branches(def *descriptor.UnionDef) (out []member) {
	for i := range def.Branches {
		name, fqn := model.Branch(&def.Branches[i])
		typ := &descriptor.TypeDescriptor{Kind: wire.Some(descriptor.TypeKindDefined), DefinedFQN: wire.Some(fqn)}
		out = append(out, member{name: name, number: uint64(def.Branches[i].Discriminator.Value), typ: typ})
	}
	return out
}

func members(def *descriptor.EnumDef) (out []member) {
	for _, m := range def.Members {
		out = append(out, member{name: m.Name.Value, number: m.Value.Value, signed: model.IsSigned(def.BaseType.Value)})
	}
	return out
}

func positions(list []member) (byName map[string]int, byNumber map[uint64]int) {
	byName, byNumber = map[string]int{}, map[uint64]int{}
	for i, m := range list {
		byName[m.name], byNumber[m.number] = i, i
	}
	return byName, byNumber
}

// numbered compares members that the wire knows by a number. A name that moves to another number changes the meaning of both.
func (c *comparison) numbered(owner, number, removal string, before, after []member) {
	byName, byNumber := positions(after)
	for _, m := range before {
		place := owner + "." + m.name
		if i, kept := byName[m.name]; kept && after[i].number != m.number {
			c.add(place, "the %s changed from %s to %s", number, m.numeral(), after[i].numeral())
		} else if i, kept := byNumber[m.number]; kept {
			c.types(place, "type", m.typ, after[i].typ)
		} else {
			c.add(place, "%s", removal)
		}
	}
}

func (c *comparison) messages(owner string, before, after []member) {
	c.numbered(owner, "tag", "the field was removed; mark it @deprecated instead, since a reader stops at a tag that it does not know", before, after)
	byName, byNumber := positions(before)
	var highest uint64
	for _, m := range before {
		highest = max(highest, m.number)
	}
	for _, m := range after {
		_, oldName := byName[m.name]
		if _, oldTag := byNumber[m.number]; !oldName && !oldTag && m.number < highest {
			c.add(owner+"."+m.name, "the new field's tag %d is below the existing tag %d, so old readers would lose the fields after it", m.number, highest)
		}
	}
}

// structs matches fields by name, and takes a new name in the place of one that is gone as a renaming.
func (c *comparison) structs(owner string, beforeFields, afterFields []descriptor.FieldDescriptor) {
	before, after := fields(beforeFields), fields(afterFields)
	was, _ := positions(before)
	is, _ := positions(after)
	matched, last := make([]bool, len(after)), -1
	for i, m := range before {
		place := owner + "." + m.name
		j, kept := is[m.name]
		if !kept && i < len(after) {
			_, taken := was[after[i].name]
			j, kept = i, !taken
		}
		if !kept {
			c.add(place, "the field was removed from a struct")
			continue
		}
		if j < last {
			c.add(place, "the fields of a struct were reordered: it now comes before %s", after[last].name)
		}
		matched[j], last = true, max(last, j)
		c.types(place, "type", m.typ, after[j].typ)
	}
	for j, m := range after {
		if !matched[j] {
			c.add(owner+"."+m.name, "the field was added to a struct")
		}
	}
}

var methodKinds = [256]string{
	descriptor.MethodTypeUnary: "unary", descriptor.MethodTypeServerStream: "a server stream",
	descriptor.MethodTypeClientStream: "a client stream", descriptor.MethodTypeDuplexStream: "a duplex stream",
}

func (c *comparison) services(owner string, before, after []descriptor.MethodDescriptor) {
	byName := map[string]*descriptor.MethodDescriptor{}
	for i := range after {
		byName[after[i].Name.Value] = &after[i]
	}
	for _, m := range before {
		place, now := owner+"."+m.Name.Value, byName[m.Name.Value]
		if now == nil {
			c.add(place, "the method was removed or renamed")
			continue
		}
		if m.MethodType != now.MethodType {
			c.add(place, "the method changed from %s to %s", methodKinds[m.MethodType.Value], methodKinds[now.MethodType.Value])
		}
		c.types(place, "request", m.RequestType, now.RequestType)
		c.types(place, "response", m.ResponseType, now.ResponseType)
	}
}
