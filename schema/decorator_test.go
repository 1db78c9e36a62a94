package schema_test

import (
	"testing"
	"testing/fstest"

	"github.com/stretchr/testify/require"

	"github.com/tensorbop/tensorbop/schema"
	"github.com/tensorbop/tensorbop/wire/descriptor"
)

const paperRange = `
#decorator(range) {
    targets = FIELD
    param min!: int32
    param max!: int32
    validate [[
        if min >= max then
            error("min must be < max", self.min.span)
        end
    ]]
    export [[
        return { range_min = min, range_max = max,
                 width = max - min }
    ]]
}
`

const paperIndexed = `
#decorator(indexed) {
    targets = FIELD
    param unique?: bool
    export [[
        local t, f = target.parent, target.name
        return {
            index_name = t.."_"..f.."_idx",
            table_name = t, column_name = f,
            is_unique = unique or false
        }
    ]]
}
`

func exportOf(u descriptor.DecoratorUsage) map[string]any {
	data := map[string]any{}
	for key, v := range u.ExportData.All() {
		data[key] = map[descriptor.LiteralKind]any{
			descriptor.LiteralKindBool: v.BoolValue.Value, descriptor.LiteralKindInt: v.IntValue.Value,
			descriptor.LiteralKindFloat: v.FloatValue.Value, descriptor.LiteralKindString: v.StringValue.Value,
		}[v.Kind.Value]
	}
	return data
}

func TestThePapersDecorators(t *testing.T) {
	set := compile(t, `import "d.bop" struct User { @indexed email: string; @db.range(18, max: 120) age: int32; }`,
		"d.bop", "package db"+paperRange+paperIndexed)
	fields := definition(t, set, "User").StructDef.Fields
	require.Equal(t, "db.indexed", fields[0].Decorators[0].FQN.Value)
	require.Equal(t, map[string]any{"index_name": "User_email_idx", "table_name": "User", "column_name": "email", "is_unique": false},
		exportOf(fields[0].Decorators[0]))
	require.Equal(t, "min", fields[1].Decorators[0].Args[0].Name)
	require.Equal(t, map[string]any{"range_min": int64(18), "range_max": int64(120), "width": int64(102)}, exportOf(fields[1].Decorators[0]))

	refused(t, "a.bop:1:32: error: @range: min must be < max", "struct A { @range(max: 1, min: 5) x: int32; }"+paperRange)
}

func TestWhatBlocksSee(t *testing.T) {
	set := compile(t, `package p
#decorator(see) {
    export [[ return {
        text = table.concat({target.kind, target.name, target.parent_kind or "-", target.parent_name or "-", target.fqn or "-", target.def_kind or "-", mode, wait or "-"}, " "),
        line = self.span.start_line, half = 0.5, power = is_power_of_two(64) and not is_power_of_two(0.5), name = is_valid_identifier("1a"),
    } ]]
    validate [[ local t = {1}; if t[t[1]] == 1 and mode == "b" then warn("b ]] is slow", self.mode.span) end ]]
    param mode?: string = "a" in ["a", "b"];
    param wait?: duration
    multiple = true
    targets = MEMBER | ENUM | BRANCH
}
@see @see("b", "1m") enum E { @see A = 0; }
union U { @see B(1): {}; }`)
	e := definition(t, set, "p.E")
	require.Equal(t, map[string]any{"text": "enum E - - p.E enum a -", "line": int64(13), "half": 0.5, "power": true, "name": false}, exportOf(e.Decorators[0]))
	require.Equal(t, "enum E - - p.E enum b 60s", exportOf(e.Decorators[1])["text"])
	require.Equal(t, "member A enum E - - a -", exportOf(e.EnumDef.Members[0].Decorators[0])["text"])
	require.Equal(t, "branch B union U - - a -", exportOf(definition(t, set, "p.U").UnionDef.Branches[0].Decorators[0])["text"])
	require.Len(t, set.Warnings, 1)
	require.Contains(t, set.Warnings[0].String(), "a.bop:13:11: warning: @see: b ]] is slow")
}

func TestDecoratorMistakes(t *testing.T) {
	const d = withDecorators + `#decorator(d) { targets = STRUCT param size!: byte param unit?: string in ["m", "s"] } `
	for text, want := range map[string]string{
		`@deprecated struct A {}`:                                                 `add: import "bebop/decorators.bop"`,
		d + `@deprecatd struct A {}`:                                              `did you mean "deprecated"?`,
		d + `struct A { @deprecated x: bool; }`:                                   "a struct's field cannot be deprecated",
		d + `@d(1) message A {}`:                                                  "cannot stand on this message",
		d + `@d(1) const bool A = true;`:                                          "cannot stand on this const",
		d + `@d struct A {}`:                                                      `needs the parameter "size"`,
		d + `@d(szie: 1) struct A {}`:                                             `did you mean "size"?`,
		d + `@d(256) struct A {}`:                                                 "does not fit byte",
		d + `@d("1") struct A {}`:                                                 "expected an integer",
		d + `@d(1, "h") struct A {}`:                                              `one of "m", "s"`,
		d + `@d(1, "m", 2) struct A {}`:                                           "too many arguments",
		d + `@d(1, size: 2) struct A {}`:                                          `"size" is given twice`,
		d + `@d(unit: "m", 2) struct A {}`:                                        "cannot follow a named one",
		d + `@d(1) @d(2) struct A {}`:                                             "multiple = true",
		`#decorator(d) {}`:                                                        "targets = FIELD",
		`#decorator(d) { targets = FEILD }`:                                       `did you mean "FIELD"?`,
		`#decorator(d) { targets = ALL param self?: bool }`:                       "cannot name a parameter",
		`#decorator(d) { targets = ALL param n!: byte = 1 }`:                      "cannot have a default",
		`#decorator(d) { targets = ALL param n?: byte = 1 in [2] }`:               "is not allowed",
		`#decorator(d) { targets = ALL validate [[ x = 1 }`:                       "Lua block is never closed",
		"#decorator(d) { targets = ALL " + repeat(256, "param p%d?: bool ") + "}": "limit of 255 parameters",
	} {
		refused(t, want, text)
	}
	compile(t, d+`@deprecated const bool A = true;`)
}

// exporting is a schema that runs a block twice.
func exporting(lua string) string {
	return "#decorator(d) { targets = ALL export [[\n" + lua + "\n]] } @d struct A {} @d struct B {}"
}

func TestLuaMistakes(t *testing.T) {
	for lua, want := range map[string]string{
		"return {\u00a0n = 'é' }":     "unexpected character U+00A0",
		"return { n = 7 // 2 }":       `a.bop:2:1: error: blocks run on Lua 5.1, which has no operator "//"`,
		"return { n = 7 & 2 }":        `no operator "&"`,
		"return { n = 1 << 2 }":       `no operator "<<"`,
		"return { n = ~2 }":           `no operator "~"`,
		`if "a|b" ~= 1 then then end`: `bad Lua: syntax error near "then"`,
		"local a\nreturn 'x' .. a":    "attempt to concatenate a nil value\n    ]] } @d struct A {} @d struct B {}\n         ^^\n    hint: the Lua is at a.bop:3:1",
		"return 1":                    "must return a table",
		"return { 1 }":                "must be strings",
		"return { t = {} }":           `the exported "t" must be a bool`,
		`return { s = "\255" }`:       "UTF-8",
	} {
		refused(t, want, exporting(lua))
	}
}

func TestLuaReachesNothingOutside(t *testing.T) {
	set := compile(t, exporting(`
		local found = io or os or debug or package or coroutine or channel or require or module or load or loadstring or loadfile or dofile
			or print or pcall or xpcall or getfenv or setfenv or getmetatable or setmetatable or rawset or collectgarbage or _G or string.dump or math.random
		runs = (runs or 0) + 1
		math.pi = math.pi + 1
		return { found = found ~= nil, runs = runs, pi = math.floor(math.pi) }`))
	require.Equal(t, map[string]any{"found": false, "runs": int64(1), "pi": int64(4)}, exportOf(definition(t, set, "A").Decorators[0]))
	require.Equal(t, map[string]any{"found": false, "runs": int64(2), "pi": int64(5)}, exportOf(definition(t, set, "B").Decorators[0]))
	set = compile(t, exporting(`return { runs = runs or 0, pi = math.floor(math.pi) }`))
	require.Equal(t, map[string]any{"runs": int64(0), "pi": int64(3)}, exportOf(definition(t, set, "B").Decorators[0]), "each build starts afresh")
}

func TestLuaLibraries(t *testing.T) {
	for expr, want := range map[string]string{
		`("hello world"):find("o w")`:                           "5 7",
		`("a.b"):find(".", 1, true)`:                            "2 2",
		`("abcabc"):find("(b)()", -3)`:                          "5 5 b 6",
		`("abc"):find("^b")`:                                    "nil",
		`("key = 12"):match("^(%w+)%s*=%s*(%d+)$")`:             "key 12",
		`("  trim  "):match("^%s*(.-)%s*$")`:                    "trim",
		`("f(a(b)c)d"):match("%b()")`:                           "(a(b)c)",
		`("THE (quick) fox"):match("%f[%a]%l+")`:                "quick",
		`("xabab"):match("(ab)%1")`:                             "ab",
		`("a-z_9"):match("[^%d%-]+", 3)`:                        "z_",
		`("colour color"):gsub("colou?r", "c")`:                 "c c 2",
		`("snake_case_name"):gsub("_(%l)", string.upper)`:       "snakeCaseName 2",
		`("abc"):gsub("", "-")`:                                 "-a-b-c- 4",
		`("aaa"):gsub("^a", "%0%%")`:                            "a%aa 1",
		`("a b"):gsub("(%S) (%S)", "%2 %1")`:                    "b a 1",
		`("$x $y"):gsub("%$(%w)", { x = 1 })`:                   "1 $y 2",
		`("abab"):gsub("a", "", 1)`:                             "bab 1",
		`words("one, two")`:                                     "one two",
		`string.format("%5.2f|%d|%s%%", 3.14159, 7, "x")`:       " 3.14|7|x%",
		`sorted({ 3, 1, 2 })`:                                   "1 2 3",
		`sorted({ 3, 1, 2 }, function(a, b) return a > b end)`:  "3 2 1",
		`1 .. "a" .. 2.5`:                                       "1a2.5",
		`("%s"):format({ "secret" }):find("secret")`:            "nil",
		`string.format("%s %s", nil, true) .. string.char(33)`:  "nil true!",
		`string.format("%.1f %x %03d%%", "1.5", "255", "7", 0)`: "1.5 ff 007%",
		`tonumber("1e3"), tonumber(" -2 "), tonumber("1e", 16)`: "1000 -2 30",
		`tonumber("1e"), math.huge == 1 / 0`:                    "nil true",
		`swapped()`:                                             "2 1",
	} {
		set := compile(t, exporting(`
			local function words(s) local t = {} for w in s:gmatch("%a+") do t[#t + 1] = w end return unpack(t) end
			local function sorted(t, less) table.sort(t, less) return table.unpack(t) end
			local function swapped() local t = { 1, 2 } t[1], t[2] = t[2], t[1] return t[1], t[2] end
			local function show(...) local t = {} for i = 1, select("#", ...) do table.insert(t, tostring((select(i, ...)))) end return table.concat(t, " ") end
			return { got = show(`+expr+`) }`))
		require.Equal(t, want, exportOf(definition(t, set, "A").Decorators[0])["got"], expr)
	}
}

func TestLuaFormatRefusesWrongArguments(t *testing.T) {
	for _, call := range []string{`"%d", "many"`, `"%d", {}`, `"%s and %s", "one"`} {
		files := fstest.MapFS{"a.bop": {Data: []byte(exporting("return { text = string.format(" + call + ") }"))}}
		_, err := schema.Compile([]string{"a.bop"}, schema.WithFS(files))
		require.ErrorContains(t, err, "bad argument", call)
	}
}
