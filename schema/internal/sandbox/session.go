package sandbox

import (
	"fmt"
	"maps"

	lua "github.com/yuin/gopher-lua"
)

// MaxKept bounds what the runs of a session may allocate in all while they share
// their globals. Nothing tells which part of it the globals still hold.
const MaxKept = 256 << 20

// What a run allocates without being charged, roughly, in bytes.
const (
	stepCost  = 16
	paramCost = 1024 // the tables that describe a parameter, self or target
)

// Session runs the blocks of one build, which share their global variables as
// they do under the reference compiler. The zero Session is ready.
type Session struct {
	m       *machine
	initial map[variable]lua.LValue
	spent   int
}

// variable is a global, or an entry of a library's table.
type variable struct{ table, key lua.LValue }

// machineFor returns the interpreter, prepared for a run. Once the runs have
// allocated MaxKept it starts a new one, with a warning if that loses anything.
func (s *Session) machineFor(env *Env) *machine {
	if s.m != nil {
		s.spent += s.m.memory + stepCost*s.m.steps + paramCost*(2+len(s.m.env.Params))
	}
	if s.spent > MaxKept {
		if !maps.Equal(s.initial, s.m.variables()) {
			env.Warn(fmt.Sprintf("the globals that Lua blocks set are cleared here, since the blocks have allocated the limit of %d MiB; "+
				"declare with local what need not be shared", MaxKept>>20), nil)
		}
		*s = Session{}
	}
	if s.m == nil {
		s.m = newMachine()
		s.initial = s.m.variables()
	}
	s.m.begin(env)
	return s.m
}

func (m *machine) variables() map[variable]lua.LValue {
	all := map[variable]lua.LValue{}
	m.G.Global.ForEach(func(name, value lua.LValue) {
		all[variable{m.G.Global, name}] = value
		if library, ok := value.(*lua.LTable); ok {
			library.ForEach(func(key, value lua.LValue) { all[variable{library, key}] = value })
		}
	})
	return all
}

// scope returns the table in which a run looks up names. It holds self, target
// and the parameters, and passes every other name on to the shared globals.
func (m *machine) scope(env *Env) *lua.LTable {
	self, target := m.CreateTable(0, 4), m.CreateTable(0, len(env.Target))
	own := map[lua.LValue]lua.LValue{lua.LString("self"): self, lua.LString("target"): target}
	self.RawSetString("span", m.spanTable(env.Span))
	for _, p := range env.Params {
		param := m.CreateTable(0, 2)
		param.RawSetString("span", m.spanTable(p.Span))
		self.RawSetString(p.Name, param)
		own[lua.LString(p.Name)] = luaValue(p.Value)
	}
	for _, key := range sortedKeys(env.Target) {
		target.RawSetString(key, luaValue(env.Target[key]))
	}
	scope, lookup := m.CreateTable(0, 0), m.CreateTable(0, 2)
	scope.Metatable = lookup
	m.define(lookup, map[string]func() int{
		"__index": func() int {
			value, ok := own[m.Get(2)]
			if !ok {
				value = m.G.Global.RawGet(m.Get(2))
			}
			return m.results(value)
		},
		"__newindex": func() int {
			if _, ok := own[m.Get(2)]; ok {
				own[m.Get(2)] = m.Get(3)
			} else {
				m.G.Global.RawSet(m.Get(2), m.Get(3))
			}
			return 0
		},
	})
	return scope
}
