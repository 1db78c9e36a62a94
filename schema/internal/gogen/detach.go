package gogen

import "slices"

// detach writes the walk over all that a record borrows.
func (p *printer) detach(d *def) {
	p.function(d, "is for generated code.", "DetachBebop(s *codec.State)")
	if d.IsUnion() {
		p.line("switch v := r.Branch.(type) {")
		for _, b := range d.branches {
			p.line("case *%s:\nif v = codec.OwnedPointer(s, v); v != nil {", b.goName)
			p.line("r.Branch = v\n%s.DetachBebop(s)\n}", b.record("v"))
		}
		p.line("case *%s:\nif v = codec.OwnedPointer(s, v); v != nil {", d.unknownType)
		p.line("r.Branch, v.Data = v, codec.Owned(s, v.Data)\n}\n}")
	}
	for _, f := range d.fields {
		x, where := "r."+f.goName, place{d, f.Name}
		switch {
		case d.IsStruct() || f.typ.presence() == byNilSlice:
			p.detachValue(f.typ, x, where)
		case f.typ.presence() == byOpt:
			p.detachValue(f.typ, x+".Value", where)
		case f.typ.flatIn(p.file):
			p.line("%s = codec.OwnedPointer(s, %[1]s)", x)
		default:
			p.line("if %s = codec.OwnedPointer(s, %[1]s); %[1]s != nil {", x)
			p.detachValue(f.typ, x, where)
			p.line("}")
		}
	}
	p.line("}\n")
}

func (p *printer) detachValue(t *typ, x string, where place) {
	switch {
	case t.flatIn(p.file):
	case t.IsString():
		p.line("%s = s.Text(%[1]s, %s)", x, where.quoted())
	case t.IsRecord():
		p.line("%s.DetachBebop(s)", x)
	case t.IsArray() && (t.elem.nativeIn(p.file) || t.elem.IsBool()):
		p.line("%s = codec.Aligned(s, %[1]s, %s)", x, where.quoted())
	default:
		if !t.IsFixedArray() {
			p.line("%s = codec.Owned(s, %[1]s)", x)
		}
		if slices.ContainsFunc(t.parts(""), func(x part) bool { return !x.typ.flatIn(p.file) }) {
			element, _ := p.each(x)
			for _, part := range t.parts(element) {
				p.detachValue(part.typ, part.expr, where)
			}
			p.line("}")
		}
	}
}
