package syntax

import "slices"

var decoratorWords = []string{"targets", "multiple", "param", "validate", "export"}

func (p *parser) usage() *Usage {
	start := p.take().Span
	u := &Usage{Name: p.dottedName("a decorator's name")}
	if p.accept("(") {
		p.list(")", func() {
			var arg Arg
			if p.peek().Kind == Word && p.ahead(1).Text == ":" {
				arg.Name = p.name("a parameter's name")
				p.take()
			}
			arg.Value = p.literal()
			u.Args = append(u.Args, arg)
		})
	}
	u.Span = start.To(p.previous().Span)
	return u
}

func (p *parser) decoratorStatement(d *Decorator) {
	first := p.peek()
	first.Starts = true
	if !slices.Contains(decoratorWords, first.Text) {
		p.expected("targets, multiple, param, validate or export", decoratorWords...)
	}
	doc := p.doc(p.next)
	switch p.take().Text {
	case "targets":
		p.expect("=")
		for more := true; more; more = p.accept("|") {
			d.Targets = append(d.Targets, p.name("a target"))
		}
	case "multiple":
		p.expect("=")
		if d.Multiple = p.accept("true"); !d.Multiple && !p.accept("false") {
			p.expected("true or false")
		}
	case "param":
		d.Params = append(d.Params, p.param(doc))
	case "validate":
		p.luaBlock(first, &d.Validate)
	case "export":
		p.luaBlock(first, &d.Export)
	}
	p.accept(";")
}

func (p *parser) param(doc string) *Param {
	param := &Param{Name: p.name("a parameter's name"), Doc: doc}
	if param.Required = p.accept("!"); !param.Required && !p.accept("?") {
		p.expected(`"!" for a required parameter or "?" for an optional one`)
	}
	p.expect(":")
	param.Type = p.typ(1)
	if p.accept("=") {
		param.Default = p.literal()
	}
	if p.accept("in") {
		p.expect("[")
		p.list("]", func() { param.Allowed = append(param.Allowed, p.literal()) })
		if len(param.Allowed) == 0 {
			p.errorf(p.previous().Span, "the list of allowed values is empty")
		}
	}
	return param
}

func (p *parser) luaBlock(keyword *Token, block **Literal) {
	if p.peek().Kind != Lua {
		p.expected(`Lua between "[[" and "]]"`)
	}
	if *block != nil {
		p.errorf(keyword.Span, "the decorator has a second %s block", keyword.Text)
	}
	t := p.take()
	inner := Span{t.Off + 2, t.End - 2}
	*block = &Literal{Span: inner, Kind: Lua, Text: p.Source.Slice(inner)}
}
