package gogen

import (
	"fmt"
	"strconv"
)

// A read is one step of a decoder, of one of three kinds:
//
//   - load takes size bytes at a position;
//   - take starts at the offset "at" and takes exactly bytes, a Go expression;
//   - walk starts there, checks what it reads and moves the offset itself.
//
// One bounds check covers a take and the loads that follow it.
type read struct {
	where place
	size  int
	load  func(at position)
	isTag bool // loads a message's next tag
	bytes string
	take  func()
	walk  func()
}

// reads prints a sequence of reads, and leaves the offset after the last.
func (p decoder) reads(steps []read) { p.sequence(steps, true) }

func (p decoder) sequence(steps []read, check bool) {
	for len(steps) > 0 {
		first := steps[0]
		if first.walk != nil {
			first.walk()
			steps = steps[1:]
			continue
		}
		n, size := 1, first.size
		for ; n < len(steps) && steps[n].load != nil; n++ {
			size += steps[n].size
		}
		if check {
			p.need(steps[:n], plus(first.bytes, size))
		}
		at := position{base: "at"}
		for _, step := range steps[:n] {
			if step.take != nil {
				step.take()
				p.line("at += int(%s)", step.bytes)
				continue
			}
			step.load(at)
			at = at.add(step.size)
		}
		if size > 0 {
			p.line("at += %d", size)
		}
		steps = steps[n:]
	}
}

// need prints the bounds check of a run of reads.
func (p decoder) need(run []read, bytes string) {
	first, last := run[0].where, run[len(run)-1]
	label, report := first.String(), "Short"
	if last.isTag {
		report = "ShortField"
	} else if last.where.owner != first.owner {
		label += ".." + last.where.String()
	} else if last.where != first {
		label += ".." + last.where.field
	}
	p.failIf("b.Lacks(at, "+bytes+")", "s.%s(%s, b, at, %s)", report, strconv.Quote(label), bytes)
}

func (p decoder) readFields(d *def, x string) (steps []read) {
	for _, f := range d.fields {
		steps = append(steps, p.readValue(f.typ, x+"."+f.goName, place{d, f.Name})...)
	}
	return steps
}

func (p decoder) readValue(t *typ, x string, where place) []read {
	switch {
	case t.least() == 0:
		return nil
	case t.flatIn(p.file):
		return []read{{where: where, size: t.least(), load: func(at position) { p.loadFlat(t, x, at, where) }}}
	case t.IsRecord() && t.def.inlinedIn(p.file):
		return p.readFields(t.def, x)
	case t.IsRecord():
		return []read{{walk: func() { p.failIf(fmt.Sprintf("at = %s.DecodeBebopAt(s, b, at, %s); at < 0", x, p.depth()), "-1") }}}
	case t.IsFixedArray():
		return []read{{walk: func() { p.elements(t, x, where) }}}
	}
	n := p.temp("n")
	count := read{where: where, size: countSize, load: func(at position) { p.line("%s := b.Count(%s)", n, at) }}
	if !t.IsString() {
		return []read{count, p.readArray(t, x, n, where)}
	}
	return []read{
		count,
		{where: where, bytes: n, take: func() { p.line("%s = b.Text(at, int(%s))", x, n) }},
		{where: where, size: 1, load: func(at position) {
			p.failIf(fmt.Sprintf("b.Uint8(%s) != 0", at), "s.Invalid(%s, %s, codec.NoTerminator)", where.quoted(), at)
		}},
	}
}

// readArray reads the n elements of an array or map.
func (p decoder) readArray(t *typ, x, n string, where place) read {
	size, flat := p.flatElement(t)
	bytes := times(n, size)
	switch {
	case size == 0:
		return read{walk: func() {
			p.failIf(fmt.Sprintf("!s.Empties(%s, %s, at)", n, where.quoted()), "-1")
			p.line("%s = make(%s, %s) // takes no memory", x, p.goType(t), n)
		}}
	case flat || t.IsArray() && t.elem.nativeIn(p.file) && p.quick != nil:
		return read{where: where, bytes: bytes, take: func() { p.flatArray(t, x, n, where) }}
	}
	return read{walk: func() {
		p.need([]read{{where: where}}, bytes)
		if t.IsArray() && t.elem.nativeIn(p.file) {
			p.line("if codec.Native {\n%s = %s\nat += int(%s)\n} else {", x, p.view(t, n), bytes)
			defer p.line("}")
		}
		v := p.makeSlice(t, x, n, where)
		if d := t.elem.def; t.IsArray() && d != nil && d.listed && d.file == p.file {
			p.failIf(fmt.Sprintf("at = %s(%s, s, b, at, %s); at < 0", p.listDecoder(d), v, p.depth()), "-1")
			return
		}
		if b, ok := t.batchIn(p.file); ok {
			p.uniform(t, b, v, n)
			defer p.line("}")
		}
		p.elements(t, v, where)
	}}
}

func (p decoder) view(t *typ, n string) string {
	return fmt.Sprintf("codec.View[%s](b, at, int(%s))", p.goType(t.elem), n)
}

// flatArray reads elements of constant size, whose bytes have been checked.
func (p decoder) flatArray(t *typ, x, n string, where place) {
	switch {
	case t.IsMap():
	case p.quick != nil || t.elem.IsNumber() && t.elem.least() == 1:
		p.line("%s = %s", x, p.view(t, n))
		return
	case t.elem.IsBool():
		p.failIf(fmt.Sprintf("%s = codec.Bools(s, b, at, int(%s), %s); %[1]s == nil", x, n, where.quoted()), "-1")
		return
	case t.elem.IsNumber():
		p.line("if codec.Native {\n%s = %s\n} else if %[1]s = codec.Numbers[%[3]s](s, b, at, int(%s), %s); %[1]s == nil {\nreturn -1\n}",
			x, p.view(t, n), p.goType(t.elem), n, where.quoted())
		return
	case t.elem.nativeIn(p.file):
		p.line("if codec.Native {\n%s = %s\n} else {", x, p.view(t, n))
		defer p.line("}")
	}
	v := p.makeSlice(t, x, n, where)
	p.flatLoop(t, v, position{base: "at"}, func(x part, at position) { p.loadFlat(x.typ, x.expr, at, where) })
}

// makeSlice allocates the elements of x, and returns a variable that holds them.
func (p decoder) makeSlice(t *typ, x, n string, where place) string {
	element := p.goType(t.elem)
	if t.IsMap() {
		element = fmt.Sprintf("wire.Entry[%s, %s]", p.goType(t.key), element)
	}
	v := p.temp("v")
	p.line("%s := codec.Slice[%s](%s, %s)", v, element, p.memory(element, n, where), n)
	p.line("%s = %s", x, v)
	return v
}

// elements reads into each element of x, checking as it goes.
func (p decoder) elements(t *typ, x string, where place) {
	element, _ := p.eachPointer(x, t)
	var steps []read
	for _, part := range t.parts(element) {
		steps = append(steps, p.readValue(part.typ, part.expr, where)...)
	}
	p.reads(steps)
	p.line("}")
}

// uniform prints the path for a batch whose vectors are equally long, which
// needs no further check, and opens the else branch for any other.
func (p decoder) uniform(t *typ, b batch, v, n string) {
	cols, d := p.temp("n"), t.elem.def
	p.line("if %s, ok := codec.Uniform(b, at, %s, %d, %d, %d); ok {", cols, n, b.count, d.typ.least(), b.vector.typ.elem.least())
	element, _ := p.eachPointer(v, t)
	var steps []read
	for _, f := range d.fields {
		x, where := element+"."+f.goName, place{d, f.Name}
		if f == b.vector {
			steps = append(steps, read{size: countSize, load: func(position) {}}, p.readArray(f.typ, x, cols, where))
		} else {
			steps = append(steps, p.readValue(f.typ, x, where)...)
		}
	}
	p.sequence(steps, false)
	p.line("}\n} else {")
}

func (p decoder) loadFlat(t *typ, x string, at position, where place) {
	switch s := t.scalar; {
	case t.least() == 0:
	case t.IsFixedArray() && t.elem.nativeIn(p.file):
		p.line("if codec.Native {\ncopy(%s[:], codec.View[%s](b, %s, %d))\n} else {", x, p.goType(t.elem), at, t.Length)
		defer p.line("}")
		fallthrough
	case t.IsFixedArray():
		p.flatLoop(t, x, at, func(x part, at position) { p.loadFlat(x.typ, x.expr, at, where) })
	case s == nil:
		for _, f := range t.def.fields {
			p.loadFlat(f.typ, x+"."+f.goName, at.add(int(f.Offset)), place{t.def, f.Name})
		}
	default:
		value := fmt.Sprintf("b.%s(%s)", s.access, at)
		switch {
		case s.raw != "" || t.def != nil:
			value = p.goType(t) + "(" + value + ")"
		case s.access == "UUID":
			value = "*" + value
		}
		p.line("%s = %s", x, value)
		if s.invalid != "" {
			p.failIf("!"+x+".Valid()", "s.Invalid(%s, %s, codec.%s)", where.quoted(), at, s.invalid)
		}
	}
}
