package sandbox

import (
	"context"
	"maps"
	"math"
	"slices"
	"time"

	lua "github.com/yuin/gopher-lua"

	"github.com/tensorbop/tensorbop/schema/internal/syntax"
)

const (
	// Comparing long strings or measuring a long table is one step however long it takes, so time is
	// bounded too. Each lap counts for at most maxLap, lest a suspended process be taken for a slow one.
	maxTime     = 2 * time.Second
	maxLap      = 100 * time.Millisecond
	stepsPerLap = 64

	maxCallDepth = 200
	maxRegisters = 8192
)

// machine is an interpreter, with the state of its current run.
type machine struct {
	*lua.LState
	runState
}

// runState is what one run of a block sees, and what it has spent.
type runState struct {
	env     *Env
	refusal *Error

	steps, memory int
	nextLap       int
	lapStart      time.Time
	elapsed       time.Duration

	assigned []lua.LValue        // the tables of the assignments being evaluated
	slots    map[*lua.LTable]int // how much of each table's array has been charged
}

// stepper is a context that the interpreter asks before each instruction whether it is done.
type stepper struct {
	context.Context
	m *machine
}

func (s stepper) Done() <-chan struct{} {
	s.m.step(1)
	return nil
}

func newMachine() *machine {
	m := &machine{}
	m.LState = lua.NewState(lua.Options{
		SkipOpenLibs: true, CallStackSize: maxCallDepth, MinimizeStackMemory: true,
		RegistrySize: 256, RegistryGrowStep: 256, RegistryMaxSize: maxRegisters,
	})
	m.openLibraries()
	m.openModernLibraries()
	m.define(m.G.Global, map[string]func() int{
		"error": m.refuse, "warn": m.warn, "is_power_of_two": m.isPowerOfTwo, "is_valid_identifier": m.isIdentifier,
		guardConcat: m.concat, guardTable: m.newTable, guardClosure: m.newClosure,
		guardObject: m.assignTo, guardKey: m.assignAt, guardField: m.newField,
	})
	m.SetContext(stepper{context.Background(), m})
	return m
}

// begin starts a run with full budgets.
func (m *machine) begin(env *Env) {
	m.SetTop(0)
	m.runState = runState{env: env, lapStart: time.Now(), slots: map[*lua.LTable]int{}}
}

func sortedKeys[V any](m map[string]V) []string { return slices.Sorted(maps.Keys(m)) }

// define adds functions in a fixed order, since pairs shows it.
func (m *machine) define(table *lua.LTable, functions map[string]func() int) {
	for _, name := range sortedKeys(functions) {
		f := functions[name]
		table.RawSetString(name, m.NewFunction(func(*lua.LState) int { return f() }))
	}
}

func (m *machine) results(values ...lua.LValue) int {
	for _, v := range values {
		m.Push(v)
	}
	return len(values)
}

func (m *machine) step(n int) {
	if m.steps += n; m.steps > MaxSteps {
		m.RaiseError("the block did not finish within its budget of %d steps", MaxSteps)
	}
	if m.steps < m.nextLap {
		return
	}
	now := time.Now()
	m.elapsed += min(now.Sub(m.lapStart), maxLap)
	m.lapStart, m.nextLap = now, m.steps+stepsPerLap
	if m.elapsed > maxTime {
		m.RaiseError("the block did not finish within its budget of %v", maxTime)
	}
}

// charge counts bytes that are about to be allocated. Nothing is ever given back.
func (m *machine) charge(bytes float64) {
	if bytes > float64(MaxMemory-m.memory) {
		m.RaiseError("the block exceeded its budget of %d MiB of memory", MaxMemory>>20)
	}
	if bytes > 0 {
		m.memory += int(bytes)
	}
}

func luaValue(v any) lua.LValue {
	switch v := v.(type) {
	case bool:
		return lua.LBool(v)
	case float64:
		return lua.LNumber(v)
	case string:
		return lua.LString(v)
	}
	return lua.LNil
}

func (m *machine) spanTable(s Span) *lua.LTable {
	t := m.CreateTable(0, 4)
	t.RawSetString("off", lua.LNumber(s.Off))
	t.RawSetString("len", lua.LNumber(s.Len))
	t.RawSetString("start_line", lua.LNumber(s.Line))
	t.RawSetString("start_col", lua.LNumber(s.Column))
	return t
}

// remark reads the arguments of error and warn.
func (m *machine) remark(fallback string) (string, *Span) {
	message := fallback
	if m.Get(1) != lua.LNil {
		message = clip(m.CheckString(1))
	}
	t, ok := m.Get(2).(*lua.LTable)
	if !ok || t.RawGetString("off") == lua.LNil {
		return message, nil
	}
	return message, &Span{Off: int(lua.LVAsNumber(t.RawGetString("off"))), Len: int(lua.LVAsNumber(t.RawGetString("len")))}
}

func (m *machine) refuse() int {
	message, at := m.remark("validation error")
	m.refusal = &Error{Message: message, Span: at, Refusal: true}
	m.RaiseError("refused")
	return 0
}

func (m *machine) warn() int {
	m.env.Warn(m.remark("validation warning"))
	return 0
}

func (m *machine) isPowerOfTwo() int {
	n := float64(m.CheckNumber(1))
	fraction, _ := math.Frexp(n)
	return m.results(lua.LBool(n >= 1 && fraction == 0.5))
}

func (m *machine) isIdentifier() int { return m.results(lua.LBool(syntax.IsName(m.CheckString(1)))) }
