package pygen

import (
	"fmt"
	"strings"

	"github.com/tensorbop/tensorbop/schema/internal/model"
)

func (p *printer) writer(d *model.Def) {
	p.text("")
	p.open("def _write(self, out: _c.Output) -> None")
	p.inBody(func() {
		var fields []*model.Member
		for _, f := range d.Members {
			if !f.Deprecated || !d.IsMessage() {
				fields = append(fields, f)
			}
		}
		switch {
		case d.Type.MinSize == 0:
			p.line("pass")
			return
		case d.IsMessage() && len(fields) == 0:
			p.line(`out.write(b"\1\0\0\0\0")`)
			return
		case !d.IsStruct():
			p.line("field = %q", d.Label())
		}
		p.open("try")
		switch {
		case d.IsStruct():
			p.writeStruct(d)
		case d.IsMessage():
			p.writeMessage(d, fields)
		default:
			p.writeUnion(d)
		}
		p.next("except _c.WRITE_FAULTS as error")
		p.line("raise _c.unfit(field, error) from None")
		p.close()
	})
}

// writeStruct writes each run of scalars with one call.
func (p *printer) writeStruct(d *model.Def) {
	for fields := d.Members; len(fields) > 0; {
		n := 1
		for format(fields[0].Type) != "" && n < len(fields) && format(fields[n].Type) != "" {
			n++
		}
		var run []value
		for _, f := range fields[:n] {
			run = append(run, field(d, f, "self."+p.names[f]))
		}
		if n == 1 {
			p.line("field = %q", run[0].place)
			p.write(run[0])
		} else {
			p.line("field = %q", run[0].place+".."+fields[n-1].Name)
			p.pack("", nil, run...)
		}
		fields = fields[n:]
	}
}

func (p *printer) writeMessage(d *model.Def, fields []*model.Member) {
	p.line("start = out.tell()")
	p.line(`out.write(b"\0\0\0\0")`)
	for _, f := range fields {
		v := field(d, f, "self."+p.names[f])
		p.open("if %s is not None", v.expr)
		p.line("field = %q", v.place)
		if format(f.Type) != "" {
			p.pack("B", []string{fmt.Sprint(f.Number)}, v)
		} else {
			p.line(`out.write(b"\x%02x")`, f.Number)
			p.write(v)
		}
		p.close()
	}
	p.line(`out.write(b"\0")`)
	p.line("_c.put_length(out, start)")
}

func (p *printer) writeUnion(d *model.Def) {
	p.line("start = out.tell()")
	p.line("branch = self.branch")
	keyword := "if"
	var known []string
	for _, b := range d.Members {
		p.open("%s isinstance(branch, %s)", keyword, p.names[b])
		p.line(`out.write(b"\0\0\0\0\x%02x")`, b.Number)
		if b.Inline {
			p.line("branch._write(out)")
		} else {
			p.write(field(d, b, "branch.value"))
		}
		p.close()
		keyword, known = "elif", append(known, fmt.Sprint(b.Number))
	}
	if len(known) > 0 {
		p.open("else")
	}
	p.line("_c.put_unknown(out, branch, %s)", tuple(known))
	if len(known) > 0 {
		p.close()
	}
	p.line("_c.put_length(out, start)")
}

// pack writes some arguments, and then scalars.
func (p *printer) pack(formats string, arguments []string, values ...value) {
	for _, v := range values {
		if strings.HasSuffix(format(v.Type), "s") {
			v.expr = fmt.Sprintf("_c.%s_bytes(%s)", model.ScalarName(v.Kind), v.expr)
		}
		formats, arguments = formats+format(v.Type), append(arguments, v.expr)
	}
	p.line("out.write(%s(%s))", p.global("pack", fmt.Sprintf(" = _c.packer(%q)", "<"+formats)), strings.Join(arguments, ", "))
}

func (p *printer) write(v value) {
	length := ""
	if v.IsFixedArray() {
		length = fmt.Sprint(", ", v.Length)
	}
	switch {
	case format(v.Type) != "":
		p.pack("", nil, v)
	case v.IsString():
		p.line("_c.put_string(out, %s)", v.expr)
	case v.IsRecord(): // a record of another type must not write itself here
		p.raiseIf(fmt.Sprintf("not isinstance(%s, %s)", v.expr, p.ref(v.Def)), "wrong_type(%s, %q)", v.expr, "a record of type "+v.Def.Label())
		p.line("%s._write(out)", v.expr)
	case v.IsBytes():
		p.line("_c.put_bytes(out, %s%s)", v.expr, length)
	case isView(v.Type):
		p.line("_c.put_numbers(out, %s, %s%s)", v.expr, dtype(v.Type), length)
	case !v.IsMap() && v.Elem.IsString():
		p.line("_c.put_strings(out, %s%s)", v.expr, length)
	case p.loops == maxLoops:
		x := p.temp()
		signature := fmt.Sprintf("(%s: %s, out: _c.Output) -> None", x, p.annotation(v.Type))
		p.line("%s(%s, out)", p.function("write", signature, func() { p.write(v.with(v.Type, x)) }), v.expr)
	default:
		p.line("_c.put_count(out, %s%s)", v.expr, length)
		if v.ElemSize() > 0 {
			p.writeEach(v)
		}
	}
}

func (p *printer) writeEach(v value) {
	p.loops++
	element := p.temp()
	if v.IsMap() {
		key := p.temp()
		p.open("for %s, %s in %s.items()", key, element, v.expr)
		p.write(v.with(v.Key, key))
	} else {
		p.open("for %s in %s", element, v.expr)
	}
	p.write(v.with(v.Elem, element))
	p.close()
	p.loops--
}
