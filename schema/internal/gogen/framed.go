package gogen

import "fmt"

// Messages and unions are framed: they start with their length.
//
// A message's decoder tests for each tag in turn, so that fields in rising
// order, as every writer puts them, take one pass of well-predicted branches.
// Any other order takes more passes. Where a small message is decoded most
// often (in an array, as a branch), the first pass is repeated in place.

// depth returns the expression for the levels of nesting that remain.
func (p decoder) depth() string {
	if p.level == 0 {
		return "depth"
	}
	return fmt.Sprintf("depth-%d", p.level)
}

// enter reads a length, and the byte after it into tag. It returns the decoder
// for what lies inside.
func (p decoder) enter(d *def) decoder {
	test := fmt.Sprintf("b.Lacks(at, %d) || b.Count(at) == 0 || b.Lacks(at+%d, b.Count(at))", frameSize, countSize)
	if p.level >= p.checkedLevels {
		test = fmt.Sprintf("depth == %d || %s", p.level, test)
	}
	if d.IsMessage() {
		test += " || b.Unended(at)"
	}
	p.failIf(test, "s.BadFrame(%q, b, at, %s)", d.Label(), p.depth())
	p.line("b = b.Upto(at + %d + int(b.Count(at)))\ntag := *codec.At[byte](b, at+%[1]d)\nat += %d", countSize, frameSize)
	p.level++
	return p
}

// message prints the body of a message's own decoder. If its first pass is
// repeated elsewhere, the passes are a method for those copies to go on with.
func (p decoder) message(d *def) {
	p = p.enter(d)
	p.line("*r = %s{}", d.goName)
	if d.listed || d.embedded {
		p.line("return r.decodeFields(s, b, at, %s, tag)\n}\n", p.depth())
		p.function(d, "", "decodeFields(s *codec.State, b codec.Input, at, depth int, tag uint8) int")
		p.level = 0
	}
	p.line("for {\nstart := at")
	for _, f := range d.fields {
		p.field(d, f, "r."+f.goName)
		p.line("}")
	}
	p.line("if tag == 0 {\nreturn b.End()\n}")
	p.line("if at == start {\nreturn s.SkipMessage(%q, b, at-1)\n}\n}", d.Label())
}

// firstPass reads the message x, and clears the fields that are not there.
func (p decoder) firstPass(d *def, x string) {
	p = p.enter(d)
	for _, f := range d.fields {
		if f.Deprecated {
			p.line("%s.%s = %s", x, f.goName, p.absent(d, f))
			continue
		}
		p.field(d, f, x+"."+f.goName)
		p.line("} else {\n%s.%s = %s\n}", x, f.goName, p.absent(d, f))
	}
	p.failIf(fmt.Sprintf("tag != 0 && %s.decodeFields(s, b, at, %s, tag) < 0", x, p.depth()), "-1")
}

// absent returns the value of a message's field that is not there.
func (p decoder) absent(d *def, f *member) string {
	if f.typ.presence() == byOpt {
		return p.fieldType(d, f) + "{}"
	}
	return "nil"
}

// field opens the test for a message's field, and reads it into x, and then the next tag.
func (p decoder) field(d *def, f *member, x string) {
	p.line("if tag == %d {", f.Number)
	where := place{d, f.Name}
	next := read{size: 1, where: where, isTag: true, load: func(at position) { p.line("tag = *codec.At[byte](b, %s)", at) }}
	p.reads(append(p.readValue(f.typ, p.target(d, f, x), where), next))
}

// target prepares the message's field x, and returns the expression to decode into.
func (p decoder) target(d *def, f *member, x string) string {
	switch {
	case f.Deprecated && f.typ.presence() == byPointer:
		// On the stack, a large record at each level of nesting would escape the limit on memory.
		v := p.allocate(p.goType(f.typ), f.typ.least() == 0, place{d, f.Name})
		p.line("_ = %s // deprecated, so dropped", v)
		return v
	case f.Deprecated:
		x = p.temp("v")
		p.line("var %s %s // deprecated, so dropped\n_ = %[1]s", x, p.goType(f.typ))
	case f.typ.presence() == byOpt:
		p.line("%s.Set = true", x)
		x += ".Value"
	case f.typ.presence() == byPointer:
		v := p.allocate(p.goType(f.typ), f.typ.least() == 0, place{d, f.Name})
		p.line("%s = %s", x, v)
		return v
	}
	return x
}

// allocate returns a variable that points to a new value.
func (p decoder) allocate(goType string, empty bool, where place) string {
	v := p.temp("v")
	if empty {
		p.line("%s := new(%s) // takes no memory", v, goType)
	} else {
		p.line("%s := &codec.Slice[%s](%s, 1)[0]", v, goType, p.memory(goType, "1", where))
	}
	return v
}

// memory returns a variable that holds the address of n new values.
func (p decoder) memory(goType, n string, where place) string {
	m, pool, allowed := p.temp("m"), p.pool(goType), ""
	if n != "1" {
		allowed = "s.Allows(" + n + ") && "
	}
	p.line("var %s codec.Memory\nif k, size := %s.Index(), codec.Size[%s](%s); %ss.Ready(k, size) {", m, pool, goType, n, allowed)
	p.line("%s = s.Take(k, size)", m)
	p.line("} else if %s = codec.Make[%s](s, &%s, %s, %s, at); %[1]s.IsNil() {\nreturn -1\n}", m, goType, pool, n, where.quoted())
	return m
}

// union reads the union r, and sets the variable end to where it ends.
func (p decoder) union(d *def) {
	p = p.enter(d)
	p.line("end := b.End()\nswitch tag {")
	for _, b := range d.branches {
		p.line("case %d:", b.Number)
		where := place{d, b.Name}
		v := p.allocate(b.goName, b.typ.least() == 0, where)
		p.line("r.Branch = %s", v)
		if b.Inline && b.typ.def.embedded {
			p.firstPass(b.typ.def, v)
		} else {
			p.reads(p.readValue(b.typ, b.record(v), where))
		}
	}
	p.line("default:")
	v := p.allocate(d.unknownType, false, place{owner: d})
	p.line("r.Branch, %s.Discriminator, %[1]s.Data = %[1]s, tag, codec.View[byte](b, at, end-at)", v)
	p.line("}")
}
