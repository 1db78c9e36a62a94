package sandbox

import (
	"math"
	"math/big"

	lua "github.com/yuin/gopher-lua"
)

// The reference compiler embeds Lua 5.5 and a library named bit. This file and
// utf8.go add to Lua 5.1 what blocks written for it use.

// targetNames are the globals that hold the bits of descriptor.DecoratorTarget, from bit 0.
var targetNames = []string{"ENUM", "STRUCT", "MESSAGE", "UNION", "FIELD", "SERVICE", "METHOD", "BRANCH"}

func (m *machine) openModernLibraries() {
	for i, name := range targetNames {
		m.SetGlobal(name, lua.LNumber(int(1)<<i))
	}
	m.SetGlobal("ALL", lua.LNumber(int(1)<<len(targetNames)-1))

	bitwise := func(f func(a, b uint64) uint64) func() int {
		return func() int { return m.bitsResult(f(m.checkBits(1), m.checkBits(2))) }
	}
	m.define(m.library("bit"), map[string]func() int{
		"band":   bitwise(func(a, b uint64) uint64 { return a & b }),
		"bor":    bitwise(func(a, b uint64) uint64 { return a | b }),
		"bxor":   bitwise(func(a, b uint64) uint64 { return a ^ b }),
		"lshift": bitwise(func(a, b uint64) uint64 { return a << b }),
		"rshift": bitwise(func(a, b uint64) uint64 { return a >> b }),
		"bnot":   func() int { return m.bitsResult(^m.checkBits(1)) },
	})
	numbers := m.library("math")
	m.define(numbers, map[string]func() int{
		"type": m.numberType, "tointeger": m.toInteger, "log": m.logarithm,
		"ult": func() int { return m.results(lua.LBool(m.checkBits(1) < m.checkBits(2))) },
	})
	numbers.RawSetString("maxinteger", lua.LNumber(math.MaxInt64))
	numbers.RawSetString("mininteger", lua.LNumber(math.MinInt64))
	m.define(m.library("table"), map[string]func() int{"pack": m.pack, "move": m.move})
	m.openUTF8()
}

// library returns the global table of that name, which it makes if need be.
func (m *machine) library(name string) *lua.LTable {
	if m.GetGlobal(name) == lua.LNil {
		m.SetGlobal(name, m.NewTable())
	}
	return m.GetGlobal(name).(*lua.LTable)
}

// isInteger reports whether x is whole and fits an int64.
func isInteger(x float64) bool { return x == math.Trunc(x) && x >= math.MinInt64 && x < math.MaxInt64 }

// checkBits reads an argument as 64 bits, in two's complement.
func (m *machine) checkBits(n int) uint64 {
	x := float64(m.CheckNumber(n))
	switch {
	case isInteger(x):
		return uint64(int64(x))
	case !(x >= 1<<63 && x < 1<<64):
		m.ArgError(n, "not a whole number of 64 bits")
	}
	return uint64(x)
}

// bitsResult refuses a result that a double would round.
func (m *machine) bitsResult(bits uint64) int {
	x, accuracy := big.NewInt(int64(bits)).Float64()
	if accuracy != big.Exact {
		m.RaiseError("the result %#x needs more than the 53 bits of a number in Lua 5.1", bits)
	}
	return m.results(lua.LNumber(x))
}

func (m *machine) numberType() int {
	switch x, isNumber := m.CheckAny(1).(lua.LNumber); {
	case !isNumber:
		return m.results(lua.LNil)
	case isInteger(float64(x)):
		return m.results(lua.LString("integer"))
	}
	return m.results(lua.LString("float"))
}

func (m *machine) toInteger() int {
	if x, isNumber := m.CheckAny(1).(lua.LNumber); isNumber && isInteger(float64(x)) {
		return m.results(x)
	}
	return m.results(lua.LNil)
}

func (m *machine) logarithm() int {
	x := float64(m.CheckNumber(1))
	switch base := float64(m.OptNumber(2, math.E)); base {
	case 2:
		x = math.Log2(x)
	case 10:
		x = math.Log10(x)
	default:
		x = math.Log(x) / math.Log(base)
	}
	return m.results(lua.LNumber(x))
}

func (m *machine) pack() int {
	n := m.GetTop()
	m.charge(float64(tableCost + n*slotCost))
	t := m.CreateTable(n, 1)
	for i := 1; i <= n; i++ {
		t.RawSetInt(i, m.Get(i))
	}
	t.RawSetString("n", lua.LNumber(n))
	return m.results(t)
}

func (m *machine) move() int {
	from, first, last, at := m.CheckTable(1), m.CheckNumber(2), m.CheckNumber(3), m.CheckNumber(4)
	to := m.OptTable(5, from)
	for i := lua.LNumber(0); i <= last-first; i++ {
		offset := i
		if at > first { // backwards, in case the ranges overlap
			offset = last - first - i
		}
		m.step(1)
		m.grow(to, at+offset)
		m.RawSet(to, at+offset, from.RawGet(first+offset))
	}
	return m.results(to)
}
