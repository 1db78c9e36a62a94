// Package sandbox runs the Lua blocks of decorators: without files, the
// operating system or the loading of code, and within budgets.
//
// gopher-lua has no hook on allocation, so memory is counted in three ways. A
// block's tree is rewritten to call a guard wherever one instruction could
// allocate without bound (rewrite.go), library functions are charged for what
// they are about to build (library.go), and all else takes so little for each
// instruction that the step budget bounds it.
package sandbox

import (
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"unicode/utf8"

	lua "github.com/yuin/gopher-lua"
	"github.com/yuin/gopher-lua/parse"
)

// The limits of a block, and the budgets of one run of it.
const (
	MaxSource = 64 << 10
	MaxSteps  = 1_000_000
	MaxMemory = 32 << 20
	MaxExport = 64 << 10 // bytes of exported keys and values; a message is cut to a sixteenth of it
)

const chunkName = "lua"

var (
	linePrefix = regexp.MustCompile(`^` + chunkName + `:(\d+): *`)
	notCode    = regexp.MustCompile(`"(\\.|[^"\\])*"|'(\\.|[^'\\])*'|--.*|~=`)
	newerSign  = regexp.MustCompile(`//|<<|>>|[&|~]`)
)

// Span is a place in a schema, as Lua sees it.
type Span struct{ Off, Len, Line, Column int }

// Param is a decorator's parameter. Its value is nil, a bool, a float64 or a string.
type Param struct {
	Name  string
	Value any
	Span  Span
}

// Env is what a block sees.
type Env struct {
	Params []Param
	Target map[string]any // values as in Param
	Span   Span
	Warn   func(message string, at *Span)
}

// Entry is an exported key and its value: a bool, an int64, a float64 or a string.
type Entry struct {
	Key   string
	Value any
}

// Error is why a block did not compile or finish.
type Error struct {
	Message string
	Line    int   // in the block, from 1; 0 if unknown
	Refusal bool  // the block called error: the fault lies with the use, not with the Lua
	Span    *Span // given to error
}

func (e *Error) Error() string { return e.Message }

// Block is compiled Lua.
type Block struct{ proto *lua.FunctionProto }

// Compile parses a block. Its error is an *Error.
func Compile(source string) (block *Block, err error) {
	if len(source) > MaxSource {
		return nil, &Error{Message: fmt.Sprintf("the Lua block is longer than the limit of %d KiB", MaxSource>>10)}
	}
	defer func() {
		if r := recover(); r != nil {
			block, err = nil, &Error{Message: fmt.Sprintf("bad Lua: %v", r)}
		}
	}()
	chunk, err := parse.Parse(strings.NewReader(source), chunkName)
	if err != nil {
		return nil, syntaxError(source, err)
	}
	proto, err := lua.Compile(new(rewriter).block(chunk), chunkName)
	if err != nil {
		return nil, syntaxError(source, err)
	}
	dropArgTables(proto)
	return &Block{proto}, nil
}

// dropArgTables stops functions from copying their variable arguments into a table, uncounted, on each call.
func dropArgTables(proto *lua.FunctionProto) {
	proto.IsVarArg &^= lua.VarArgNeedsArg
	for _, inner := range proto.FunctionPrototypes {
		dropArgTables(inner)
	}
}

func syntaxError(source string, err error) *Error {
	if compiling := (*lua.CompileError)(nil); errors.As(err, &compiling) {
		return &Error{Message: "bad Lua: " + compiling.Message, Line: compiling.Line}
	}
	parsing := &parse.Error{Message: err.Error()}
	errors.As(err, &parsing)
	lines, line := strings.Split(source, "\n"), parsing.Pos.Line
	if line < 1 || line > len(lines) {
		return &Error{Message: "bad Lua: " + parsing.Message + " at the end of the block"}
	}
	code := notCode.ReplaceAllString(lines[line-1], " ")
	if i := strings.IndexFunc(code, func(c rune) bool { return c >= utf8.RuneSelf }); i >= 0 {
		c, _ := utf8.DecodeRuneInString(code[i:])
		return &Error{Line: line, Message: fmt.Sprintf("bad Lua: unexpected character %#U; outside strings and comments, Lua is ASCII", c)}
	}
	if sign := newerSign.FindString(code); sign != "" {
		return &Error{Line: line, Message: fmt.Sprintf(
			"blocks run on Lua 5.1, which has no operator %q; use math.floor(a / b) to divide, and the library bit in place of bit operators", sign)}
	}
	return &Error{Message: fmt.Sprintf("bad Lua: %s near %q", parsing.Message, parsing.Token), Line: line}
}

// Validate runs a validate block. Its error is an *Error.
func (s *Session) Validate(b *Block, env *Env) error {
	_, err := s.run(b, env)
	return err
}

// Export runs an export block, and returns its table sorted by key. Its error is an *Error.
func (s *Session) Export(b *Block, env *Env) ([]Entry, error) {
	result, err := s.run(b, env)
	if err != nil || result == lua.LNil {
		return nil, err
	}
	table, ok := result.(*lua.LTable)
	if !ok {
		return nil, &Error{Message: "the export block must return a table, not a " + result.Type().String()}
	}
	var entries []Entry
	size := 0
	for k, v := table.Next(lua.LNil); k != lua.LNil; k, v = table.Next(k) {
		key, ok := k.(lua.LString)
		if !ok || !utf8.ValidString(string(key)) {
			return nil, &Error{Message: "the keys of the exported table must be strings, in UTF-8"}
		}
		if size += len(key) + len(lua.LVAsString(v)) + 1; size > MaxExport {
			return nil, &Error{Message: fmt.Sprintf("the exported table is larger than the limit of %d KiB", MaxExport>>10)}
		}
		value := goValue(v)
		if value == nil {
			return nil, &Error{Message: fmt.Sprintf("the exported %q must be a bool, a number or a UTF-8 string", key)}
		}
		entries = append(entries, Entry{string(key), value})
	}
	slices.SortFunc(entries, func(a, b Entry) int { return strings.Compare(a.Key, b.Key) })
	return entries, nil
}

func goValue(v lua.LValue) any {
	switch v := v.(type) {
	case lua.LBool:
		return bool(v)
	case lua.LNumber:
		if x := float64(v); isInteger(x) {
			return int64(x)
		}
		return float64(v)
	case lua.LString:
		if utf8.ValidString(string(v)) {
			return strings.Clone(string(v)) // a substring would keep its whole string alive
		}
	}
	return nil
}

func (s *Session) run(b *Block, env *Env) (lua.LValue, error) {
	m := s.machineFor(env)
	function := m.NewFunctionFromProto(b.proto)
	function.Env = m.scope(env)
	m.Push(function)
	err := m.PCall(0, 1, nil)
	if err == nil {
		return m.Get(-1), nil
	}
	if m.refusal != nil {
		return nil, m.refusal
	}
	fault := &Error{Message: err.Error()}
	if api := (*lua.ApiError)(nil); errors.As(err, &api) {
		fault.Message = api.Object.String()
	}
	if prefix := linePrefix.FindStringSubmatch(fault.Message); prefix != nil {
		fault.Line, _ = strconv.Atoi(prefix[1])
		fault.Message = fault.Message[len(prefix[0]):]
	}
	fault.Message = clip(fault.Message)
	return nil, fault
}

func clip(message string) string {
	return strings.Clone(strings.ToValidUTF8(message[:min(len(message), MaxExport/16)], "\ufffd"))
}
