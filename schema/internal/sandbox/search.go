package sandbox

import (
	"math"
	"strings"

	lua "github.com/yuin/gopher-lua"
)

// subject reads the text and the pattern that string.find and its kin start with.
func (m *machine) subject() (*matcher, string) {
	return &matcher{m: m, text: m.CheckString(1)}, m.CheckString(2)
}

// offset reads the optional third argument, a position from 1 or from the end.
func (m *machine) offset(text string) int {
	i := m.OptInt(3, 1)
	if i < 0 {
		i += len(text) + 1
	}
	return min(max(i, 1)-1, len(text))
}

func (m *machine) find() int {
	x, pattern := m.subject()
	from := m.offset(x.text)
	if m.ToBool(4) {
		i := strings.Index(x.text[from:], pattern)
		if i < 0 {
			return m.results(lua.LNil)
		}
		return m.results(lua.LNumber(from+i+1), lua.LNumber(from+i+len(pattern)))
	}
	start, end := x.search(from, pattern)
	if end < 0 {
		return m.results(lua.LNil)
	}
	return m.results(lua.LNumber(start+1), lua.LNumber(end)) + m.results(x.values(start, end)[:len(x.captures)]...)
}

func (m *machine) match() int {
	x, pattern := m.subject()
	start, end := x.search(m.offset(x.text), pattern)
	if end < 0 {
		return m.results(lua.LNil)
	}
	return m.results(x.values(start, end)...)
}

func (m *machine) gmatch() int {
	x, pattern := m.subject()
	if strings.HasPrefix(pattern, "^") { // no anchor here
		m.charge(float64(len(pattern)))
		pattern = "%" + pattern
	}
	m.charge(closureCost)
	from := 0
	return m.results(m.NewFunction(func(*lua.LState) int {
		start, end := x.search(from, pattern)
		if end < 0 {
			return m.results(lua.LNil)
		}
		from = max(end, start+1)
		return m.results(x.values(start, end)...)
	}))
}

func (m *machine) gsub() int {
	x, pattern := m.subject()
	m.CheckTypes(3, lua.LTString, lua.LTNumber, lua.LTTable, lua.LTFunction)
	with, most := m.Get(3), m.OptInt(4, math.MaxInt)
	if strings.HasPrefix(pattern, "^") {
		most = min(most, 1)
	}
	var out strings.Builder
	write := func(s string) {
		m.charge(4 * float64(len(s))) // with the copies that growing leaves behind
		out.WriteString(s)
	}
	count, copied := 0, 0
	for from := 0; count < most; count++ {
		start, end := x.search(from, pattern)
		if end < 0 {
			break
		}
		write(x.text[copied:start])
		m.replace(write, with, x.text[start:end], x.values(start, end))
		copied, from = end, max(end, start+1)
	}
	write(x.text[copied:])
	return m.results(lua.LString(out.String()), lua.LNumber(count))
}

func (m *machine) replace(write func(string), with lua.LValue, whole string, captures []lua.LValue) {
	var value lua.LValue
	switch with := with.(type) {
	case *lua.LTable:
		value = with.RawGet(captures[0])
	case *lua.LFunction:
		m.Push(with)
		m.Call(m.results(captures...), 1)
		value = m.Get(-1)
		m.Pop(1)
	default:
		m.expand(write, lua.LVAsString(with), whole, captures)
		return
	}
	switch {
	case lua.LVIsFalse(value):
		write(whole)
	case lua.LVCanConvToString(value):
		write(lua.LVAsString(value))
	default:
		m.RaiseError("invalid replacement value (a %s)", value.Type())
	}
}

// expand writes a replacement in which %0 to %9 stand for the match and its captures.
func (m *machine) expand(write func(string), template, whole string, captures []lua.LValue) {
	for {
		m.step(1)
		plain, rest, _ := strings.Cut(template, "%")
		if write(plain); rest == "" {
			return
		}
		switch c := rest[0]; {
		case c < '0' || c > '9':
			write(rest[:1])
		case c == '0':
			write(whole)
		case int(c-'1') < len(captures):
			write(lua.LVAsString(captures[c-'1']))
		default:
			m.RaiseError("invalid capture index")
		}
		template = rest[1:]
	}
}
