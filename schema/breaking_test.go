package schema_test

import (
	"strings"
	"testing"
	"testing/fstest"

	"github.com/stretchr/testify/require"

	"github.com/tensorbop/tensorbop/schema"
)

const released = withDecorators + `
message M { a(1): int32; b(3): Inner[]; }
struct S { x: int32; y: int32; }
union U { P(1): { n: bool; }; Q(2): S; }
enum E : int8 { Z = 0; One = 1; }
message Inner { self(1): Inner; size(2): byte[4]; }
service V { Get(S): M; }
local struct Unused {}
struct Loose {}
const int32 C = 1;`

func TestBreaking(t *testing.T) {
	for name, c := range map[string]struct {
		edits []string
		want  string // empty for a safe change
	}{
		"nothing":                 {},
		"add a message field":     {edits: []string{"a(1)", "c(4): bool; a(1)"}},
		"deprecate a field":       {edits: []string{"a(1)", "@deprecated a(1)"}},
		"rename a field":          {edits: []string{"a(1)", "z(1)"}},
		"change a field's type":   {[]string{"a(1): int32", "a(1): uint32"}, "M.a: the type changed from int32 to uint32"},
		"change a fixed size":     {[]string{"byte[4]", "byte[5]"}, "Inner.size: the type changed from byte[4] to byte[5]"},
		"change a tag":            {[]string{"a(1)", "a(2)"}, "M.a: the tag changed from 1 to 2"},
		"delete a field":          {[]string{"a(1): int32;", ""}, "M.a: the field was removed; mark it @deprecated instead, since a reader stops at a tag that it does not know"},
		"fill a gap in the tags":  {[]string{"a(1)", "c(2): bool; a(1)"}, "M.c: the new field's tag 2 is below the existing tag 3, so old readers would lose the fields after it"},
		"add a struct field":      {[]string{"x: int32;", "w: bool; x: int32;"}, "S.w: the field was added to a struct"},
		"remove a struct field":   {[]string{"x: int32;", ""}, "S.x: the field was removed from a struct"},
		"reorder a struct":        {[]string{"x: int32; y", "y: int32; x"}, "S.y: the fields of a struct were reordered: it now comes before x"},
		"retype a struct field":   {[]string{"y: int32", "y: E"}, "S.y: the type changed from int32 to E"},
		"rename a struct field":   {edits: []string{"x: int32", "left: int32"}},
		"add a branch":            {edits: []string{"Q(2)", "R(0): M; Q(2)"}},
		"rename a branch":         {edits: []string{"P(1)", "R(1)"}},
		"remove a branch":         {[]string{"P(1): { n: bool; };", ""}, "U.P: the branch was removed"},
		"change a branch's type":  {[]string{"Q(2): S", "Q(2): M"}, "U.Q: the type changed from S to M"},
		"change an inline branch": {[]string{"n: bool", "n: byte"}, "U.P.n: the type changed from bool to byte"},
		"renumber a branch":       {[]string{"Q(2)", "Q(5)"}, "U.Q: the discriminator changed from 2 to 5"},
		"add a value":             {edits: []string{"One = 1;", "One = 1; Two = 2;"}},
		"rename a value":          {edits: []string{"One", "Uno"}},
		"remove a value":          {[]string{"One = 1;", ""}, "E.One: the value was removed"},
		"renumber a value":        {[]string{"One = 1", "One = -1"}, "E.One: the value changed from 1 to -1"},
		"change the base":         {[]string{"int8", "uint32"}, "E: the base type changed from int8 to uint32"},
		"change the kind":         {[]string{"struct Loose", "message Loose"}, "Loose: changed from a struct to a message"},
		"remove a type":           {[]string{"struct Loose {}", ""}, "Loose: the struct was removed"},
		"remove what is private":  {edits: []string{"local struct Unused {}", "", "const int32 C = 1;", ""}},
		"rename a used type":      {edits: []string{"Inner", "Node"}},
		"rename and change it":    {[]string{"Inner", "Node", "byte[4]", "bool"}, "Inner.size: the type changed from byte[4] to bool"},
		"add a method":            {edits: []string{"Get(", "Put(S): M; Get("}},
		"rename a method":         {[]string{"Get(", "Read("}, "V.Get: the method was removed or renamed"},
		"stream a response":       {[]string{"(S): M", "(S): stream M"}, "V.Get: the method changed from unary to a server stream"},
		"change a request":        {[]string{"Get(S)", "Get(U)"}, "V.Get: the request changed from S to U"},
	} {
		next := strings.NewReplacer(c.edits...).Replace(released)
		require.Equal(t, c.edits == nil, next == released, name)
		require.Equal(t, c.want, breaking(compile(t, released), compile(t, next)), name)

		moved := breaking(compile(t, "package v1 "+released), compile(t, "package v2 "+next))
		require.Equal(t, c.want, strings.NewReplacer("v1.", "", "v2.", "").Replace(moved), "%s, and rename the package", name)
	}
}

func breaking(before, after *schema.Set) string {
	var lines []string
	for _, change := range schema.Breaking(before, after) {
		lines = append(lines, change.String())
	}
	return strings.Join(lines, "\n")
}

func TestRenamedPackagesThatShareANameAreToldApartByTheirFiles(t *testing.T) {
	version := func(a, b string) *schema.Set {
		set, err := schema.Compile([]string{"a.bop", "b.bop"}, schema.WithFS(fstest.MapFS{"a.bop": {Data: []byte(a)}, "b.bop": {Data: []byte(b)}}))
		require.NoError(t, err)
		return set
	}
	before := version("package a struct R { x: bool; }", "package b struct R { y: int32; }")
	after := version("package c struct R { x: bool; }", "package d struct R { y: int64; }")
	require.Equal(t, "b.R.y: the type changed from int32 to int64", breaking(before, after))
}

func TestBreakingFollowsImportedTypesThatAreUsed(t *testing.T) {
	const text = `import "b.bop" struct A { b: B; }`
	before := compile(t, text, "b.bop", "struct B { x: bool; } struct Other {}")
	after := compile(t, text, "b.bop", "struct B {}")
	require.Equal(t, []schema.Change{{Place: "B.x", Reason: "the field was removed from a struct"}}, schema.Breaking(before, after))
}
