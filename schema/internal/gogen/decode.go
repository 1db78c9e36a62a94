package gogen

import "fmt"

// decoder prints the body of one decoding function.
type decoder struct {
	*printer
	quick         *quickPath // nil in the full decoder
	level         int        // the messages and unions that this function has entered
	checkedLevels int        // the levels for which it has tested the depth beforehand
}

func (p *printer) decode(d *def) {
	p.function(d, "implements [wire.Record].", "DecodeBebop(data []byte, d *wire.Decoder) error")
	p.quickDecode(d)
	p.line("var s codec.State\nvar at int\nif s.TryBegin(data, d) {")
	p.line("if at = r.DecodeBebopAt(&s, codec.NewInput(data), 0, wire.DefaultMaxDepth); at == len(data) {\nreturn nil\n}")
	p.line("} else {\nb, depth := s.Begin(data, d)")
	p.line("if at = r.DecodeBebopAt(&s, b, 0, depth); s.Detaches(at) {\nr.DetachBebop(&s)\n}")
	p.line("if s.Succeeded(at) {\nreturn nil\n}\n}")
	p.line("*r = %s{} // may hold leftovers of the arena\nreturn s.End(%q, at)\n}\n", d.goName, d.Label())

	p.function(d, "is for generated code.", "DecodeBebopAt(s *codec.State, b codec.Input, at, depth int) int")
	full := decoder{printer: p}
	switch {
	case d.IsMessage():
		full.message(d)
	case d.IsUnion():
		full.union(d)
		p.line("return end")
	default:
		if d.cyclic {
			p.line("if depth == 0 {\nreturn s.TooDeep(%q, at)\n}", d.Label())
			full.level++
		}
		full.reads(full.readFields(d, "r"))
		p.line("return at")
	}
	p.line("}\n")
	if d.listed {
		p.decodeList(d)
	}
}

// decodeList prints the decoder of a whole array of a small message or union,
// which saves a call for each element.
func (p *printer) decodeList(d *def) {
	p.temps = 0
	p.line("func %s(list []%s, s *codec.State, in codec.Input, at, depth int) int {", p.listDecoder(d), d.goName)
	p.line("if depth == 0 && len(list) > 0 {\nreturn s.BadFrame(%q, in, at, 0)\n}", d.Label())
	p.line("for i := range list {\nr, b := &list[i], in")
	if full := (decoder{printer: p, checkedLevels: 1}); d.IsUnion() {
		full.union(d)
		p.line("at = end")
	} else {
		full.firstPass(d, "r")
		p.line("at = b.End()")
	}
	p.line("}\nreturn at\n}\n")
}

func (p *printer) listDecoder(d *def) string { return p.file.prefix + "_decode" + d.goName }

// failIf prints a test, and the State's method that reports its error.
func (p decoder) failIf(test, format string, args ...any) {
	if p.quick != nil {
		p.giveUpIf(test)
	} else {
		p.line("if %s {\nreturn %s\n}", test, fmt.Sprintf(format, args...))
	}
}
