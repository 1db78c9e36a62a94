package syntax

import (
	"math/big"
	"strconv"
	"strings"
	"unicode/utf8"
)

func (p *parser) literal() *Literal {
	start, sign := p.peek(), ""
	if p.accept("-") {
		start.Unary, sign = true, "-"
		if p.peek().Kind != Number && !p.at("inf") {
			p.expected("a number")
		}
	}
	switch t := p.peek(); t.Kind {
	case Number, Word:
		return &Literal{start.To(t.Span), t.Kind, sign + p.take().Text}
	case String, Bytes:
		return &Literal{t.Span, t.Kind, p.unquote(p.take())}
	}
	p.expected("a value")
	return nil
}

func (p *parser) number(what string) *Literal {
	if p.peek().Kind != Number && !p.at("-") {
		p.expected(what)
	}
	return p.literal()
}

func (p *parser) stringLiteral(what string) *Literal {
	if p.peek().Kind != String {
		p.expected(what + " in quotes")
	}
	return p.literal()
}

// Integer reads a decimal or hexadecimal integer with an optional minus sign. It returns nil for anything else.
func Integer(text string) *big.Int {
	digits, negative := strings.CutPrefix(text, "-")
	base := 10
	if len(digits) > 2 && digits[0] == '0' && digits[1]|0x20 == 'x' {
		digits, base = digits[2:], 16
	}
	n, ok := new(big.Int).SetString(digits, base)
	if !ok {
		return nil
	}
	if negative {
		n.Neg(n)
	}
	return n
}

func (p *parser) unquote(t *Token) string {
	text, i, end := p.Source.Text, t.Off+1, t.End-1
	if t.Kind == Bytes {
		i++
	}
	var out []byte
	for i < end {
		switch c := text[i]; c {
		case text[end]: // a doubled quote
			out = append(out, c)
			i += 2
		case '\\':
			value, n, fault := escape(text[i:end], t.Kind == Bytes)
			if fault != "" {
				p.errorf(Span{i, i + n}, "%s", fault)
			}
			out = append(out, value...)
			i += n
		default:
			out = append(out, c)
			i++
		}
	}
	return string(out)
}

// escape reads the escape sequence that s starts with, and returns its value and length.
func escape(s string, bytes bool) (value string, n int, fault string) {
	if i := strings.IndexByte(`\nrt0"'`, s[1]); i >= 0 {
		return "\\\n\r\t\x00\"'"[i : i+1], 2, ""
	}
	switch s[1] {
	case 'x':
		if !bytes {
			return "", 2, `\x is only for byte strings (b"…"); in text write \u{…}`
		}
		b, err := strconv.ParseUint(s[2:min(4, len(s))], 16, 8)
		if err != nil || len(s) < 4 {
			return "", 2, `\x needs two hexadecimal digits`
		}
		return string([]byte{byte(b)}), 4, ""
	case 'u':
		digits, _, closed := strings.Cut(s[min(3, len(s)):min(10, len(s))], "}")
		c, err := strconv.ParseUint(digits, 16, 24)
		if err != nil || !closed || s[2] != '{' {
			return "", 2, `\u needs one to six hexadecimal digits in braces, as in \u{1F600}`
		}
		if n = len(digits) + 4; !utf8.ValidRune(rune(c)) {
			return "", n, s[:n] + " is a surrogate or above U+10FFFF, and so is not a character"
		}
		return string(rune(c)), n, ""
	}
	_, size := utf8.DecodeRuneInString(s[1:])
	return "", 1 + size, "unknown escape sequence " + strings.TrimSpace(s[:1+size])
}
