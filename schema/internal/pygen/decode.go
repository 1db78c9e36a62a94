package pygen

import (
	"fmt"
	"strconv"
	"strings"

	"github.com/tensorbop/tensorbop/schema/internal/model"
)

// maxLoops is the most loops that one function nests. Python allows 20 blocks.
const maxLoops = 8

// A value is something to read or write, and its place in the schema for errors.
type value struct {
	*model.Type
	place string
	expr  string // what to write
}

func field(d *model.Def, m *model.Member, expr string) value {
	return value{m.Type, d.Label() + "." + m.Name, expr}
}

func (v value) with(t *model.Type, expr string) value { return value{t, v.place, expr} }

func (p *printer) readerSignature(result string) string {
	return fmt.Sprintf("(b: _c.Input, at: %s, end: %[1]s, s: _c.State, depth: %[1]s) -> %s[%s, %[1]s]", p.builtin("int"), p.builtin("tuple"), result)
}

func (p *printer) reader(d *model.Def) {
	p.text("")
	p.line("@%s", p.builtin("staticmethod"))
	p.open("def _read%s", p.readerSignature(p.ref(d)))
	p.inBody(func() {
		if d.IsStruct() && len(d.Members) == 0 {
			p.line("return %s(), at", p.names[d])
			return
		}
		p.open("try")
		switch {
		case d.IsStruct():
			p.readStruct(d)
		case d.IsMessage():
			p.readMessage(d)
		default:
			p.readUnion(d)
		}
		p.next("except _c.READ_FAULTS as error")
		p.line("raise _c.unreadable(%q, at, error) from None", d.Label())
		p.close()
	})
}

func (p *printer) readStruct(d *model.Def) {
	if holdsItself(d) {
		p.raiseIf("not depth", "too_deep(%q, at, s)", d.Label())
		p.line("depth -= 1")
	}
	var fields []value
	for _, f := range d.Members {
		fields = append(fields, field(d, f, ""))
	}
	results := p.read(fields...)
	if d.Runs[len(d.Runs)-1].Size > 0 {
		p.raiseIf("at > end", "overrun(%q, end)", d.Label())
	}
	p.line("return %s(%s), at", p.names[d], strings.Join(results, ", "))
}

// enter reads the length of a message or a union, and moves end to where it ends.
func (p *printer) enter(d *model.Def, moreTests string) {
	p.line("(n,) = %s(b, at)", p.unpacker("I"))
	p.line("at += %d", model.CountSize)
	p.raiseIf("at + n > end or not n or not depth"+moreTests, "bad_frame(%q, at, n, end, s, depth)", d.Label())
	p.line("end = at + n")
	p.line("depth -= 1")
}

func (p *printer) readMessage(d *model.Def) {
	p.enter(d, " or b[at + n - 1]")
	if len(d.Members) == 0 {
		p.line("return %s(), end", p.names[d])
		return
	}
	message := p.temp()
	p.line("%s = %s()", message, p.names[d])
	p.open("while tag := b[at]")
	p.line("at += 1")
	keyword := "if"
	for _, f := range d.Members {
		p.open("%s tag == %d", keyword, f.Number)
		v := field(d, f, "")
		if isPointed(f.Type) {
			p.charge("1", p.footprint(f.Type).size, v)
		}
		if result := p.read(v)[0]; f.Deprecated {
			p.line("_ = %s  # deprecated, so dropped", result)
		} else {
			p.line("%s.%s = %s", message, p.names[f], result)
		}
		p.close()
		keyword = "elif"
	}
	p.open("else")
	p.line("break  # a newer field, whose length is unknown")
	p.close()
	p.raiseIf("at >= end", "unended(%q, at, end)", d.Label())
	p.close()
	p.line("return %s, end", message)
}

func (p *printer) readUnion(d *model.Def) {
	p.enter(d, "")
	p.line("tag = b[at]")
	p.line("at += 1")
	for _, b := range d.Members {
		p.open("if tag == %d", b.Number)
		v := field(d, b, "")
		p.charge("1", p.footprint(b.Type).size, v)
		result := p.read(v)[0]
		if !b.Inline {
			result = p.names[b] + "(" + result + ")"
		}
		p.line("return %s(%s), end", p.names[d], result)
		p.close()
	}
	p.charge("1", 4*pointerSize, value{place: d.Label()})
	p.line("return %s(_wire.UnknownBranch(tag, memoryview(b)[at:end])), end", p.names[d])
}

func (p *printer) unpacker(format string) string {
	return p.global("unpack", fmt.Sprintf(" = _c.unpacker(%q)", "<"+format))
}

func (p *printer) charge(n string, size uint64, v value) {
	if size > 0 {
		p.line("s.charge(%s, %d, %q, at)", n, size, v.place)
	}
}

// read prints the reading of consecutive values, and returns an expression for
// each. One call unpacks a run of scalars, and the count that follows it.
func (p *printer) read(values ...value) (results []string) {
	var (
		formats       string
		size          uint64
		targets, then []string
	)
	flush := func() {
		if formats != "" {
			p.line("%s = %s(b, at)", tuple(targets), p.unpacker(formats))
			for _, line := range then {
				p.line("%s", line)
			}
		}
		formats, targets, then = "", nil, nil
	}
	advance := func() {
		if flush(); size > 0 {
			p.line("at += %d", size)
		}
		size = 0
	}
	for _, v := range values {
		x := p.temp()
		switch {
		case format(v.Type) != "":
			formats, targets = formats+format(v.Type), append(targets, x)
			if isTime(v.Type) {
				then = append(then, fmt.Sprintf("%s = _c.%s(%[1]s, %[3]q, at + %d)", x, model.ScalarName(v.Kind), v.place, size))
			}
			x, size = p.fromUnpacked(v.Type, x), size+v.MinSize
		case v.IsRecord():
			advance()
			p.line("%s, at = %s._read(b, at, end, s, depth)", x, p.ref(v.Def))
		case v.IsFixedArray():
			advance()
			p.readElements(v, x)
		case v.IsString():
			formats, targets = formats+"I", append(targets, "n")
			flush()
			p.line("at += n + %d", size+model.FrameSize)
			p.raiseIf("at > end or b[at - 1]", "bad_string(%q, at, n, end)", v.place)
			p.line(`%s = str(b[at - n - 1 : at - 1], "utf-8", s.errors)`, x)
			size = 0
		default:
			formats, targets, size = formats+"I", append(targets, "n"), size+model.CountSize
			advance()
			p.readElements(v, x)
		}
		results = append(results, x)
	}
	advance()
	return results
}

// fromUnpacked converts what the module struct makes of a scalar.
func (p *printer) fromUnpacked(t *model.Type, x string) string {
	switch {
	case t.Def != nil:
		return p.ref(t.Def) + "(" + x + ")"
	case strings.HasSuffix(format(t), "s") && !isTime(t):
		return "_c." + model.ScalarName(t.Kind) + "(" + x + ")"
	}
	return x
}

// readElements reads an array or a map into x. Its count, if it has one, is in n.
func (p *printer) readElements(v value, x string) {
	count, size := "n", "n * "+strconv.FormatUint(v.ElemSize(), 10)
	if v.IsFixedArray() {
		count, size = strconv.Itoa(v.Length), strconv.FormatUint(v.MinSize, 10)
	} else if v.ElemSize() == 1 {
		size = "n"
	}
	if v.ElemSize() == 0 {
		p.readEmpties(v, x, count)
		return
	}
	p.raiseIf("at + "+size+" > end", "short(%q, at, %s, end)", v.place, size)
	switch {
	case v.IsBytes():
		p.line("%s: _wire.Bytes = memoryview(b)[at : at + %s]", x, size)
	case isView(v.Type) && v.Elem.IsBool():
		p.line("%s = _c.bools(b, %s, at)", x, count)
	case isView(v.Type):
		p.line("%s = _c.numbers(b, %s, %s, at)", x, dtype(v.Type), count)
	default:
		if !v.IsFixedArray() {
			p.charge("n", p.elementSize(v.Type), v)
		}
		if batchVector(v.Type) != nil {
			p.readBatch(v, x)
		} else {
			p.readEach(v, x, count)
		}
		return
	}
	p.line("at += %s", size)
}

// readEmpties reads an array whose elements take no bytes, and so are all one object.
func (p *printer) readEmpties(v value, x, count string) {
	if v.IsFixedArray() { // Go needs no memory for it, and Python must not take any amount
		p.charge("1", pointerSize*uint64(v.Length), v)
	} else {
		p.line("s.charge_empties(n, %q, at)", v.place)
	}
	p.line("%s = [%s] * %s", x, p.read(v.with(v.Elem, ""))[0], count)
}

// readBatch reads the rows of a batch at once if their vectors are equally long, and otherwise one by one.
func (p *printer) readBatch(v value, x string) {
	found, list := p.temp(), p.temp()
	p.line("%s: %s", x, p.annotation(v.Type))
	p.open("if %s := _c.read_batch(%s, b, at, end, n)", found, p.rowLayout(v.Elem.Def, batchVector(v.Type)))
	p.line("%s, at = %s", x, found)
	p.next("else")
	p.readEach(v, list, "n")
	p.line("%s = %s", x, list)
	p.close()
}

func (p *printer) readEach(v value, x, count string) {
	if v.IsMap() {
		p.line("%s: %s = {}", x, p.annotation(v.Type))
	} else {
		p.line("%s: list[%s] = []", x, p.annotation(v.Elem))
	}
	p.open("for _ in range(%s)", count)
	defer p.close()
	p.loops++
	defer func() { p.loops-- }()
	var parts []value
	if v.IsMap() {
		parts = append(parts, v.with(v.Key, ""))
	}
	var results []string
	if element := v.with(v.Elem, ""); p.loops < maxLoops || v.Elem.Elem == nil {
		results = p.read(append(parts, element)...)
	} else {
		results = append(p.read(parts...), p.temp())
		read := p.function("read", p.readerSignature(p.annotation(v.Elem)), func() { p.line("return %s, at", p.read(element)[0]) })
		p.line("%s, at = %s(b, at, end, s, depth)", results[len(parts)], read)
	}
	if v.IsMap() {
		p.line("%s[%s] = %s", x, results[0], results[1])
	} else {
		p.line("%s.append(%s)", x, results[0])
	}
}

// rowLayout returns the name of the codec's description of a batch's rows.
func (p *printer) rowLayout(d *model.Def, vector *model.Member) string {
	var formats [2]string // before the vector, and after
	var targets, arguments []string
	for i, f := range d.Members {
		x := "v" + strconv.Itoa(i+1)
		switch {
		case f == vector:
			arguments = append(arguments, "v0")
			continue
		case f.Number < vector.Number:
			formats[0] += format(f.Type)
		default:
			formats[1] += format(f.Type)
		}
		targets, arguments = append(targets, x), append(arguments, p.fromUnpacked(f.Type, x))
	}
	scalars := "_"
	if len(targets) > 0 {
		scalars = tuple(targets)
	}
	return p.global("ROW", fmt.Sprintf(": _c.Row[%s] = _c.Row(%q, %q, %d, %d, %s, lambda s: [%[1]s(%[7]s) for %s, v0 in s])",
		p.ref(d), formats[0], formats[1], d.Runs[0].Size, d.Type.MinSize, dtype(vector.Type), strings.Join(arguments, ", "), scalars))
}
