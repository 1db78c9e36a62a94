package tsgen

import (
	"fmt"
	"slices"

	"github.com/tensorbop/tensorbop/schema/internal/model"
)

// record prints a record's type, and the codec that has the same name.
func (p *printer) record(d *model.Def) {
	name := p.defs[d]
	p.comment(fmt.Sprintf("The %s %s.", model.KindName(d.Kind), d.FQN), d.Notes)
	read, write := p.readStruct, p.writeStruct
	switch {
	case d.IsUnion():
		p.unionType(d)
		read, write = p.readUnion, p.writeUnion
	case d.IsMessage():
		p.fieldsType(d)
		read, write = p.readMessage, p.writeMessage
	default:
		p.fieldsType(d)
	}
	p.line("/** Decodes and encodes {@link %s}. */", name)
	p.open("export const %s: %s<%[1]s> = /* @__PURE__ */ $.record<%[1]s>(", name, p.runtime("Codec"))
	p.line("%s,", quote(d.FQN))
	if d.IsStruct() && len(d.Members) == 0 {
		p.line("() => ({}),")
		p.line("() => undefined,")
	} else {
		p.temps = 0
		p.open("($r) => {")
		read(d)
		p.close("},")
		p.temps = 0
		if d.IsMessage() && !slices.ContainsFunc(d.Members, func(m *model.Member) bool { return !m.Deprecated }) {
			p.open("($w) => {")
		} else {
			p.open("($w, $v) => {")
		}
		write(d)
		p.close("},")
	}
	p.close(");\n")
}

func (p *printer) fieldsType(d *model.Def) {
	if len(d.Members) == 0 {
		p.line("export type %s = Record<string, never>;\n", p.defs[d])
		return
	}
	p.open("export interface %s {", p.defs[d])
	for _, f := range d.Members {
		p.comment("", f.Notes)
		if d.IsMessage() {
			p.line("%s?: %s | undefined;", p.members[f], p.typeOf(f.Type))
		} else {
			p.line("%s: %s;", p.members[f], p.typeOf(f.Type))
		}
	}
	p.close("}\n")
}

func placeOf(d *model.Def, m *model.Member) string { return quote(d.Label() + "." + m.Name) }

func (p *printer) readStruct(d *model.Def) {
	// The fields after the last loop are read in the literal, which keeps their order.
	early := len(d.Members)
	for early > 0 && !needsLoop(d.Members[early-1].Type) {
		early--
	}
	values := make([]string, len(d.Members))
	for i, f := range d.Members {
		if values[i] = p.read(f.Type); i < early && !needsLoop(f.Type) {
			v := p.temp("f")
			p.line("const %s = %s;", v, values[i])
			values[i] = v
		}
	}
	p.open("return {")
	for i, f := range d.Members {
		p.line("%s: %s,", p.members[f], values[i])
	}
	p.close("};")
}

func (p *printer) writeStruct(d *model.Def) {
	for _, f := range d.Members {
		p.write(f.Type, "$v."+p.members[f], placeOf(d, f))
	}
}

func (p *printer) readMessage(d *model.Def) {
	p.line("const $outer = $r.enterMessage();")
	p.line("const $v: %s = {};", p.defs[d])
	p.open("for (;;) {")
	p.open("switch ($r.byte()) {")
	for _, f := range d.Members {
		p.open("case %d: {", f.Number)
		switch value := p.read(f.Type); {
		case !f.Deprecated:
			p.line("$v.%s = %s;", p.members[f], value)
		case !needsLoop(f.Type):
			p.line("%s; // deprecated, so dropped", value)
		}
		p.line("break;")
		p.close("}")
	}
	p.open("default:") // the end marker, or an unknown tag, after which no field can be found
	p.line("return $r.leave($outer, $v);")
	p.indent--
	p.close("}")
	p.close("}")
}

func (p *printer) writeMessage(d *model.Def) {
	p.line("const $start = $w.begin();")
	for _, f := range d.Members {
		if !f.Deprecated {
			p.open("if ($v.%s !== undefined) {", p.members[f])
			p.line("$w.tag(%d);", f.Number)
			p.write(f.Type, "$v."+p.members[f], placeOf(d, f))
			p.close("}")
		}
	}
	p.line("$w.tag(0);")
	p.line("$w.end($start);")
}

func (p *printer) unionType(d *model.Def) {
	p.open("export type %s =", p.defs[d])
	for _, b := range d.Members {
		p.comment("", b.Notes)
		p.line("| { kind: %s; value: %s }", quote(b.Name), p.typeOf(b.Type))
	}
	p.line("| %s;\n", p.runtime("UnknownBranch"))
	p.indent--
}

func (p *printer) readUnion(d *model.Def) {
	p.line("const $outer = $r.enterUnion();")
	p.line("const $tag = $r.byte();")
	p.open("switch ($tag) {")
	for _, b := range d.Members {
		p.line("case %d:", b.Number)
		p.line("  return $r.leave($outer, { kind: %s, value: %s });", quote(b.Name), p.read(b.Type))
	}
	p.line("default:")
	p.line("  return $r.leave($outer, $r.unknownBranch($tag));")
	p.close("}")
}

func (p *printer) writeUnion(d *model.Def) {
	p.line("const $start = $w.begin();")
	known := ""
	if len(d.Members) > 0 {
		p.open("switch ($v.kind) {")
	}
	for i, b := range d.Members {
		p.open("case %s:", quote(b.Name))
		p.line("$w.tag(%d);", b.Number)
		p.write(b.Type, "$v.value", placeOf(d, b))
		p.line("break;")
		p.indent--
		if i > 0 {
			known += ", "
		}
		known += fmt.Sprint(b.Number)
	}
	if len(d.Members) == 0 {
		p.line("$w.unknownBranch($v, %s, []);", quote(d.Label()))
	} else {
		p.line("default:")
		p.line("  $w.unknownBranch($v, %s, [%s]);", quote(d.Label()), known)
		p.close("}")
	}
	p.line("$w.end($start);")
}
