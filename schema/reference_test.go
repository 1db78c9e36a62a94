package schema_test

import (
	"fmt"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/tensorbop/tensorbop/schema"
	"github.com/tensorbop/tensorbop/wire"
	"github.com/tensorbop/tensorbop/wire/descriptor"
	"github.com/tensorbop/tensorbop/wire/plugin"
)

// These tests hold the compiler to what schemas, decorators and plugins written for bebopc expect.

func TestALaterBebopsMessageIsRefused(t *testing.T) {
	const text, later = "message A { id(1): int32; on(2): bool; } struct S { a: A[]; end: byte; }", "08000000 00010000 01 040310"
	for _, c := range [][2]string{{"A", later}, {"A", "04000000 01 ff 0310"}, {"S", "01000000" + later + "00"}} {
		_, err := newCodec(t, text, c[0]).ToJSON(unhex(t, c[1]), nil)
		assert.ErrorIs(t, err, wire.ErrInvalid, c)
		assert.ErrorContains(t, err, "alpha.4 or later", c)
	}
}

func TestPluginsGetImportsAsTheSchemaSpellsThem(t *testing.T) {
	set := compile(t, `import "lib.bop" import "./sub/near.bop" import "bebop/empty.bop"`, "include/lib.bop", "", "sub/near.bop", "")
	remarks, err := generateFrom(t, set, t.TempDir(), "imports")
	require.NoError(t, err)
	require.Equal(t, "info: x: [lib.bop ./sub/near.bop bebop/empty.bop]", remarks.Error())
	require.Equal(t, "include/lib.bop", set.Schemas[3].Imports[0], "the set keeps the paths that it opened")
}

func TestInsertionPointsUnderEitherSpelling(t *testing.T) {
	out := t.TempDir()
	const marker = "// @@bebop_insertion_point(p)\n"
	_, err := generate(t, out, "a.txt||top\n"+marker, "a.txt|p|one")
	require.NoError(t, err)
	require.Equal(t, map[string]string{"a.txt": "top\none\n" + marker}, contents(t, out))

	code := goCode(t, compile(t, "struct A {}"))
	for _, point := range []string{"imports", "eof"} {
		require.Contains(t, code, fmt.Sprintf("// @@bebop_insertion_point(%s)\n// @@bebopc_insertion_point(%[1]s)\n", point))
	}
}

func goCode(t *testing.T, set *schema.Set) string {
	t.Helper()
	response := schema.GenerateGo(&plugin.CodeGeneratorRequest{FilesToGenerate: set.Files, Schemas: set.Schemas})
	require.Empty(t, response.Error.Value)
	return response.Files[0].Content.Value
}

func TestConstantsOf128Bits(t *testing.T) {
	for constant, want := range map[string]string{
		"uint128 X = 0xFFFFFFFFFFFFFFFFFFFFFFFFFFFFFFFF":      "wire.Uint128{Lo: 18446744073709551615, Hi: 18446744073709551615}",
		"uint128 X = 0x10000000000000002":                     "wire.Uint128{Lo: 2, Hi: 1}",
		"uint128 X = 0xFFFFFFFFFFFFFFFF":                      "wire.Uint128{Lo: 18446744073709551615}",
		"int128 X = 0xFFFFFFFFFFFFFFFF":                       "wire.Int128{Lo: 18446744073709551615, Hi: 0}",
		"int128 X = -170141183460469231731687303715884105728": "wire.Int128{Lo: 0, Hi: -9223372036854775808}",
		"int128 X = -0x10000000000000001":                     "wire.Int128{Lo: 18446744073709551615, Hi: -2}",
		"int128 X = -1":                                       "wire.Int128{Lo: 18446744073709551615, Hi: -1}",
	} {
		require.Contains(t, goCode(t, compile(t, "const "+constant+";")), "var X = "+want, constant)
	}
	set := compile(t, `#decorator(d) { targets = ALL param n!: uint128 export [[ return { big = n == 2^100 } ]] }
		@d(0x10000000000000000000000000) const uint128 X = 0x10000000000000000;`)
	require.Equal(t, true, exportOf(definition(t, set, "X").Decorators[0])["big"])
	remarks, err := generateFrom(t, set, t.TempDir(), "a.txt||")
	require.NoError(t, err)
	require.ErrorContains(t, remarks, "warning: x: the constant X needs more than 64 bits")
}

func TestSbyteIsInt8UnlessASchemaDefinesIt(t *testing.T) {
	set := compile(t, "enum E : sbyte { A = 0; B = -1; } struct S { x: sbyte; }")
	require.Equal(t, descriptor.TypeKindInt8, definition(t, set, "E").EnumDef.BaseType.Value)
	require.Equal(t, descriptor.TypeKindInt8, definition(t, set, "S").StructDef.Fields[0].Type.Kind.Value)
	set = compile(t, "package p struct sbyte {} struct S { x: sbyte; }")
	require.Equal(t, "p.sbyte", definition(t, set, "p.S").StructDef.Fields[0].Type.DefinedFQN.Value)
}

func TestTheLuaNamesOfTheReference(t *testing.T) {
	for expr, want := range map[string]string{
		`ENUM, STRUCT, MESSAGE, UNION, FIELD, SERVICE, METHOD, BRANCH, ALL`:            "1 2 4 8 16 32 64 128 255",
		`bit.band(12, 10), bit.bor(12, 10), bit.bxor(12, 10), bit.bnot(5)`:             "8 14 6 -6",
		`bit.lshift(3, 40), bit.rshift(-1, 60), bit.band(-1, 0xFF), bit.lshift(1, 64)`: "3298534883328 15 255 0",
		`math.type(1), math.type(1.5), math.type("1"), math.type(1 / 0)`:               "integer float nil float",
		`math.tointeger(3), math.tointeger(3.5), math.ult(1, -1), math.log(8, 2)`:      "3 nil true 3",
		`math.maxinteger > 2^62, math.mininteger == -2^63, math.log(1)`:                "true true 0",
		`utf8.char(104, 233, 0x4E16), utf8.len("hé世"), utf8.len("hé世", -3)`:            "hé世 3 1",
		`utf8.len("a\255b")`:           "nil 2",
		`utf8.codepoint("hé世", 1, -1)`: "104 233 19990",
		`utf8.offset("hé世", 3), utf8.offset("hé世", -1), utf8.offset("hé世", 0, 3), (utf8.offset("hé世", 9))`: "4 4 2 nil",
		`codes("hé世"), ("é世"):match(utf8.charpattern)`:                                                     "1:104 2:233 4:19990  é",
		`("ab"):rep(3, "-"), ("ab"):rep(0, "-") == "", table.pack(1, nil, 3).n`:                            "ab-ab-ab true 3",
		`table.concat(table.move({ 1, 2, 3 }, 1, 3, 2)), table.concat(table.move({ 7, 8 }, 1, 2, 1, {}))`:  "1123 78",
	} {
		set, err := try(exporting(`
			local function codes(s) local t = "" for at, c in utf8.codes(s) do t = t .. at .. ":" .. c .. " " end return t end
			local function show(...) local t = {} for i = 1, select("#", ...) do table.insert(t, tostring((select(i, ...)))) end return table.concat(t, " ") end
			return { got = show(` + expr + `) }`))
		if assert.NoError(t, err, expr) {
			assert.Equal(t, want, exportOf(definition(t, set, "A").Decorators[0])["got"], expr)
		}
	}
	for lua, want := range map[string]string{
		`bit.band(1.5, 1)`:                      "not a whole number",
		`bit.bor(2^60, 1)`:                      "more than the 53 bits",
		`utf8.codepoint("\255")`:                "invalid UTF-8",
		`utf8.len("a", 5)`:                      "out of bounds",
		`utf8.char(-1)`:                         "not a Unicode character",
		`for _ in utf8.codes("a\255") do end`:   "invalid UTF-8",
		`table.move({}, 1, 2^40, 1)`:            "budget",
		`table.move({ 1 }, 1, 1, 6e7)`:          "budget of 32 MiB",
		`string.rep("", 2^20, ("x"):rep(2^10))`: "budget of 32 MiB",
	} {
		assert.ErrorContains(t, mistakes(t, exporting(lua)), want, lua)
	}
	require.ErrorContains(t, mistakes(t, exporting("error()")), "@d: validation error")
}

func TestWhatBlocksSeeOfABranch(t *testing.T) {
	set := compile(t, `#decorator(d) { targets = BRANCH export [[ return {
			number = target.discriminator, inline = target.has_inline_def, kind = target.inline_kind,
			mutable = target.is_mutable, fields = target.field_count, ref = target.type_ref } ]] }
		struct P {} union U { @d A(7): P; @d B(0x10): mut { x: bool; y: bool; }; @d C(9): message {}; }`)
	branches := definition(t, set, "U").UnionDef.Branches
	for i, want := range []map[string]any{
		{"number": int64(7), "inline": false, "ref": "P"},
		{"number": int64(16), "inline": true, "kind": "struct", "mutable": true, "fields": int64(2)},
		{"number": int64(9), "inline": true, "kind": "message", "mutable": false, "fields": int64(0)},
	} {
		assert.Equal(t, want, exportOf(branches[i].Decorators[0]))
	}
}

func TestATargetsKindMatchesTheReferencesWords(t *testing.T) {
	set := compile(t, `#decorator(d) { targets = ALL export [[ return {
			kind = target.kind, definition = target.kind == "definition", other = "enum_member" ~= target.kind } ]] }
		@d enum E { @d A = 0; }`)
	e := definition(t, set, "E")
	require.Equal(t, map[string]any{"kind": "enum", "definition": true, "other": true}, exportOf(e.Decorators[0]))
	require.Equal(t, map[string]any{"kind": "member", "definition": false, "other": false}, exportOf(e.EnumDef.Members[0].Decorators[0]))
}

func TestBlocksShareTheirGlobals(t *testing.T) {
	const opcode = `#decorator(opcode) { targets = ALL param code!: byte param note?: string
		validate [[
			taken = taken or {}
			if taken[code] then error("already used by " .. taken[code]) end
			taken[code], note = target.name, note or "none"
			function describe() return code .. " " .. note end
		]]
		export [[ return { text = describe(), fresh = note == nil } ]] }
		#decorator(peek) { targets = ALL export [[ return { leaked = code ~= nil or note ~= nil, first = taken[1] } ]] } `
	set := compile(t, opcode+`@opcode(1, "x") struct A {} @opcode(2) @peek struct B {}`)
	uses := definition(t, set, "B").Decorators
	require.Equal(t, map[string]any{"text": "2 none", "fresh": true}, exportOf(uses[0]))
	require.Equal(t, map[string]any{"leaked": false, "first": "A"}, exportOf(uses[1]), "parameters belong to one run")
	refused(t, "already used by A", opcode+`@opcode(1) struct A {} @opcode(1) struct B {}`)
	refused(t, "already used by M", opcode+`service S { @opcode(2) M(A): A; } @opcode(2) struct A {}`)
}
