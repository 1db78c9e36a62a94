package syntax

import (
	"slices"
	"strings"
	"unicode"
	"unicode/utf8"
)

// TokenKind tells tokens apart.
type TokenKind uint8

// The kinds of token. Keywords are Words, since most may also name a field.
const (
	EOF TokenKind = iota
	Word
	Number
	String
	Bytes
	Lua
	Punct
	Invalid // already reported
)

// Token is a word, a literal or a sign.
type Token struct {
	Span
	Text     string
	Comments []Span // those between the token before and this one
	Kind     TokenKind
	Starts   bool // the parser found it to begin a declaration or a decorator
	Unary    bool // the parser found it to be a prefix operator
}

const (
	// MaxName bounds a name, a full name or a number, each of which is copied or parsed many times.
	MaxName = 512
	// maxTokens bounds a file's tokens, which take far more memory than its text.
	maxTokens = 1 << 21
)

// curlyQuotes are what word processors make of quotes. Each takes three bytes.
const curlyQuotes = "“”‘’„"

type lexer struct {
	src    *Source
	report *Report
	off    int
	tokens []Token
}

func lex(src *Source, r *Report) []Token {
	l := lexer{src: src, report: r, tokens: make([]Token, 0, len(src.Text)/8)}
	for {
		comments := l.skip()
		start := l.off
		kind := EOF
		switch {
		case start == len(src.Text) || r.Errors() > MaxErrors:
		case len(l.tokens) == maxTokens:
			r.Errorf(src, Span{start, start}, "the file has more than the limit of %d words and signs", maxTokens).
				Hintf("split it, and import the parts")
			kind, l.off = Invalid, len(src.Text)
		default:
			kind = l.token()
		}
		at := Span{start, l.off}
		if (kind == Word || kind == Number) && l.off-start > MaxName {
			r.Errorf(src, at, "a name or number is longer than the limit of %d characters", MaxName)
			kind = Invalid
		}
		if n := len(l.tokens); n == cap(l.tokens) { // append would copy a long list five times over
			l.tokens = slices.Grow(l.tokens, min(n, maxTokens+2-n))
		}
		l.tokens = append(l.tokens, Token{Span: at, Text: src.Slice(at), Comments: comments, Kind: kind})
		if kind == EOF {
			return l.tokens
		}
	}
}

// skip passes white space and returns the comments in it.
func (l *lexer) skip() (comments []Span) {
	for l.off < len(l.src.Text) {
		rest, start := l.src.Text[l.off:], l.off
		switch {
		case rest[0] == ' ' || '\t' <= rest[0] && rest[0] <= '\r':
			l.off++
			continue
		case strings.HasPrefix(rest, "//"):
			line, _, _ := strings.Cut(rest, "\n")
			l.off += len(line)
		case strings.HasPrefix(rest, "/*"):
			body, _, closed := strings.Cut(rest[2:], "*/")
			if !closed {
				return comments // token reports it
			}
			l.off += len(body) + 4
		default:
			return comments
		}
		comments = append(comments, Span{start, l.off})
	}
	return comments
}

func (l *lexer) token() TokenKind {
	rest := l.src.Text[l.off:]
	c := rest[0]
	switch {
	case c == '"' || c == '\'':
		return l.quoted(String)
	case strings.HasPrefix(rest, `b"`) || strings.HasPrefix(rest, "b'"):
		l.off++
		return l.quoted(Bytes)
	case isDigit(c):
		l.off += numberLength(rest)
		return Number
	case isWordByte(c):
		for l.off < len(l.src.Text) && isWordByte(l.src.Text[l.off]) {
			l.off++
		}
		return Word
	case strings.HasPrefix(rest, "/*"):
		l.report.Errorf(l.src, Span{l.off, l.off + 2}, "this comment is never closed").Hintf(`end it with "*/"`)
		l.off = len(l.src.Text)
		return Invalid
	case strings.HasPrefix(rest, "[["):
		return l.lua()
	case strings.HasPrefix(rest, "<<") || strings.HasPrefix(rest, ">>") || strings.HasPrefix(rest, "->"):
		l.off += 2
		return Punct
	case strings.IndexByte("{}()[];:,.=@#!?|&~+-", c) >= 0:
		l.off++
		return Punct
	}
	return l.stray(rest)
}

func (l *lexer) stray(rest string) TokenKind {
	c, size := utf8.DecodeRuneInString(rest)
	d := l.report.Errorf(l.src, Span{l.off, l.off + size}, "unexpected character %#U", c)
	switch {
	case strings.ContainsRune(curlyQuotes, c):
		d.Hintf(`write strings in straight quotes (")`)
		line, _, _ := strings.Cut(rest[size:], "\n")
		if n := strings.IndexAny(line, curlyQuotes); n >= 0 {
			size += n + len("”")
		}
	case unicode.IsSpace(c):
		d.Hintf("replace it with an ordinary space")
	case unicode.IsLetter(c):
		d.Hintf("names hold only ASCII letters, digits and _")
		size = len(rest) - len(strings.TrimLeftFunc(rest, unicode.IsLetter))
	case c == '<':
		d.Hintf("a list is written T[], and a map is written map[K, V]")
	}
	l.off += size
	return Invalid
}

func isDigit(c byte) bool { return '0' <= c && c <= '9' }

func isWordByte(c byte) bool { return c == '_' || isDigit(c) || 'a' <= c|0x20 && c|0x20 <= 'z' }

// IsName reports whether s is spelled like a name.
func IsName(s string) bool {
	for i := range len(s) {
		if !isWordByte(s[i]) {
			return false
		}
	}
	return s != "" && !isDigit(s[0])
}

// numberLength measures all that could belong to a number, so that "2x" is one bad number.
func numberLength(s string) int {
	hex := len(s) > 1 && s[1]|0x20 == 'x'
	n := 1
	for n < len(s) && (isWordByte(s[n]) || s[n] == '.' || !hex && (s[n] == '+' || s[n] == '-') && s[n-1]|0x20 == 'e') {
		n++
	}
	return n
}

func (l *lexer) quoted(kind TokenKind) TokenKind {
	text, start := l.src.Text, l.off
	quote := text[start]
	for i := start + 1; i < len(text); i++ {
		switch {
		case text[i] == '\\', text[i] == quote && i+1 < len(text) && text[i+1] == quote:
			i++
		case text[i] == quote:
			l.off = i + 1
			return kind
		}
	}
	l.report.Errorf(l.src, Span{start, start + 1}, "this string is never closed")
	l.off = len(text)
	return Invalid
}

func (l *lexer) lua() TokenKind {
	n := luaLength(l.src.Text[l.off+2:])
	if n < 0 {
		l.report.Errorf(l.src, Span{l.off, l.off + 2}, "this Lua block is never closed").
			Hintf(`end it with "]]", and close each "[" inside it`)
		l.off = len(l.src.Text)
		return Invalid
	}
	l.off += n + 4
	return Lua
}

// luaLength finds the "]]" that ends a block: not one that closes the brackets of t[u[1]] or stands in a string.
func luaLength(s string) int {
	var quote byte
	depth, comment := 0, false
	for i := 0; i < len(s); i++ {
		c := s[i]
		switch {
		case c == '\n':
			quote, comment = 0, false
		case quote != 0 && c == '\\':
			i++
		case quote != 0:
			if c == quote {
				quote = 0
			}
		case !comment && (c == '"' || c == '\''):
			quote = c
		case strings.HasPrefix(s[i:], "--"):
			comment = comment || !strings.HasPrefix(s[i:], "--[[") // a long comment's brackets are counted
		case depth == 0 && strings.HasPrefix(s[i:], "]]"):
			return i
		case comment:
		case c == '[':
			depth++
		case c == ']' && depth > 0:
			depth--
		}
	}
	return -1
}
