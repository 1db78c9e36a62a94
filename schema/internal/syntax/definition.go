package syntax

import (
	"slices"

	"github.com/tensorbop/tensorbop/wire/descriptor"
)

var bodyKinds = map[string]descriptor.DefinitionKind{
	"enum":    descriptor.DefinitionKindEnum,
	"struct":  descriptor.DefinitionKindStruct,
	"message": descriptor.DefinitionKindMessage,
	"union":   descriptor.DefinitionKindUnion,
	"service": descriptor.DefinitionKindService,
}

// decl reads the documentation and decorators that open a declaration.
func (p *parser) decl() Decl {
	d := Decl{First: p.next}
	for {
		p.peek().Starts = true
		if doc := p.doc(p.next); doc != "" && d.Doc != "" {
			d.Doc += "\n" + doc
		} else {
			d.Doc += doc
		}
		if p.at("[") && p.ahead(1).Kind == Word {
			p.older(p.peek().Span, `write an attribute as a decorator: @name(…)`)
			p.skipAttribute()
			continue
		}
		if !p.at("@") {
			return d
		}
		d.Decorators = append(d.Decorators, p.usage())
	}
}

func (p *parser) skipAttribute() {
	for !p.accept("]") {
		if p.take().Kind == EOF {
			panic(bailout{})
		}
	}
}

// older reports syntax that Bebop had before the 2026 edition.
func (p *parser) older(at Span, hint string) {
	p.errorf(at, "this is the syntax of the older Bebop (versions 2 and 3), which is a different format").Hintf("%s", hint)
}

func (p *parser) visibility() descriptor.Visibility {
	switch {
	case p.accept("export"):
		return descriptor.VisibilityExport
	case p.accept("local"):
		return descriptor.VisibilityLocal
	}
	return descriptor.VisibilityDefault
}

// definition adds a definition to a list, as soon as its name is known, so that an error in it does not make its users fail too.
func (p *parser) definition(decl Decl, list *[]*Def) {
	d := &Def{Decl: decl, Visibility: p.visibility()}
	if p.at("readonly") {
		p.older(p.take().Span, `drop "readonly": a struct is immutable unless it says "mut"`)
	}
	if d.Mutable = p.accept("mut"); d.Mutable && !p.at("struct") {
		p.errorf(p.previous().Span, `only a struct can be "mut"`)
	}
	if p.depth > 0 && (p.at("const") || p.at("service") || p.at("#")) {
		p.fail(p.peek().Span, "only enums, structs, messages and unions can be nested", "move it to the top level")
	}
	p.definitionHead(d)
	*list = append(*list, d)
	broken := true
	defer func() { d.Broken, d.Last = d.Broken || broken, p.next-1 }()
	p.definitionTail(d)
	broken = false
}

func (p *parser) definitionHead(d *Def) {
	kind, hasBody := bodyKinds[p.peek().Text]
	switch {
	case hasBody:
		p.take()
		d.Kind, d.Name = kind, p.definitionName()
	case p.accept("const"):
		d.Kind, d.Type = descriptor.DefinitionKindConst, p.typ(1)
		d.Name = p.definitionName()
	case p.accept("#"):
		if !p.accept("decorator") {
			p.expected(`"decorator"`, "decorator")
		}
		p.expect("(")
		d.Kind, d.Name, d.Decorator = descriptor.DefinitionKindDecorator, p.definitionName(), &Decorator{}
	default:
		p.expected("a definition", openers...)
	}
}

func (p *parser) definitionName() Name {
	n := p.name("a name")
	p.refuseKeyword(n)
	return n
}

func (p *parser) refuseKeyword(n Name) {
	if slices.Contains(Keywords, n.Text) {
		p.errorf(n.Span, "%q is a keyword, and cannot name a definition", n.Text)
	}
}

func (p *parser) definitionTail(d *Def) {
	switch d.Kind {
	case descriptor.DefinitionKindConst:
		p.expect("=")
		d.Value = p.literal()
		p.semicolon()
		return
	case descriptor.DefinitionKindDecorator:
		p.expect(")")
	case descriptor.DefinitionKindEnum:
		if p.accept(":") {
			d.Type = p.typ(1)
		}
	case descriptor.DefinitionKindService:
		for more := p.accept("with"); more; more = p.accept(",") {
			d.With = append(d.With, p.dottedName("a service's name"))
		}
	}
	p.body(d)
}

func (p *parser) body(d *Def) {
	p.checkDepth(p.depth+1, "definitions are")
	open := p.peek().Span
	p.expect("{")
	p.depth++
	for !p.accept("}") {
		if p.peek().Kind == EOF {
			if p.previous().Kind == Invalid || d.Broken {
				panic(bailout{})
			}
			p.fail(open, `this "{" is never closed`, "")
		}
		if !p.try(func() { p.member(d) }) {
			d.Broken = true
			p.skipMember()
		}
	}
	p.depth--
}

func (p *parser) member(d *Def) {
	if d.Kind == descriptor.DefinitionKindDecorator {
		p.decoratorStatement(d.Decorator)
		return
	}
	m := &Member{Decl: p.decl()}
	if p.peek().Kind == Number && p.ahead(1).Text == "->" {
		p.older(p.peek().To(p.ahead(1).Span), `the number follows the name, as in "name(1): Type;", and a method has none`)
		panic(bailout{})
	}
	switch {
	case d.Kind == descriptor.DefinitionKindEnum:
		p.enumMember(m)
	case d.Kind == descriptor.DefinitionKindService:
		p.method(m)
	case p.atNested():
		p.definition(m.Decl, &d.Nested)
		p.accept(";")
		return
	case d.Kind == descriptor.DefinitionKindUnion:
		p.branch(d, m)
	default:
		p.field(d, m)
	}
	p.semicolon()
	m.Last = p.next - 1
	d.Members = append(d.Members, m)
}

// atNested tells a nested definition from a field or branch that is named by a keyword.
func (p *parser) atNested() bool {
	if p.at("#") {
		return true
	}
	if p.ahead(1).Kind != Word || !slices.Contains(openers, p.peek().Text) && !p.at("readonly") {
		return false
	}
	return p.ahead(2).Text != "(" // as in "export Name(1): …"
}

func (p *parser) field(d *Def, m *Member) {
	tagged := d.Kind == descriptor.DefinitionKindMessage
	p.refuseTypeFirst(tagged)
	m.Name = p.name("a field's name")
	switch {
	case p.at("("):
		if m.Tag = p.tag("a tag from 1 to 255"); !tagged {
			p.errorf(m.Tag.Span, "a struct's fields have no tags").Hintf("drop the tag, or make %s a message", d.Name.Text)
		}
	case tagged && p.at(":"):
		p.fail(m.Name.Span, "a message's field needs a tag", "write "+m.Name.Text+"(N): with N from 1 to 255")
	case tagged:
		p.expected(`"("`)
	}
	p.expect(":")
	m.Type = p.typ(1)
}

// refuseTypeFirst recognizes a field written "int32 x;", and a nested definition with a misspelt keyword.
func (p *parser) refuseTypeFirst(tagged bool) {
	after := p.ahead(1)
	if p.peek().Kind != Word || after.Kind != Word && after.Text != "[" && after.Text != "." {
		return
	}
	if after.Kind == Word && p.ahead(2).Text == "{" {
		p.expected("a field or a definition", openers...)
	}
	t := p.typ(1)
	name := p.name("a field's name")
	head := name.Text
	if tagged {
		head += "(N)"
	}
	p.older(t.To(name.Span), `write "`+head+": "+p.Source.Slice(t.Span)+`;"`)
	panic(bailout{})
}

func (p *parser) tag(what string) *Literal {
	p.expect("(")
	n := p.number(what)
	p.expect(")")
	return n
}

func (p *parser) branch(union *Def, m *Member) {
	start := p.peek().Span
	visibility := descriptor.VisibilityDefault
	if p.ahead(1).Kind == Word {
		visibility = p.visibility()
	}
	m.Name = p.name("a branch's name")
	m.Tag = p.tag("a discriminator from 0 to 255")
	p.expect(":")
	inline := &Def{Decl: Decl{Name: m.Name, Doc: m.Doc, First: m.First}, Kind: descriptor.DefinitionKindStruct, Visibility: visibility}
	switch {
	case p.at("union"):
		p.fail(p.peek().Span, "a union's branch cannot be a union", "wrap it in a struct")
	case p.accept("message"):
		inline.Kind = descriptor.DefinitionKindMessage
	case p.accept("mut"):
		inline.Mutable = true
	case p.at("struct"):
		p.errorf(p.take().Span, `an inline struct is written without "struct"`)
	case !p.at("{"):
		m.Type = p.typ(1)
		if visibility == descriptor.VisibilityLocal {
			p.errorf(start, `a branch that refers to a type defines nothing that could be "local"`)
		}
		return
	}
	p.refuseKeyword(m.Name)
	p.body(inline)
	inline.Last = p.next - 1
	m.Inline = inline
	union.Nested = append(union.Nested, inline)
}

func (p *parser) method(m *Member) {
	m.Name = p.name("a method's name")
	p.expect("(")
	m.Streams[0] = p.accept("stream")
	m.Type = p.methodType()
	p.expect(")")
	p.expect(":")
	m.Streams[1] = p.accept("stream")
	m.Response = p.methodType()
}

func (p *parser) methodType() *Type {
	if p.at(")") || p.at(";") {
		p.fail(p.peek().Span, "a method needs a request type and a response type", `for none, import "bebop/empty.bop" and use Empty`)
	}
	return p.typ(1)
}

func (p *parser) typ(depth int) *Type {
	t, _ := p.typeAt(depth)
	return t
}

// typeAt also returns how deep the type's innermost part lies, which each suffix adds to.
func (p *parser) typeAt(depth int) (t *Type, deepest int) {
	p.checkDepth(depth, "a type is")
	t, deepest = &Type{Span: p.peek().Span}, depth
	if p.at("map") && p.ahead(1).Text == "[" {
		p.next += 2
		var key, value int
		t.Key, key = p.typeAt(depth + 1)
		p.expect(",")
		t.Elem, value = p.typeAt(depth + 1)
		p.expect("]")
		deepest = max(key, value)
	} else {
		t.Name = p.dottedName("a type")
	}
	t.End = p.previous().End
	for p.accept("[") {
		deepest++
		p.checkDepth(deepest, "a type is")
		t = &Type{Span: t.Span, Elem: t}
		if !p.at("]") {
			t.Size = p.number(`"]" or a size`)
		}
		p.expect("]")
		t.End = p.previous().End
	}
	return t, deepest
}
