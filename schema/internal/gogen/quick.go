package gogen

import (
	"fmt"
	"slices"
	"strings"
)

// A record that may hold only views gets a second decoder, which needs no State.
// On any failure it leaves the work, and the error, to the full one.
//
// A small record takes a dozen cycles, of which each taken branch costs two. So
// the code is shaped to run straight through. Go skips its write barrier by a
// taken branch, which only adjacent stores of pointers share: they are put off
// until the end. And Go lays out the last test so that its body follows it: the
// last tests are written as conditions for going on, not for giving up.

// maxStores is the most pointers that Go stores behind one test of its write barrier.
const maxStores = 4

// quickPath is the state of printing that decoder.
type quickPath struct {
	targets, values []string // of the assignments that have been put off
	nested          int      // the blocks that the last tests have opened
	jumps           bool     // the label "full" is in use
}

// quickDecode prints the quick decoder, if d has one, and opens the function that it falls back on.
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
	p.line("if codec.Quick(d) {\nb := codec.NewInput(data)")
	quick := decoder{printer: p, quick: &quickPath{}}
	if d.IsStruct() {
		quick.quickStruct(d)
	} else {
		quick.quickMessage(d)
	}
	quick.flushStores()
	p.line("return nil%s", strings.Repeat("\n}", 1+quick.quick.nested))
	if quick.quick.jumps {
		p.line("full:")
	}
	p.line("return r.decodeBebop(data, d)\n}\n")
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

// A leaf is a field of a struct, or of a struct within it, that is flat or a view.
type leaf struct {
	part
	where place
}

func (p *printer) leaves(d *def, x string) (all []leaf) {
	for _, f := range d.fields {
		if x := x + "." + f.goName; f.typ.IsRecord() && !f.typ.flatIn(p.file) {
			all = append(all, p.leaves(f.typ.def, x)...)
		} else if f.typ.least() > 0 {
			all = append(all, leaf{part{f.typ, x}, place{d, f.Name}})
		}
	}
	return all
}

// quickStruct reads a struct of flat fields and views. What the input holds beyond
// the struct's minimum size is spare, and the views must add up to exactly that.
// So each costs one comparison, and every offset is their sum so far and a constant.
func (p decoder) quickStruct(d *def) {
	size := d.typ.least()
	leaves := p.leaves(d, "r")
	views := len(slices.DeleteFunc(slices.Clone(leaves), func(l leaf) bool { return l.typ.Fixed }))
	if views == 0 {
		p.endIf(fmt.Sprintf("len(data) == %d", size))
	} else {
		p.giveUpIf(fmt.Sprintf("len(data) < %d", size))
		p.line("spare := uint64(len(data) - %d)", size)
	}
	at, taken := position{}, ""
	for _, l := range leaves {
		if l.typ.Fixed {
			p.loadFlat(l.typ, l.expr, at, l.where)
			at = at.add(l.typ.least())
			continue
		}
		n, sum := p.temp("n"), p.temp("a")
		bytes := n
		if l.typ.IsArray() {
			bytes = times(n, l.typ.elem.least())
		}
		p.line("%s := uint64(*codec.At[uint32](b, %s))\n%s := %s", n, at, sum, taken+bytes)
		if views--; views == 0 {
			p.endIf(sum + " == spare")
		} else {
			p.giveUpIf(sum + " > spare")
		}
		first := at.add(countSize)
		at, taken = position{"int(" + sum + ")", first.offset}, sum+" + "
		switch {
		case l.typ.IsString():
			p.giveUpIf(fmt.Sprintf("*codec.At[byte](b, %s) != 0", at))
			p.store(l.expr, fmt.Sprintf("b.Text(%s, int(%s))", first, n))
			at = at.add(1)
		case at.offset+l.typ.elem.least() <= size:
			p.store(l.expr, fmt.Sprintf("codec.InnerView[%s](b, %s, int(%s))", p.goType(l.typ.elem), first, n))
		default:
			p.store(l.expr, fmt.Sprintf("codec.View[%s](b, %s, int(%s))", p.goType(l.typ.elem), first, n))
		}
	}
}

// quickMessage reads a message whose fields are views, in rising order, up to an end marker that is its last byte.
func (p decoder) quickMessage(d *def) {
	p.giveUpIf(fmt.Sprintf("b.Lacks(0, %d) || b.Count(0)+%d != uint64(len(data))", frameSize, countSize))
	p.line("tag, at := b.Uint8(%d), %d", countSize, frameSize)
	for _, f := range d.fields {
		x := "r." + f.goName
		switch {
		case !p.isView(d, f):
			p.store(x, p.absent(d, f))
		case len(d.fields) > maxStores: // too many to wait in registers
			p.field(d, f, x)
			p.line("} else {\n%s = %s\n}", x, p.absent(d, f))
		default:
			v := p.temp("v")
			p.line("var %s %s", v, p.fieldType(d, f))
			p.field(d, f, v)
			p.line("}")
			p.store(x, v)
		}
	}
	p.endIf("tag == 0 && at == len(data)")
}

// giveUpIf prints a test that leaves the record to the full decoder.
func (p decoder) giveUpIf(test string) {
	if p.quick.nested == 0 {
		p.quick.jumps = true
		p.line("if %s {\ngoto full\n}", test)
	} else {
		p.endIf("!(" + test + ")")
	}
}

// endIf opens the block of one of the last tests.
func (p decoder) endIf(test string) {
	p.line("if %s {", test)
	p.quick.nested++
}

// store puts off an assignment to the record.
func (p decoder) store(x, value string) {
	if len(p.quick.targets) == maxStores {
		p.flushStores()
	}
	p.quick.targets, p.quick.values = append(p.quick.targets, x), append(p.quick.values, value)
}

// flushStores prints those as one assignment, so that no call comes between the stores.
func (p decoder) flushStores() {
	if q := p.quick; len(q.targets) > 0 {
		p.line("%s = %s", strings.Join(q.targets, ", "), strings.Join(q.values, ", "))
		q.targets, q.values = nil, nil
	}
}
