package sandbox

import (
	"math"
	"regexp"
	"strconv"
	"strings"
	"sync"

	lua "github.com/yuin/gopher-lua"
)

// permitted lists what is taken from gopher-lua's libraries, "" being the globals. Without pcall an
// exhausted budget cannot be ignored, and without math.random a build repeats.
var permitted = map[string][]string{
	"":       {"assert", "ipairs", "next", "pairs", "rawequal", "select", "tonumber", "tostring", "type", "unpack"},
	"string": {"byte", "char", "format", "len", "lower", "reverse", "sub", "upper"},
	"table":  {"concat", "getn", "insert", "maxn", "remove", "sort"},
	"math": {
		"abs", "acos", "asin", "atan", "atan2", "ceil", "cos", "cosh", "deg", "exp", "floor", "fmod", "frexp", "huge", "ldexp",
		"log10", "max", "min", "modf", "pi", "pow", "rad", "sin", "sinh", "sqrt", "tan", "tanh",
	},
}

// costs charge for a call before it is made, and mend the arguments that gopher-lua would treat unlike Lua.
var costs = map[string]func(*machine){
	"char": (*machine).costOfArguments, "format": (*machine).costOfFormat,
	"lower": (*machine).costOfCopy, "upper": (*machine).costOfCopy, "reverse": (*machine).costOfCopy,
	"concat": (*machine).costOfConcat, "insert": (*machine).costOfInsert, "sort": (*machine).costOfSort,
	"tonumber": (*machine).costOfToNumber,
}

// originals holds the permitted values. They are Go functions and numbers, which interpreters can share.
var originals = sync.OnceValue(func() map[string][]lua.LValue {
	state := lua.NewState()
	defer state.Close()
	values := map[string][]lua.LValue{}
	for library, names := range permitted {
		table := lua.LValue(state.G.Global)
		if library != "" {
			table = state.GetGlobal(library)
		}
		for _, name := range names {
			values[library] = append(values[library], state.GetField(table, name))
		}
	}
	return values
})

func (m *machine) openLibraries() {
	for _, library := range sortedKeys(permitted) {
		table := m.G.Global
		if library != "" {
			table = m.library(library)
		}
		for i, name := range permitted[library] {
			table.RawSetString(name, m.charged(originals()[library][i], costs[name]))
		}
	}
	text := m.GetGlobal("string").(*lua.LTable)
	m.define(text, map[string]func() int{"find": m.find, "match": m.match, "gmatch": m.gmatch, "gsub": m.gsub, "rep": m.repeat})
	methods := m.CreateTable(0, 1)
	methods.RawSetString("__index", text)
	m.SetMetatable(lua.LString(""), methods)
	m.SetField(m.GetGlobal("table"), "unpack", m.GetGlobal("unpack"))
	m.SetField(m.GetGlobal("math"), "huge", lua.LNumber(math.Inf(1)))
}

func (m *machine) charged(original lua.LValue, cost func(*machine)) lua.LValue {
	if cost == nil {
		return original
	}
	return m.NewFunction(func(state *lua.LState) int {
		cost(m)
		return original.(*lua.LFunction).GFunction(state)
	})
}

func (m *machine) costOfArguments() { m.charge(float64(m.GetTop())) }

func (m *machine) costOfCopy() { m.charge(float64(len(lua.LVAsString(m.Get(1))))) }

var decimal = regexp.MustCompile(`^[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?$`)

// costOfToNumber parses decimals itself: gopher-lua gives nil for "1e3", and for a whole number beyond 64 bits.
func (m *machine) costOfToNumber() {
	m.costOfCopy()
	s, isString := m.Get(1).(lua.LString)
	if text := strings.TrimSpace(string(s)); isString && m.OptInt(2, 10) == 10 && decimal.MatchString(text) {
		x, _ := strconv.ParseFloat(text, 64) // out of range gives infinity
		m.Replace(1, lua.LNumber(x))
	}
}

// repeat is string.rep, with the separator of later versions of Lua.
func (m *machine) repeat() int {
	text, n, separator := m.CheckString(1), math.Floor(float64(m.CheckNumber(2))), m.OptString(3, "")
	if !(n >= 1) || text == "" && separator == "" {
		return m.results(lua.LString(""))
	}
	m.charge(n * float64(len(text)+len(separator)))
	return m.results(lua.LString(strings.Repeat(separator+text, int(n))[len(separator):]))
}

// verb is what Lua allows in a format. Go's fmt, which does the work, would also take huge widths and reuse arguments.
var verb = regexp.MustCompile(`%[-+ #0]{0,5}\d{0,2}(\.\d{0,2})?[cdeEfgGioqsxX]|%%`)

func (m *machine) costOfFormat() {
	const widestNumber, widestEscape = 512, 5
	format := m.CheckString(1)
	m.step(len(format) / 8)
	if strings.Contains(verb.ReplaceAllString(format, ""), "%") {
		m.RaiseError("invalid conversion in a format string")
	}
	m.charge(float64(len(format)))
	// fmt would put its complaint about a wrong, missing or spare argument into the result.
	last := 1
	for _, v := range verb.FindAllString(format, -1) {
		switch v[len(v)-1] {
		case '%':
			continue
		case 's', 'q':
			m.Replace(last+1, lua.LString(m.CheckAny(last+1).String()))
		default:
			m.Replace(last+1, m.CheckNumber(last+1))
		}
		last++
		m.charge(widestNumber + widestEscape*float64(len(lua.LVAsString(m.Get(last)))))
	}
	m.SetTop(last)
}

func (m *machine) costOfConcat() {
	t, separator := m.CheckTable(1), m.OptString(2, "")
	first, last := max(m.OptInt(3, 1), 1), min(m.OptInt(4, t.Len()), t.Len())
	for i := first; i <= last; i++ {
		m.step(1)
		m.charge(float64(len(lua.LVAsString(t.RawGetInt(i))) + len(separator)))
	}
}

func (m *machine) costOfInsert() {
	t := m.CheckTable(1)
	if m.GetTop() > 2 {
		m.grow(t, lua.LNumber(m.CheckInt(2)))
	}
	m.grow(t, lua.LNumber(t.Len()+1))
}

// costOfSort makes each comparison a step, since a comparison of strings or by a library function runs no instruction.
func (m *machine) costOfSort() {
	less := m.Get(2)
	m.SetTop(1)
	m.Push(m.NewFunction(func(*lua.LState) int {
		m.step(1)
		a, b := m.Get(1), m.Get(2)
		if less == lua.LNil {
			return m.results(lua.LBool(m.LessThan(a, b)))
		}
		m.results(less, a, b)
		m.Call(2, 1)
		return 1
	}))
}
