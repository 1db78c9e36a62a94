package syntax

// precedence is C's, for the binary operators of an enum member's value.
var precedence = map[string]int{"|": 1, "&": 2, "<<": 3, ">>": 3, "+": 4, "-": 4}

func (p *parser) enumMember(m *Member) {
	m.Name = p.name("a member's name")
	if p.at(";") || p.at(",") {
		p.fail(m.Name.Span, "an enum's member needs a value", `write "`+m.Name.Text+` = N;"`)
	}
	p.expect("=")
	start := p.peek().Span
	p.binary(m, 1, 1)
	m.ExprSpan = start.To(p.previous().Span)
}

// binary appends, in postfix order, an expression whose operators bind at least as tightly as least.
func (p *parser) binary(m *Member, least, depth int) {
	p.operand(m, depth)
	for precedence[p.peek().Text] >= least {
		op := p.take()
		p.binary(m, precedence[op.Text]+1, depth)
		m.Expr = append(m.Expr, *op)
	}
}

func (p *parser) operand(m *Member, depth int) {
	p.checkDepth(depth, "an expression is")
	switch t := p.peek(); {
	case t.Kind == Number || t.Kind == Word:
		m.Expr = append(m.Expr, *p.take())
	case p.accept("-") || p.accept("~"):
		t.Unary = true
		p.operand(m, depth+1)
		m.Expr = append(m.Expr, *t)
	case p.accept("("):
		p.binary(m, 1, depth+1)
		p.expect(")")
	default:
		p.expected("a number or an earlier member")
	}
}
