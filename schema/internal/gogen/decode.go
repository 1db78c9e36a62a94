package gogen

import (
	"fmt"
	"slices"
)

// decoder prints the body of one decoding function.
type decoder struct {
	*printer
	// quick marks the copy of a simple record's decoder that needs no State.
	// On any failure it leaves the work, and the error, to the full one.
	quick bool
	level int // the messages and unions that this function has entered
}

func (p *printer) decode(d *def) {
	p.function(d, "implements [wire.Record].", "DecodeBebop(data []byte, d *wire.Decoder) error")
	if d.isStruct() && d.least > 0 && p.viewsOnly(d) {
		p.line("if codec.Quick(d) {\nb, at := codec.NewInput(data), 0")
		quick := decoder{printer: p, quick: true}
		quick.reads(quick.readFields(d, "r"))
		p.line("if at == b.End() {\nreturn nil\n}\n}\nfull:\nreturn r.decodeBebop(data, d)\n}\n")
		p.function(d, "", "decodeBebop(data []byte, d *wire.Decoder) error")
	}
	p.line("var s codec.State\nvar at int\nif codec.Defaults(d) {\ns.BeginDefault(data, d)")
	p.line("if at = r.DecodeBebopAt(&s, codec.NewInput(data), 0, wire.DefaultMaxDepth); at == len(data) {\nreturn nil\n}")
	p.line("} else {\nb, depth := s.Begin(data, d)")
	p.line("if at = r.DecodeBebopAt(&s, b, 0, depth); s.Detaches(at) {\nr.DetachBebop(&s)\n}")
	p.line("if s.Succeeded(at) {\nreturn nil\n}\n}")
	p.line("*r = %s{} // may hold leftovers of the arena\nreturn s.End(%q, at)\n}\n", d.goName, d.label())

	p.function(d, "is for generated code.", "DecodeBebopAt(s *codec.State, b codec.Input, at, depth int) int")
	full := decoder{printer: p}
	switch {
	case d.isUnion():
		full.union(d)
	case d.isMessage():
		full.message(d, "r")
		p.line("return b.End()")
	default:
		if d.cyclic {
			p.line("if depth == 0 {\nreturn s.TooDeep(%q, at)\n}", d.label())
			full.level++
		}
		full.reads(full.readFields(d, "r"))
		p.line("return at")
	}
	p.line("}\n")
}

// viewsOnly reports whether decoding the struct d needs neither memory nor calls.
func (p *printer) viewsOnly(d *def) bool {
	return !slices.ContainsFunc(d.fields, func(f *field) bool {
		t := f.typ
		return !t.flatIn(p.file) && !t.isString() && (!t.isArray() || !t.elem.nativeIn(p.file)) &&
			(t.def == nil || !t.def.inlinedIn(p.file) || !p.viewsOnly(t.def))
	})
}

// failIf prints a test, and the State's method that reports its error.
func (p decoder) failIf(test, format string, args ...any) {
	if p.quick {
		p.line("if %s {\ngoto full\n}", test)
	} else {
		p.line("if %s {\nreturn %s\n}", test, fmt.Sprintf(format, args...))
	}
}

// depth returns the expression for the levels of nesting that remain.
func (p decoder) depth() string {
	if p.level == 0 {
		return "depth"
	}
	return fmt.Sprintf("depth-%d", p.level)
}

// enter reads the length of a message or union, and the byte after it into tag.
// It returns the decoder for what lies inside.
func (p decoder) enter(d *def) decoder {
	p.failIf(fmt.Sprintf("depth == %d || b.Left(at) < %d || b.Count(at)-1 >= b.Left(at+%d)", p.level, frameSize, countSize),
		"s.BadFrame(%q, b, at, %s)", d.label(), p.depth())
	p.line("b = b.Upto(at + %d + int(b.Count(at)))\ntag := b.Uint8(at + %[1]d)\nat += %d", countSize, frameSize)
	p.level++
	return p
}

// message tests for each tag in turn, so that fields in rising order, as every
// writer puts them, take one pass of well-predicted branches. Any other order
// takes more passes.
func (p decoder) message(d *def, x string) {
	p = p.enter(d)
	p.line("*%s = %s{}", x, d.goName)
	p.line("for tag != 0 {\nstart := at")
	for _, f := range d.fields {
		p.line("if tag == %d {", f.tag)
		where := place{d, f.name}
		next := read{size: 1, where: where, isTag: true, load: func(at position) { p.line("tag = b.Uint8(%s)", at) }}
		p.reads(append(p.readValue(f.typ, p.target(d, f, x+"."+f.goName), where), next))
		p.line("}")
	}
	p.line("if at == start {")
	p.failIf("!b.Closed(at)", "s.Invalid(%q, b.End(), codec.NoEndMarker)", d.label())
	p.line("break // an unknown tag hides the rest\n}\n}")
}

// target prepares the message's field x, and returns the expression to decode into.
func (p decoder) target(d *def, f *field, x string) string {
	switch {
	case f.deprecated:
		x = p.temp("v")
		p.line("var %s %s // deprecated, so dropped\n_ = %[1]s", x, p.goType(f.typ))
	case f.typ.presence() == byOpt:
		p.line("%s.Set = true", x)
		x += ".Value"
	case f.typ.presence() == byPointer:
		v := p.allocate(p.goType(f.typ), f.typ.least() == 0, place{d, f.name})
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
		return v
	}
	p.line("var %s *%s", v, goType)
	p.line("if %s.Ready(s, 1) && %[1]s.Affords(s, 1) {\n%s = &%[1]s.Take(s, 1)[0]\n%[1]s.Spend(s, 1)", p.pool(goType), v)
	p.line("} else if %s = %s.New(s, %s, at); %[1]s == nil {\nreturn -1\n}", v, p.pool(goType), where.quoted())
	return v
}

func (p decoder) union(d *def) {
	p = p.enter(d)
	p.line("end := b.End()\nswitch tag {")
	budget := maxInline
	for _, b := range d.branches {
		p.line("case %d:", b.number)
		where := place{d, b.name}
		v := p.allocate(b.goName, b.def.least == 0, where)
		p.line("r.Branch = %s", v)
		if cost := 1 + len(b.def.fields); b.inline && b.def.isMessage() && cost <= budget {
			budget -= cost
			p.message(b.def, v)
		} else {
			p.reads(p.readValue(&typ{def: b.def}, b.record(v), where))
		}
	}
	p.line("default:")
	v := p.allocate(d.unknownType, false, place{owner: d})
	p.line("r.Branch, %s.Discriminator, %[1]s.Data = %[1]s, tag, codec.View[byte](b, at, end-at)", v)
	p.line("}\nreturn end")
}
