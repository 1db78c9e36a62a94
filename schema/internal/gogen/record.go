package gogen

import (
	"fmt"
	"strconv"

	"github.com/tensorbop/tensorbop/schema/internal/model"
)

func (p *printer) record(d *def) {
	p.use(wirePackage, codecPackage)
	if d.IsUnion() {
		p.unionTypes(d)
	} else {
		p.structType(d)
	}
	p.conveniences(d)
	for _, f := range d.fields {
		if f.matrix != "" {
			p.matrix(d, f)
		}
	}
	p.size(d)
	p.encode(d)
	p.decode(d)
	p.detach(d)
}

func (p *printer) structType(d *def) {
	kind, n := "struct", d.Notes
	if d.IsMessage() {
		kind = "message"
	}
	if b := d.branchOf; b != nil && n == (model.Notes{}) {
		n = b.Notes
	}
	p.comment(fmt.Sprintf("%s is the %s %s.", d.goName, kind, d.FQN), n)
	if len(d.fields) == 0 {
		p.line("type %s struct{}\n", d.goName)
		return
	}
	p.line("type %s struct {", d.goName)
	for _, f := range d.memoryOrder() {
		p.comment("", f.Notes)
		p.line("%s %s", f.goName, p.fieldType(d, f))
	}
	p.line("}\n")
}

func (p *printer) fieldType(d *def, f *member) string {
	switch goType := p.goType(f.typ); {
	case d.IsStruct() || f.typ.presence() == byNilSlice:
		return goType
	case f.typ.presence() == byPointer:
		return "*" + goType
	default:
		return "wire.Opt[" + goType + "]"
	}
}

func (p *printer) unionTypes(d *def) {
	p.comment(fmt.Sprintf("%s is the union %s.", d.goName, d.FQN), d.Notes)
	p.line("type %s struct {\n// Branch must not be nil when encoding.\nBranch %s\n}\n", d.goName, d.branchType)
	p.line("// %s is one of:\n//", d.branchType)
	for _, b := range d.branches {
		p.line("//   - [*%s]", b.goName)
	}
	p.line("//   - [*%s]", d.unknownType)
	p.line("type %s interface{ is%s() }\n", d.branchType, d.goName)
	for _, b := range d.branches {
		if !b.Inline {
			p.comment(fmt.Sprintf("%s is the branch %s of [%s].", b.goName, b.Name, d.goName), b.Notes)
			p.line("type %s struct{ %s }\n", b.goName, p.ref(b.typ.def))
		}
		p.line("func (*%s) is%s() {}\n", b.goName, d.goName)
	}
	p.line("// %s is a branch of [%s] that the schema lacks. It encodes to the bytes that it came from.", d.unknownType, d.goName)
	p.line("type %s struct {\nData []byte\nDiscriminator uint8\n}\n", d.unknownType)
	p.line("func (*%s) is%s() {}\n", d.unknownType, d.goName)
}

// record returns the expression for the record in the branch's variable v.
func (m *member) record(v string) string {
	if m.Inline {
		return v
	}
	return v + "." + m.typ.def.goName
}

func (p *printer) conveniences(d *def) {
	p.line("// BebopName returns the type's full name in its schema.")
	p.line("func (*%s) BebopName() string { return %q }\n", d.goName, d.FQN)
	p.line("// BebopDescriptor returns an encoded DescriptorSet that defines the type.")
	p.line("func (*%s) BebopDescriptor() []byte { return []byte(%s) }\n", d.goName, p.descriptorName())
	p.line("// Clone returns a copy of r that shares no memory with r, its input or an arena.")
	p.line("func (r *%s) Clone() *%[1]s { return codec.Clone(r) }\n", d.goName)
	p.line("// MarshalBinary returns the encoding of r.")
	p.line("func (r *%s) MarshalBinary() ([]byte, error) { return wire.Marshal(r) }\n", d.goName)
	p.line("// AppendBinary appends the encoding of r to b.")
	p.line("func (r *%s) AppendBinary(b []byte) ([]byte, error) {", d.goName)
	p.line("if out, err := r.EncodeBebop(b, nil); err == nil && codec.Fits(b, out) {\nreturn out, nil\n}")
	p.line("return wire.Append(b, r) // for the error\n}\n")
	p.line("// UnmarshalBinary decodes a copy of b, so that r keeps no view of b.")
	p.line("func (r *%s) UnmarshalBinary(b []byte) error { return r.DecodeBebop(append([]byte(nil), b...), nil) }\n", d.goName)
}

func (p *printer) matrix(d *def, f *member) {
	b, _ := f.typ.batchIn(p.file)
	result := fmt.Sprintf("wire.Matrix[%s]", p.goType(b.vector.typ.elem))
	p.function(d, fmt.Sprintf("returns the %s of all %s as one strided view of data, which r\n"+
		"// was decoded from. It fails if they are empty, differ in length or were copied.", b.vector.goName, f.goName),
		fmt.Sprintf("%s(data []byte) (%s, bool)", f.matrix, result))
	p.line("v := r.%s\nif len(v) == 0 {\nreturn %s{}, false\n}", f.goName, result)
	p.line("return codec.Matrix(data, v[0].%s, v[len(v)-1].%[1]s, len(v), %d)\n}\n", b.vector.goName, f.typ.elem.least())
}

// place names a value in errors.
type place struct {
	owner *def
	field string
}

func (w place) String() string {
	if w.field == "" {
		return w.owner.Label()
	}
	return w.owner.Label() + "." + w.field
}

func (w place) quoted() string { return strconv.Quote(w.String()) }

// present returns the test for a message's field, and the expression for its value.
func (m *member) present() (test, value string) {
	x := "r." + m.goName
	switch m.typ.presence() {
	case byOpt:
		return x + ".Set", x + ".Value"
	default:
		// Go indexes, ranges over and selects through a pointer alike.
		return x + " != nil", x
	}
}

// written returns the fields that are on the wire.
func (d *def) written() []*member {
	var fields []*member
	for _, f := range d.fields {
		if d.IsStruct() || !f.Deprecated {
			fields = append(fields, f)
		}
	}
	return fields
}

// each opens a loop over the array or map x, and returns the expression for an element.
func (p *printer) each(x string) (element, index string) {
	i := p.temp("i")
	p.line("for %s := range %s {", i, x)
	return x + "[" + i + "]", i
}

// eachPointer is each for elements with fields: it finds each element once.
func (p *printer) eachPointer(x string, t *typ) (element, index string) {
	element, index = p.each(x)
	if t.IsMap() || t.elem.IsRecord() {
		v := p.temp("v")
		p.line("%s := &%s", v, element)
		element = v
	}
	return element, index
}
