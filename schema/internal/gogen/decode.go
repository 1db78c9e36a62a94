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
	depth string // the depth to pass to nested records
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
	p.line("*r = %s{}\nvar s codec.State\nb, depth := s.Begin(data, d)", d.goName)
	p.line("at := r.DecodeBebopAt(&s, b, 0, depth)\nif s.Detaches(at) {\nr.DetachBebop(&s)\n}")
	p.line("return s.End(%q, at)\n}\n", d.label())

	p.function(d, "is for generated code. r must be zero.", "DecodeBebopAt(s *codec.State, b codec.Input, at, depth int) int")
	full := decoder{printer: p, depth: "depth-1"}
	switch {
	case d.isUnion():
		full.union(d)
	case d.isMessage():
		full.message(d)
	default:
		if d.cyclic {
			p.line("if depth == 0 {\nreturn s.TooDeep(%q, at)\n}", d.label())
		} else {
			full.depth = "depth"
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

// frame reads the length of a message or union and the byte after it, into tag.
func (p decoder) frame(d *def) {
	p.failIf(fmt.Sprintf("depth == 0 || b.Left(at) < %d || b.Count(at)-1 >= b.Left(at+%d)", frameSize, countSize),
		"s.BadFrame(%q, b, at, depth)", d.label())
	p.line("b = b.Upto(at + %d + int(b.Count(at)))\ntag := b.Uint8(at + %[1]d)\nat += %d", countSize, frameSize)
}

// message tests for each tag in turn, so that fields in rising order, as every
// writer puts them, take one pass of well-predicted branches. Any other order
// takes more passes.
func (p decoder) message(d *def) {
	p.frame(d)
	p.line("for tag != 0 {\nstart := at")
	for _, f := range d.fields {
		p.line("if tag == %d {", f.tag)
		where := place{d, f.name}
		next := read{size: 1, where: where, isTag: true, load: func(at position) { p.line("tag = b.Uint8(%s)", at) }}
		p.reads(append(p.readValue(f.typ, p.target(d, f), where), next))
		p.line("}")
	}
	p.line("if at == start {\nreturn s.SkipMessage(%q, b, at-1)\n}\n}\nreturn b.End()", d.label())
}

// target prepares a message's field, and returns the expression to decode into.
func (p decoder) target(d *def, f *field) string {
	x := "r." + f.goName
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
	p.line("%s := %s.New(s, %s, at)", v, p.pool(goType), where.quoted())
	p.failIf(v+" == nil", "-1")
	return v
}

func (p decoder) union(d *def) {
	p.frame(d)
	p.line("switch tag {")
	for _, b := range d.branches {
		p.line("case %d:", b.number)
		where := place{d, b.name}
		v := p.allocate(b.goName, b.def.least == 0, where)
		p.line("r.Branch = %s", v)
		p.reads(p.readValue(&typ{def: b.def}, b.record(v), where))
	}
	p.line("default:")
	v := p.allocate(d.unknownType, false, place{owner: d})
	p.line("r.Branch, %s.Discriminator, %[1]s.Data = %[1]s, tag, codec.View[byte](b, at, b.End()-at)", v)
	p.line("}\nreturn b.End()")
}
