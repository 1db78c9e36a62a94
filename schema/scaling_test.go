package schema_test

import (
	"fmt"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/tensorbop/tensorbop/internal/testing/limittest"
	"github.com/tensorbop/tensorbop/schema"
	"github.com/tensorbop/tensorbop/wire/plugin"
)

// A shape makes a schema of size n: the text of a.bop, then pairs of a path and a text.
type shape func(n int) []string

func repeated(before, format, after string) shape {
	return func(n int) []string { return []string{before + repeat(n, format) + after} }
}

var (
	fieldsOnOneLine = repeated("struct A {", "f%d: int32;", "}")
	enumMembers     = repeated("enum E {", "M%d = %[1]d;\n", "}")
	withComments    = repeated("", "// remark\n\n/// Größe\nmessage M%d { x(1): string; } // end\n", "")
)

func structChain(n int) []string {
	var b strings.Builder
	for i := range n {
		fmt.Fprintf(&b, "struct S%d { next: S%d; }\n", i, i+1)
	}
	return []string{b.String() + fmt.Sprintf("struct S%d { x: bool; }", n)}
}

func importedPackages(n int) []string {
	files := []string{repeat(n, `import "f%d.bop" `) + "struct A {" + repeat(n, "f%d: T%[1]d;") + "}"}
	for i := range n {
		files = append(files, fmt.Sprintf("f%d.bop", i), fmt.Sprintf("package p%d enum T%[1]d { Z = 0; }", i))
	}
	return files
}

func allowedValues(n int) []string {
	return []string{"#decorator(d) { targets = ALL param p!: int32 in [" + repeat(n, "%d,") + "-1] }" + repeat(n, "@d(%d) struct S%[1]d {}")}
}

func (s shape) set(tb testing.TB, n int) *schema.Set {
	files := s(n)
	return compile(tb, files[0], files[1:]...)
}

func compiles(s shape) func(testing.TB, int) func() {
	return func(tb testing.TB, n int) func() {
		files := s(n)
		return func() { compile(tb, files[0], files[1:]...) }
	}
}

func fails(s shape) func(testing.TB, int) func() {
	return func(tb testing.TB, n int) func() {
		text := s(n)[0]
		return func() {
			_, err := try(text)
			require.Error(tb, err)
		}
	}
}

func formats(s shape) func(testing.TB, int) func() {
	return func(tb testing.TB, n int) func() {
		text := []byte(s(n)[0])
		return func() {
			_, err := schema.Format("a.bop", text)
			require.NoError(tb, err)
		}
	}
}

func generates(s shape) func(testing.TB, int) func() {
	return func(tb testing.TB, n int) func() {
		set := s.set(tb, n)
		request := &plugin.CodeGeneratorRequest{FilesToGenerate: set.Files, Schemas: set.Schemas}
		return func() { require.Empty(tb, schema.GenerateGo(request).Error.Value) }
	}
}

func compares(s shape) func(testing.TB, int) func() {
	return func(tb testing.TB, n int) func() {
		before, after := compile(tb, "package v1\n"+s(n)[0]), compile(tb, "package v2\n"+s(n)[0])
		return func() { require.Empty(tb, schema.Breaking(before, after)) }
	}
}

// converts turns JSON into a record of the type A, and back.
func converts(s shape, json shape) func(testing.TB, int) func() {
	return func(tb testing.TB, n int) func() {
		set, text := s.set(tb, n), []byte(json(n)[0])
		return func() {
			codec, err := schema.NewCodec(set.Schemas, "A")
			require.NoError(tb, err)
			record, err := codec.FromJSON(text)
			require.NoError(tb, err)
			_, err = codec.ToJSON(record, nil)
			require.NoError(tb, err)
		}
	}
}

func fixed(text string) shape { return func(int) []string { return []string{text} } }

func deepJSON(n int) []string { return []string{nest(`{"a":`, "{}", "}", n)} }

var scaling = []limittest.Case{
	{Name: "compile documented messages", N: 500, Prepare: compiles(withComments)},
	{Name: "compile fields on one line", N: 1000, Prepare: compiles(fieldsOnOneLine)},
	{Name: "compile enum members", N: 1000, Prepare: compiles(enumMembers)},
	{Name: "compile a chain of structs", N: 500, Prepare: compiles(structChain)},
	{Name: "compile imported packages", N: 200, Prepare: compiles(importedPackages)},
	{Name: "compile allowed values", N: 200, Prepare: compiles(allowedValues)},
	{Name: "compile methods", N: 500, Prepare: compiles(repeated("struct R {} service S {", "M%d(R): R;", "}"))},
	{Name: "compile runs of Lua", N: 30, Prepare: compiles(repeated(paperRange+"struct A {", "@range(0, 1) f%d: int32;", "}"))},
	{Name: "refuse unknown types", N: 200, Prepare: fails(repeated("", "struct S%d { x: T%[1]d; }", ""))},
	{Name: "format documented messages", N: 500, Prepare: formats(withComments)},
	{Name: "format fields on one line", N: 1000, Prepare: formats(fieldsOnOneLine)},
	{Name: "generate a chain of structs", N: 10, Prepare: generates(structChain)},
	{Name: "generate fields", N: 200, Prepare: generates(fieldsOnOneLine)},
	{Name: "generate enum members", N: 200, Prepare: generates(enumMembers)},
	{Name: "compare a chain of structs", N: 500, Prepare: compares(structChain)},
	{Name: "compare enum members", N: 1000, Prepare: compares(enumMembers)},
	{Name: "convert fields", N: 1000, Prepare: converts(repeated("struct A {", "f%d: int32;", "z: bool; }"), repeated(`{`, `"f%d":1,`, `"z":true}`))},
	{Name: "convert map entries", N: 1000, Prepare: converts(fixed("struct A { m: map[string, float32]; }"), repeated(`{"m":{`, `"\u00e9%d":1.5,`, `"":0}}`))},
	{Name: "convert enum names", N: 1000, Prepare: converts(repeated("struct A { e: E[]; } enum E {", "M%d = %[1]d;", "}"), repeated(`{"e":[`, `"M%d",`, `0]}`))},
	{Name: "convert nested messages", N: 90, Prepare: converts(fixed("message A { a(1): A; }"), deepJSON)},
}

func TestScaling(t *testing.T) { limittest.Linear(t, scaling) }

func BenchmarkScaling(b *testing.B) { limittest.Scaling(b, scaling) }
