package schema_test

import (
	"fmt"
	"runtime"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/tensorbop/tensorbop/internal/testing/limittest"
	"github.com/tensorbop/tensorbop/schema"
)

func TestALuaBlockIsBounded(t *testing.T) {
	limittest.Run(t, 64<<20, func(t *testing.T) {
		const newlines = 2 // that exporting adds
		bounded(t, "limit of 64 KiB", 64<<10, func(n int) string { return exporting(strings.Repeat(" ", n-newlines)) })
		bounded(t, "limit of 200", 200, func(n int) string { return exporting("local x = " + strings.Repeat("not ", n-2) + "1") })
	}, "A Lua block's source")
}

func TestARunOfLuaIsBounded(t *testing.T) {
	limittest.Run(t, 256<<20, func(t *testing.T) {
		lua := func(format string, n int) string { return exporting(fmt.Sprintf(format, n)) }
		compile(t, lua("for i = 1, %d do end", 999_990)) // the loop's setup takes steps too
		refused(t, "budget of 1000000 steps", lua("for i = 1, %d do end", 1_000_000))
		bounded(t, "budget of 32 MiB", 32<<20, func(n int) string { return lua(`string.rep("x", %d)`, n) })
		bounded(t, "limit of 64 KiB", 64<<10, func(n int) string { return lua(`return { s = ("x"):rep(%d) }`, n-len("s=")) })
		refused(t, "budget of 2s", exporting(`local a, b = ("x"):rep(2^22), ("x"):rep(2^22) while a == b do end`))
		testRunawayLua(t)
	}, "One run of a Lua block")
}

func TestWhatABuildExportsIsBounded(t *testing.T) {
	limittest.Run(t, 640<<20, func(t *testing.T) {
		// With its key and the charge for an entry, each use exports 64 KiB.
		const decorator = `#decorator(d) { targets = ALL multiple = true export [[ return { s = ("x"):rep(65536 - 257) } ]] }`
		bounded(t, "limit of 256 MiB in all", 4096, func(n int) string { return decorator + strings.Repeat("@d ", n) + "struct A {}" })
	}, "What the Lua blocks of one build export")
}

func TestWhatSharedGlobalsKeepIsBounded(t *testing.T) {
	limittest.Run(t, 640<<20, func(t *testing.T) {
		uses := func(lua string, n int) *schema.Set {
			return compile(t, "#decorator(d) { targets = ALL multiple = true export [[ "+lua+" ]] }"+strings.Repeat("@d ", n)+"struct A {}")
		}
		const keep = `kept = kept or {} kept[#kept + 1] = ("x"):rep(2^24) return { n = #kept }`
		require.Empty(t, uses(keep, 16).Warnings)
		set := uses(keep, 17)
		require.ErrorContains(t, set.Warnings, "limit of 256 MiB")
		require.Equal(t, int64(1), exportOf(definition(t, set, "A").Decorators[16])["n"])
		require.Len(t, uses(keep, 64).Warnings, 3)
		require.Empty(t, uses(`local s = ("x"):rep(2^24)`, 17).Warnings, "blocks that share nothing lose nothing")
		require.Empty(t, uses(`list = list or {} list[#list + 1] = true`, 10_000).Warnings)
	}, "What the Lua blocks of one build allocate while they share globals")
}

func testRunawayLua(t *testing.T) {
	const steps, memory, big = "budget of 1000000 steps", "budget of 32 MiB", `local s = ("x"):rep(2^20) `
	for lua, want := range map[string]string{
		"while true do end":                                                 steps,
		"::again:: goto again":                                              steps,
		"local function f() return f() end f()":                             steps,
		"local function f() return 1 + f() end f()":                         "stack overflow",
		`string.find(("a"):rep(50), ("a*"):rep(50) .. "b")`:                 steps,
		big + `s:match(".-.-.-y")`:                                          steps,
		big + `s:gsub("x", "")`:                                             steps,
		`local t = {} for i = 1, 1e9 do t[-i] = i end`:                      steps,
		`string.rep("x", 2^40)`:                                             memory,
		`string.rep("x", 32 * 2^20 + 1)`:                                    memory,
		`local s = "x" while true do s = s .. s end`:                        memory,
		big + `local t = {} for i = 1, 99 do t[i] = s:upper() end`:          memory,
		big + `local t = {} for i = 1, 99 do t[i] = s end table.concat(t)`:  memory,
		big + `string.gsub(("y"):rep(99), "y", s)`:                          memory,
		big + `while true do s = string.format("%s%s", s, s) end`:           memory,
		big + `string.format("%[1]s", s)`:                                   "invalid conversion",
		`string.format("%999999d", 1)`:                                      "invalid conversion",
		`local t = {} t[6e7] = 1`:                                           memory,
		`local t = {} t.x, t[6e7] = 1, 2`:                                   memory,
		`return { [6e7] = 1 }`:                                              memory,
		`table.insert({}, 6e7, 1)`:                                          memory,
		`local t while true do t = { t } end`:                               memory,
		`local f while true do local g = f f = function() return g end end`: memory,
		big + `while true do local t = { s:byte(1, 4000) } end`:             memory,
		big + `s:byte(1, -1)`:                                               "overflow",
		`unpack({}, 1, 2^30)`:                                               "overflow",
		`return { s = ("x"):rep(2^16) }`:                                    "limit of 64 KiB",
	} {
		var before, after runtime.MemStats
		runtime.ReadMemStats(&before)
		if want == steps { // on a crawling machine the time runs out first
			want = "did not finish within its budget"
		}
		refused(t, want, exporting(lua))
		runtime.ReadMemStats(&after)
		require.Less(t, after.TotalAlloc-before.TotalAlloc, uint64(128<<20), lua)
	}
}
