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
	p.quickDecode(d)
	p.line("var s codec.State\nvar at int\nif codec.Defaults(d) {\ns.BeginDefault(data, d)")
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

// quickDecode prints a first attempt at a record that may hold only views, and
// opens the function that it falls back on.
func (p *printer) quickDecode(d *def) {
	views := 0
	for _, f := range d.fields {
		if p.isView(d, f) {
			views++
		}
	}
	if d.typ.least() == 0 || views == 0 || views < len(d.fields) && (d.IsStruct() || 2*views < len(d.fields)) {
		return
	}
	p.line("if codec.Quick(d) {\nb, at := codec.NewInput(data), 0")
	if quick := (decoder{printer: p, quick: true}); d.IsStruct() {
		quick.reads(quick.readFields(d, "r"))
	} else {
		quick.firstPass(d, "r")
	}
	p.line("if at == len(data) {\nreturn nil\n}\n}\nfull:\nreturn r.decodeBebop(data, d)\n}\n")
	p.function(d, "", "decodeBebop(data []byte, d *wire.Decoder) error")
}

// isView reports whether decoding a field of d needs neither memory nor a call.
func (p *printer) isView(d *def, f *member) bool {
	switch t := f.typ; {
	case d.IsMessage() && (f.Deprecated || t.presence() == byPointer):
		return false
	case t.IsRecord() && t.def.inlinedIn(p.file):
		return !slices.ContainsFunc(t.def.fields, func(f *member) bool { return !p.isView(t.def, f) })
	default:
		return t.flatIn(p.file) || t.IsString() || t.IsArray() && t.elem.nativeIn(p.file)
	}
}

// decodeList prints the decoder of a whole array of a small message or union,
// which saves a call for each element.
func (p *printer) decodeList(d *def) {
	p.temps = 0
	p.line("func %s(list []%s, s *codec.State, in codec.Input, at, depth int) int {", p.listDecoder(d), d.goName)
	p.line("for i := range list {\nr, b := &list[i], in")
	if full := (decoder{printer: p}); d.IsUnion() {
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
	if p.quick {
		p.line("if %s {\ngoto full\n}", test)
	} else {
		p.line("if %s {\nreturn %s\n}", test, fmt.Sprintf(format, args...))
	}
}
