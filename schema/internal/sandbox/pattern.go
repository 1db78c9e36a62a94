package sandbox

import (
	"strings"

	lua "github.com/yuin/gopher-lua"
)

const (
	maxCaptures     = 32
	maxPatternDepth = 200

	// The end of a capture that is still open, and of one that is a position.
	captureOpen, capturePosition = -1, -2
)

// matcher matches Lua's patterns. It stands in for gopher-lua's, whose backtracking cannot be interrupted.
type matcher struct {
	m        *machine
	text     string
	captures []struct{ start, end int }
	depth    int
}

// at matches a pattern at an offset, and returns the end of the match or -1.
func (x *matcher) at(i int, pattern string) int {
	x.captures = x.captures[:0]
	return x.rest(i, pattern)
}

// rest matches what remains of a pattern, by way of the items that need no backtracking.
func (x *matcher) rest(i int, p string) int {
	if x.depth++; x.depth > maxPatternDepth {
		x.m.RaiseError("pattern too complex")
	}
	defer func() { x.depth-- }()
	for x.m.step(1); i >= 0 && p != ""; x.m.step(1) {
		switch {
		case p[0] == '(':
			return x.open(i, p[1:])
		case p[0] == ')':
			return x.close(i, p[1:])
		case p == "$" && i == len(x.text):
			return i
		case p == "$":
			return -1
		case len(p) > 1 && p[0] == '%' && strings.IndexByte("bf0123456789", p[1]) >= 0:
			i, p = x.special(i, p)
			continue
		}
		n := x.itemLength(p)
		if n < len(p) && strings.IndexByte("?*+-", p[n]) >= 0 {
			return x.repeat(i, p[:n], p[n], p[n+1:])
		}
		if !x.single(i, p[:n]) {
			return -1
		}
		i, p = i+1, p[n:]
	}
	return i
}

func (x *matcher) repeat(i int, item string, quantifier byte, p string) int {
	if quantifier == '-' {
		for ; ; i++ {
			if end := x.rest(i, p); end >= 0 || !x.single(i, item) {
				return end
			}
		}
	}
	least, n := 0, 0
	if quantifier == '+' {
		least = 1
	}
	for (quantifier != '?' || n == 0) && x.single(i+n, item) {
		n++
	}
	for ; n >= least; n-- {
		if end := x.rest(i+n, p); end >= 0 {
			return end
		}
	}
	return -1
}

func (x *matcher) open(i int, p string) int {
	n, state := len(x.captures), captureOpen
	if n == maxCaptures {
		x.m.RaiseError("too many captures")
	}
	if rest, ok := strings.CutPrefix(p, ")"); ok {
		p, state = rest, capturePosition
	}
	x.captures = append(x.captures, struct{ start, end int }{i, state})
	end := x.rest(i, p)
	if end < 0 {
		x.captures = x.captures[:n]
	}
	return end
}

func (x *matcher) close(i int, p string) int {
	n := len(x.captures) - 1
	for n >= 0 && x.captures[n].end != captureOpen {
		n--
	}
	if n < 0 {
		x.m.RaiseError("invalid pattern capture")
	}
	x.captures[n].end = i
	end := x.rest(i, p)
	if end < 0 {
		x.captures[n].end = captureOpen
	}
	return end
}

// special matches a balanced pair (%bxy), a frontier (%f[set]) or an earlier capture (%1).
func (x *matcher) special(i int, p string) (end int, rest string) {
	switch {
	case p[1] == 'b' && len(p) >= 4:
		return x.balanced(i, p[2], p[3]), p[4:]
	case strings.HasPrefix(p, "%f["):
		set := p[2 : 2+x.itemLength(p[2:])]
		if inSet(x.byteAt(i-1), set) || !inSet(x.byteAt(i), set) {
			return -1, ""
		}
		return i, p[2+len(set):]
	case p[1] == 'b' || p[1] == 'f':
		x.m.RaiseError("malformed pattern after %q", p[:2])
	}
	n := int(p[1]) - '1'
	if n < 0 || n >= len(x.captures) || x.captures[n].end < 0 {
		x.m.RaiseError("invalid capture index")
	}
	if earlier := x.text[x.captures[n].start:x.captures[n].end]; strings.HasPrefix(x.text[i:], earlier) {
		return i + len(earlier), p[2:]
	}
	return -1, ""
}

func (x *matcher) byteAt(i int) byte {
	if i < 0 || i >= len(x.text) {
		return 0
	}
	return x.text[i]
}

func (x *matcher) balanced(i int, opening, closing byte) int {
	if i >= len(x.text) || x.text[i] != opening {
		return -1
	}
	for depth := 1; i+1 < len(x.text); {
		x.m.step(1)
		switch i++; x.text[i] {
		case closing:
			if depth--; depth == 0 {
				return i + 1
			}
		case opening:
			depth++
		}
	}
	return -1
}

// itemLength measures the character, class or set that a pattern starts with.
func (x *matcher) itemLength(p string) int {
	switch {
	case p == "%":
		x.m.RaiseError("malformed pattern (ends with %q)", p)
	case p[0] == '%':
		return 2
	case p[0] != '[':
		return 1
	}
	first := len(p) - len(strings.TrimPrefix(p[1:], "^"))
	for n := first; n < len(p); n++ {
		if p[n] == '%' {
			n++
		} else if p[n] == ']' && n > first {
			return n + 1
		}
	}
	x.m.RaiseError("malformed pattern (missing ']')")
	return 0
}

func (x *matcher) single(i int, item string) bool {
	x.m.step(1 + len(item)/16)
	if i >= len(x.text) {
		return false
	}
	switch c := x.text[i]; item[0] {
	case '.':
		return true
	case '%':
		return inClass(c, item[1])
	case '[':
		return inSet(c, item)
	default:
		return c == item[0]
	}
}

func inSet(c byte, set string) bool {
	set, negated := strings.CutPrefix(set[1:len(set)-1], "^")
	found := false
	for set != "" && !found {
		switch {
		case len(set) > 1 && set[0] == '%':
			found, set = inClass(c, set[1]), set[2:]
		case len(set) > 2 && set[1] == '-':
			found, set = set[0] <= c && c <= set[2], set[3:]
		default:
			found, set = set[0] == c, set[1:]
		}
	}
	return found != negated
}

var classes = map[byte]string{
	'a': "[a-zA-Z]", 'c': "[\x00-\x1f\x7f]", 'd': "[0-9]", 'g': "[!-~]", 'l': "[a-z]", 'p': "[!-/:-@[-`{-~]",
	's': "[ \t-\r]", 'u': "[A-Z]", 'w': "[a-zA-Z0-9]", 'x': "[a-fA-F0-9]", 'z': "[\x00]",
}

func inClass(c, class byte) bool {
	if set, ok := classes[class|0x20]; ok {
		return inSet(c, set) == (class >= 'a')
	}
	return c == class
}

// values returns the captures of the last match, or the match itself if there are none.
func (x *matcher) values(start, end int) []lua.LValue {
	if len(x.captures) == 0 {
		return []lua.LValue{lua.LString(x.text[start:end])}
	}
	values := make([]lua.LValue, len(x.captures))
	for i, c := range x.captures {
		switch c.end {
		case captureOpen:
			x.m.RaiseError("unfinished capture")
		case capturePosition:
			values[i] = lua.LNumber(c.start + 1)
		default:
			values[i] = lua.LString(x.text[c.start:c.end])
		}
	}
	return values
}

// search finds the first match at or after an offset. The end is -1 if there is none.
func (x *matcher) search(from int, pattern string) (start, end int) {
	pattern, anchored := strings.CutPrefix(pattern, "^")
	for start = from; start <= len(x.text); start++ {
		if end = x.at(start, pattern); end >= 0 || anchored {
			return start, end
		}
	}
	return start, -1
}
