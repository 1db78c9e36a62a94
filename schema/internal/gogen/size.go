package gogen

import "strings"

// sum is a size being added up: a constant, Go expressions, and statements
// that add to n.
type sum struct {
	constant int
	terms    []string
	loops    []func()
}

func (s *sum) expr() string { return plus(strings.Join(s.terms, " + "), s.constant) }

func (p *printer) size(d *def) {
	p.function(d, "implements [wire.Record].", "SizeBebop() int")
	switch {
	case d.IsUnion():
		p.line("switch v := r.Branch.(type) {")
		for _, b := range d.branches {
			p.line("case *%s:\nif v != nil {\nreturn %s.SizeBebop() + %d\n}", b.goName, b.record("v"), frameSize)
		}
		p.line("case *%s:\nif v != nil {\nreturn len(v.Data) + %d\n}\n}\nreturn %[2]d", d.unknownType, frameSize)
	case d.IsMessage():
		p.line("n := %d", frameSize)
		for _, f := range d.written() {
			test, value := f.present()
			p.line("if %s {", test)
			s := sum{constant: 1}
			p.sizeOf(&s, f.typ, value)
			p.addSum(&s)
			p.line("}")
		}
		p.line("return n")
	default:
		var s sum
		for _, f := range d.fields {
			p.sizeOf(&s, f.typ, "r."+f.goName)
		}
		if len(s.loops) == 0 {
			p.line("return %s", s.expr())
			break
		}
		p.line("n := %s", s.expr())
		p.addSum(&sum{loops: s.loops})
		p.line("return n")
	}
	p.line("}\n")
}

func (p *printer) addSum(s *sum) {
	if e := s.expr(); e != "0" {
		p.line("n += %s", e)
	}
	for _, loop := range s.loops {
		loop()
	}
}

// sizeOf adds the size of x to s.
func (p *printer) sizeOf(s *sum, t *typ, x string) {
	switch {
	case t.flatIn(p.file):
		s.constant += t.least()
	case t.IsString():
		s.constant += frameSize
		s.terms = append(s.terms, "len("+x+")")
	case t.IsRecord():
		s.terms = append(s.terms, x+".SizeBebop()")
	default:
		if !t.IsFixedArray() {
			s.constant += countSize
		}
		i := p.temp("i")
		var inner sum
		for _, part := range t.parts(x + "[" + i + "]") {
			p.sizeOf(&inner, part.typ, part.expr)
		}
		if len(inner.terms)+len(inner.loops) > 0 {
			s.loops = append(s.loops, func() {
				p.line("for %s := range %s {", i, x)
				p.addSum(&inner)
				p.line("}")
			})
		} else if inner.constant > 0 {
			s.terms = append(s.terms, times("len("+x+")", inner.constant))
		}
	}
}

// part is a value and its type.
type part struct {
	typ  *typ
	expr string
}

// parts returns what an element of the array or map t consists of.
func (t *typ) parts(element string) []part {
	if t.IsMap() {
		return []part{{t.key, element + ".Key"}, {t.elem, element + ".Value"}}
	}
	return []part{{t.elem, element}}
}

// flatElement returns the fewest bytes that an element of the array or map t
// takes, and whether all of it is flat.
func (p *printer) flatElement(t *typ) (size int, flat bool) {
	return int(t.ElemSize()), t.elem.flatIn(p.file) && (t.key == nil || t.key.Fixed)
}
