package syntax

import (
	"fmt"
	"slices"
	"strings"
)

// MaxDepth bounds the nesting of definitions, of types and of expressions.
const MaxDepth = 32

// Keywords cannot name a definition.
var Keywords = []string{
	"const", "edition", "enum", "export", "false", "import", "local", "map", "message",
	"mut", "package", "service", "stream", "struct", "true", "union", "with",
}

// openers can begin a top-level statement.
var openers = []string{"const", "edition", "enum", "export", "import", "local", "message", "mut", "package", "service", "struct", "union"}

type parser struct {
	*File
	report *Report
	next   int // index into Tokens
	depth  int // of definitions
}

// bailout unwinds the parser to the statement in which it met an error.
type bailout struct{}

// Parse reads a file, and goes on after an error at the next statement.
func Parse(src *Source, r *Report) *File {
	p := parser{File: &File{Source: src, Tokens: lex(src, r)}, report: r}
	for p.peek().Kind != EOF && r.Errors() <= MaxErrors {
		start := p.next
		if !p.try(p.topLevel) {
			p.skipTopLevel(start)
		}
	}
	return p.File
}

func (p *parser) topLevel() {
	first := p.next == 0
	p.peek().Starts = true
	keyword := p.peek().Span
	switch {
	case p.accept("edition"):
		if !first {
			p.errorf(keyword, "the edition must be the first statement of the file")
		}
		p.expect("=")
		if v := p.stringLiteral("an edition"); v.Text != "2026" {
			p.errorf(v.Span, "unknown edition %q", v.Text).Hintf(`the only edition is "2026"`)
		}
	case p.accept("package"):
		name := p.dottedName("a package name")
		switch {
		case p.Package != "":
			p.errorf(keyword, "the file already has a package")
		case len(p.Defs) > 0:
			p.errorf(keyword, "the package must come before the definitions")
		case len(p.Imports) > 0:
			p.errorf(keyword, "the package must come before the imports")
		}
		p.Package = name.Text
	case p.accept("import"):
		if len(p.Defs) > 0 {
			p.errorf(keyword, "imports must come before the definitions")
		}
		p.Imports = append(p.Imports, p.stringLiteral("a file's path"))
	default:
		p.definition(p.decl(), &p.Defs)
	}
	p.accept(";")
}

// try runs parse, and reports whether it got to its end.
func (p *parser) try(parse func()) (ok bool) {
	depth := p.depth
	defer func() {
		if r := recover(); r != nil {
			if _, is := r.(bailout); !is {
				panic(r)
			}
			p.depth = depth
		}
	}()
	parse()
	return true
}

// skipTopLevel moves to the next token outside braces that can begin a statement.
func (p *parser) skipTopLevel(start int) {
	p.next = max(p.next, start+1)
	for depth := 0; p.peek().Kind != EOF; p.next++ {
		switch text := p.peek().Text; {
		case text == "{":
			depth++
		case text == "}":
			depth = max(depth-1, 0)
		case depth == 0 && (text == "@" || text == "#" || slices.Contains(openers, text) && p.ahead(1).Text != ":"):
			return
		}
	}
}

// skipMember moves past the member in error: to its ";", the end of its own braces, or the end of the body.
func (p *parser) skipMember() {
	for depth := 0; p.peek().Kind != EOF; {
		if depth == 0 && p.at("}") {
			return
		}
		switch text := p.take().Text; {
		case text == "{":
			depth++
		case text == "}" && depth > 1:
			depth--
		case text == "}":
			p.accept(";")
			return
		case text == ";" && depth == 0:
			return
		}
	}
}

func (p *parser) peek() *Token { return p.ahead(0) }

func (p *parser) ahead(n int) *Token { return &p.Tokens[min(p.next+n, len(p.Tokens)-1)] }

func (p *parser) previous() *Token { return &p.Tokens[max(p.next-1, 0)] }

func (p *parser) take() *Token {
	t := p.peek()
	if t.Kind != EOF {
		p.next++
	}
	return t
}

func (p *parser) at(text string) bool { return p.peek().Text == text }

func (p *parser) accept(text string) bool {
	if !p.at(text) {
		return false
	}
	p.next++
	return true
}

func (p *parser) expect(text string) {
	if !p.accept(text) {
		p.expected(fmt.Sprintf("%q", text))
	}
}

// semicolon ends a member. One missing at the end of a line is reported there, and the next line is still read.
func (p *parser) semicolon() {
	last := p.previous()
	switch {
	case p.accept(";"):
	case p.peek().Kind != Invalid && (p.at("}") || p.onNewLine()):
		p.errorf(Span{last.End, last.End}, `expected ";" after %s`, describe(last))
	default:
		p.expected(`";"`)
	}
}

func (p *parser) onNewLine() bool {
	return strings.Contains(p.Source.Text[p.previous().End:p.peek().Off], "\n")
}

func (p *parser) errorf(at Span, format string, args ...any) *Diagnostic {
	return p.report.Errorf(p.Source, at, format, args...)
}

// fail reports an error and gives up the statement.
func (p *parser) fail(at Span, message, hint string) {
	p.errorf(at, "%s", message).Hintf("%s", hint)
	panic(bailout{})
}

// expected fails at the next token, and suggests the word that it may be a misspelling of.
func (p *parser) expected(what string, words ...string) {
	if t := p.peek(); t.Kind != Invalid && (t.Kind != EOF || p.previous().Kind != Invalid) {
		p.errorf(t.Span, "expected %s, found %s", what, describe(t)).Suggest(t.Text, slices.Values(words))
	}
	panic(bailout{})
}

func (p *parser) checkDepth(depth int, what string) {
	if depth > MaxDepth {
		p.fail(p.peek().Span, fmt.Sprintf("%s nested deeper than the limit of %d", what, MaxDepth), "")
	}
}

func describe(t *Token) string {
	switch t.Kind {
	case EOF:
		return "the end of the file"
	case String, Bytes:
		return "a string"
	case Lua:
		return "a Lua block"
	}
	return fmt.Sprintf("%q", t.Text)
}

func (p *parser) name(what string) Name {
	if p.peek().Kind != Word {
		p.expected(what)
	}
	t := p.take()
	return Name{t.Span, t.Text}
}

func (p *parser) dottedName(what string) Name {
	n := p.name(what)
	for p.accept(".") {
		part := p.name("a name")
		n = Name{n.To(part.Span), n.Text + "." + part.Text}
		if len(n.Text) > MaxName {
			p.fail(n.Span, fmt.Sprintf("a name is longer than the limit of %d characters", MaxName), "")
		}
	}
	return n
}

// list parses items separated by commas, up to and including the closing sign.
func (p *parser) list(closing string, item func()) {
	for !p.at(closing) {
		item()
		if !p.accept(",") {
			break
		}
	}
	p.expect(closing)
}
