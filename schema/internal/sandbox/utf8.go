package sandbox

import (
	"unicode/utf8"

	lua "github.com/yuin/gopher-lua"
)

const invalidUTF8 = "invalid UTF-8 code"

func (m *machine) openUTF8() {
	library := m.library("utf8")
	m.define(library, map[string]func() int{
		"char": m.utf8Char, "codepoint": m.utf8Codepoint, "codes": m.utf8Codes, "len": m.utf8Len, "offset": m.utf8Offset,
	})
	library.RawSetString("charpattern", lua.LString("[\x00-\x7F\xC2-\xFD][\x80-\xBF]*"))
}

// bytePosition reads an optional position in s, counted from 1 or from the end, that must lie from least to most.
func (m *machine) bytePosition(n int, s string, fallback, least, most int) int {
	i := m.OptInt(n, fallback)
	if i < 0 {
		i = max(i+len(s)+1, 0)
	}
	if i < least || i > most {
		m.ArgError(n, "position out of bounds")
	}
	return i
}

// decodeRune returns the character that s starts with and its size, which is 0 if s is not UTF-8.
func (m *machine) decodeRune(s string) (lua.LNumber, int) {
	m.step(1)
	c, size := utf8.DecodeRuneInString(s)
	if c == utf8.RuneError && size <= 1 {
		size = 0
	}
	return lua.LNumber(c), size
}

func (m *machine) utf8Char() int {
	m.charge(float64(utf8.UTFMax * m.GetTop()))
	var text []byte
	for n := 1; n <= m.GetTop(); n++ {
		c := m.checkBits(n)
		if c > utf8.MaxRune || !utf8.ValidRune(rune(c)) {
			m.ArgError(n, "not a Unicode character")
		}
		text = utf8.AppendRune(text, rune(c))
	}
	return m.results(lua.LString(text))
}

func (m *machine) utf8Codepoint() (count int) {
	s := m.CheckString(1)
	at := m.bytePosition(2, s, 1, 1, len(s)+1)
	for last := m.bytePosition(3, s, at, 0, len(s)); at <= last; count++ {
		c, size := m.decodeRune(s[at-1:])
		if size == 0 {
			m.RaiseError(invalidUTF8)
		}
		m.Push(c)
		at += size
	}
	return count
}

func (m *machine) utf8Codes() int {
	s, next := m.CheckString(1), 0
	m.charge(closureCost)
	return m.results(m.NewFunction(func(*lua.LState) int {
		if next == len(s) {
			return 0
		}
		c, size := m.decodeRune(s[next:])
		if size == 0 {
			m.RaiseError(invalidUTF8)
		}
		next += size
		return m.results(lua.LNumber(next-size+1), c)
	}))
}

func (m *machine) utf8Len() int {
	s, count := m.CheckString(1), 0
	at := m.bytePosition(2, s, 1, 1, len(s)+1)
	for last := m.bytePosition(3, s, -1, 0, len(s)); at <= last; count++ {
		_, size := m.decodeRune(s[at-1:])
		if size == 0 {
			return m.results(lua.LNil, lua.LNumber(at))
		}
		at += size
	}
	return m.results(lua.LNumber(count))
}

// utf8Offset returns the first and last position of the nth character from a position.
func (m *machine) utf8Offset() int {
	s, n, start := m.CheckString(1), m.CheckInt(2), 1
	if n < 0 {
		start = len(s) + 1
	}
	at := m.bytePosition(3, s, start, 1, len(s)+1) - 1
	inside := func(i int) bool { m.step(1); return i > 0 && i < len(s) && !utf8.RuneStart(s[i]) }
	if n != 0 && inside(at) {
		m.RaiseError("the initial position is a continuation byte")
	}
	for inside(at) {
		at--
	}
	direction, moves := 1, n-1
	if n < 0 {
		direction, moves = -1, -n
	}
	for range moves {
		for at += direction; inside(at); {
			at += direction
		}
		if at < 0 || at > len(s) {
			return m.results(lua.LNil)
		}
	}
	end := at + 1
	for inside(end) {
		end++
	}
	return m.results(lua.LNumber(at+1), lua.LNumber(end))
}
