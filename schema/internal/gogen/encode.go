package gogen

import (
	"fmt"
	"strings"
)

// A write is one step of an encoder. The buffer is extended once for each run
// of writes whose sizes are known beforehand.
type write struct {
	size    int    // constant bytes
	extra   string // an expression for the bytes beyond those
	put     func(at position)
	appends func() // in place of all the above: extends the buffer itself
}

func (p *printer) encode(d *def) {
	p.function(d, "implements [wire.Record].", "EncodeBebop(b []byte, e *wire.Encoder) (_ []byte, err error)")
	if d.IsStruct() {
		p.writes(p.writeFields(d, "r"))
		p.line("return b, nil\n}\n")
		return
	}
	// The length counts the arrays that e leaves in place too.
	p.line("start, borrowed := len(b), e.Borrowed()")
	if d.IsUnion() {
		p.encodeBranches(d)
	} else {
		p.encodeMessage(d)
	}
	p.line("codec.PutUint32(b, start, uint32(len(b)-start-%d+e.Borrowed()-borrowed))", countSize)
	p.line("return b, nil\n}\n")
}

func (p *printer) encodeMessage(d *def) {
	p.line("b = codec.Extend(b, %d)", countSize)
	for _, f := range d.written() {
		test, value := f.present()
		p.line("if %s {", test)
		tag := write{size: 1, put: func(at position) { p.line("codec.PutUint8(b, %s, %d)", at, f.Number) }}
		p.writes(append([]write{tag}, p.writeValue(f.typ, value, place{d, f.Name})...))
		p.line("}")
	}
	p.line("b = append(b, 0)")
}

func (p *printer) encodeBranches(d *def) {
	refuse := func(what string) string {
		return fmt.Sprintf("return b, codec.Refuse(%q, codec.%s)", d.Label(), what)
	}
	p.line("b = codec.Extend(b, %d)", frameSize)
	p.line("switch v := r.Branch.(type) {")
	var known []string
	for _, b := range d.branches {
		p.line("case *%s:\nif v == nil {\n%s\n}", b.goName, refuse("NoBranch"))
		p.line("codec.PutUint8(b, start+%d, %d)", countSize, b.Number)
		p.writes(p.writeValue(b.typ, b.record("v"), place{d, b.Name}))
		known = append(known, fmt.Sprint(b.Number))
	}
	p.line("case *%s:\nif v == nil {\n%s\n}", d.unknownType, refuse("NoBranch"))
	if len(known) > 0 {
		p.line("switch v.Discriminator {\ncase %s:\n%s\n}", strings.Join(known, ", "), refuse("KnownBranch"))
	}
	p.line("codec.PutUint8(b, start+%d, v.Discriminator)\nb = e.AppendBytes(b, v.Data)", countSize)
	p.line("default:\n%s\n}", refuse("NoBranch"))
}

// writes prints a sequence of writes.
func (p *printer) writes(steps []write) {
	for len(steps) > 0 {
		if steps[0].appends != nil {
			steps[0].appends()
			steps = steps[1:]
			continue
		}
		var total sum
		n := 0
		for ; n < len(steps) && steps[n].appends == nil; n++ {
			if total.constant += steps[n].size; steps[n].extra != "" {
				total.terms = append(total.terms, steps[n].extra)
			}
		}
		at := position{base: p.temp("a")}
		p.line("%s := len(b)\nb = codec.Extend(b, %s)", at.base, total.expr())
		for i, step := range steps[:n] {
			step.put(at)
			if at = at.add(step.size); step.extra != "" && i < n-1 {
				p.line("%s += %s", at.base, step.extra)
			}
		}
		steps = steps[n:]
	}
}

func (p *printer) writeFields(d *def, x string) (steps []write) {
	for _, f := range d.fields {
		steps = append(steps, p.writeValue(f.typ, x+"."+f.goName, place{d, f.Name})...)
	}
	return steps
}

func (p *printer) writeValue(t *typ, x string, where place) []write {
	switch {
	case t.least() == 0:
		return nil
	case t.flatIn(p.file):
		return []write{{size: t.least(), put: func(at position) { p.putFlat(t, x, at, where) }}}
	case t.IsString():
		return []write{{size: frameSize, extra: "len(" + x + ")", put: func(at position) {
			p.line("codec.PutUint32(b, %s, uint32(len(%s)))", at, x)
			p.line("codec.PutUint8(b, %s+len(%s), 0)", at.add(countSize), x)
			p.line("codec.PutText(b, %s, %s)", at.add(countSize), x)
		}}}
	case t.IsRecord() && t.def.inlinedIn(p.file):
		return p.writeFields(t.def, x)
	case t.IsRecord():
		return []write{{appends: func() { p.line("if b, err = %s.EncodeBebop(b, e); err != nil {\nreturn b, err\n}", x) }}}
	case t.IsFixedArray():
		return []write{p.writeElements(t, x, where)}
	}
	count := write{size: countSize, put: func(at position) { p.line("codec.PutUint32(b, %s, uint32(len(%s)))", at, x) }}
	if size, _ := p.flatElement(t); size == 0 {
		return []write{count}
	}
	return []write{count, p.writeArray(t, x, where)}
}

// writeArray writes the elements of an array or map, as one block of memory if it can.
func (p *printer) writeArray(t *typ, x string, where place) write {
	switch {
	case t.IsMap():
	case t.elem.scalar != nil && t.elem.least() == 1:
		return write{appends: func() { p.line("b = e.AppendBytes(b, codec.Bytes(%s))", x) }}
	case t.elem.IsNumber():
		return write{appends: func() {
			p.line("if codec.LittleEndian {\nb = e.AppendBytes(b, codec.Bytes(%s))\n} else {\nb = codec.AppendSwapped(b, %[1]s)\n}", x)
		}}
	case t.elem.nativeIn(p.file):
		return write{appends: func() {
			p.line("if codec.Native {\nb = e.AppendBytes(b, codec.Bytes(%s))\n} else {", x)
			p.writes([]write{p.writeElements(t, x, where)})
			p.line("}")
		}}
	}
	return p.writeElements(t, x, where)
}

// writeElements writes the elements of an array or map one by one.
func (p *printer) writeElements(t *typ, x string, where place) write {
	if size, flat := p.flatElement(t); flat {
		return write{extra: times("len("+x+")", size), put: func(at position) {
			p.flatLoop(t, x, at, func(x part, at position) { p.putFlat(x.typ, x.expr, at, where) })
		}}
	}
	return write{appends: func() {
		element, _ := p.eachPointer(x, t)
		var steps []write
		for _, part := range t.parts(element) {
			steps = append(steps, p.writeValue(part.typ, part.expr, where)...)
		}
		p.writes(steps)
		p.line("}")
	}}
}

// flatLoop visits the flat elements of the array or map x, which start at a position.
func (p *printer) flatLoop(t *typ, x string, at position, visit func(part, position)) {
	size, _ := p.flatElement(t)
	element, i := p.eachPointer(x, t)
	at = at.element(i, size)
	for _, part := range t.parts(element) {
		visit(part, at)
		at = at.add(part.typ.least())
	}
	p.line("}")
}

func (p *printer) putFlat(t *typ, x string, at position, where place) {
	switch s := t.scalar; {
	case t.least() == 0:
	case t.IsFixedArray() && t.elem.nativeIn(p.file):
		p.line("if codec.Native {\ncopy(b[%s:], codec.Bytes(%s[:]))\n} else {", at, x)
		defer p.line("}")
		fallthrough
	case t.IsFixedArray():
		p.flatLoop(t, x, at, func(x part, at position) { p.putFlat(x.typ, x.expr, at, where) })
	case s == nil:
		for _, f := range t.def.fields {
			p.putFlat(f.typ, x+"."+f.goName, at.add(int(f.Offset)), place{t.def, f.Name})
		}
	default:
		if s.invalid != "" {
			p.line("if !%s.Valid() {\nreturn b, codec.Refuse(%s, codec.%s)\n}", x, where.quoted(), s.invalid)
		}
		switch {
		case s.raw != "":
			x = s.raw + "(" + x + ")"
		case t.def != nil:
			x = s.goType + "(" + x + ")"
		case s.access == "UUID":
			x = "&" + x
		}
		p.line("codec.Put%s(b, %s, %s)", s.access, at, x)
	}
}
