package schema_test

import (
	"encoding/binary"
	"fmt"
	"math"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/tensorbop/tensorbop/internal/testing/limittest"
	"github.com/tensorbop/tensorbop/wire"
)

// bounded requires the schema of the given size to compile, and the next larger to be refused.
func bounded(t *testing.T, want string, most int, text func(n int) string) {
	t.Helper()
	compile(t, text(most))
	require.ErrorContains(t, mistakes(t, text(most+1)), want)
}

func nest(open, middle, closing string, n int) string {
	return strings.Repeat(open, n) + middle + strings.Repeat(closing, n)
}

func TestAFileIsBounded(t *testing.T) {
	limittest.Run(t, 1<<30, func(t *testing.T) {
		bounded(t, "limit of 16 MiB", 16<<20, func(n int) string { return strings.Repeat(" ", n) })
		const rest, term = 1<<21 - 8, 62 // each character is a token; parentheses cost the least
		full := "enum E { A = 0" + strings.Repeat("|"+nest("(", "0", ")", 30), rest/term) + strings.Repeat("|0", rest%term/2) + "; }"
		compile(t, full)
		require.ErrorContains(t, mistakes(t, full+";"), "limit of 2097152 words and signs")
	}, "A schema file")
}

func TestNamesAreBounded(t *testing.T) {
	limittest.Run(t, 64<<20, func(t *testing.T) {
		for _, text := range []func(n int) string{
			func(n int) string { return "struct A { " + strings.Repeat("a", n) + ": bool; }" },
			func(n int) string { return "package p struct " + strings.Repeat("A", n-len("p.")) + " {}" },
			func(n int) string { return "const float64 X = 0." + strings.Repeat("1", n-len("0.")) + ";" },
		} {
			bounded(t, "limit of 512 characters", 512, text)
		}
	}, "A name, full name or number in a schema")
}

func TestNestingIsBounded(t *testing.T) {
	limittest.Run(t, 64<<20, func(t *testing.T) {
		for _, text := range []func(depth int) string{
			func(n int) string { return nest("struct A {", "", "}", n) },
			func(n int) string { return "struct A { x: " + nest("", "bool", "[]", n-1) + "; }" },
			func(n int) string { return "struct A { x: " + nest("map[bool, ", "bool", "]", n-1) + "; }" },
			func(n int) string { return "enum E { A = " + nest("(", "0", ")", n-1) + "; }" },
			func(n int) string { return "enum E { A = " + nest("-", "0", "", n-1) + "; }" },
		} {
			compile(t, text(32))
			refused(t, "nested deeper than the limit of 32", text(33))
			refused(t, "nested deeper than the limit of 32", text(20_000))
		}
	}, "Nesting of a schema's definitions, types or expressions")
}

func TestMethodsAreBounded(t *testing.T) {
	limittest.Run(t, 512<<20, func(t *testing.T) {
		// In one file, some of so many ids would collide.
		files := []string{"base.bop", "struct R {} service Base {" + repeat(512, "M%d(R): R;") + "}"}
		for i := range 511 {
			files = append(files, fmt.Sprintf("s%d.bop", i), fmt.Sprintf(`import "base.bop" service S%d with Base {}`, i))
		}
		imports := repeat(511, `import "s%d.bop" `)
		compile(t, imports, files...)
		refused(t, "limit of 262144 methods", imports+"struct Q {} service More { M(Q): Q; }", files...)
	}, "Methods in one build, inherited ones included")
}

func TestDiagnosticsAreBounded(t *testing.T) {
	limittest.Run(t, 64<<20, func(t *testing.T) {
		unknown := func(n int) string { return "struct A {" + repeat(n, "f%d: Nothing;") + "}" }
		require.Len(t, mistakes(t, unknown(100)), 100)
		list := mistakes(t, unknown(101))
		require.Len(t, list, 101)
		require.Equal(t, "error: only the first 100 errors are shown", list[100].String())
		require.Less(t, len(list[99].String()), 500, "a long line is cut")
		require.Len(t, compile(t, exporting(`for i = 1, 101 do warn("odd") end`)).Warnings, 100)
	}, "Schema errors shown; warnings shown")
}

func TestParametersAreBounded(t *testing.T) {
	limittest.Run(t, 64<<20, func(t *testing.T) {
		bounded(t, "limit of 255 parameters", 255, func(n int) string {
			return "#decorator(d) { targets = ALL " + repeat(n, "param p%d?: bool ") + "}"
		})
	}, "Parameters of a decorator")
}

func TestAPluginsOutputIsBounded(t *testing.T) {
	limittest.Run(t, 1<<30, func(t *testing.T) {
		_, err := generate(t, t.TempDir(), "full")
		require.NoError(t, err)
		_, err = generate(t, t.TempDir(), "flood")
		require.ErrorContains(t, err, "limit of 256 MiB")
		remarks, err := generate(t, t.TempDir(), "babble")
		require.NoError(t, err)
		require.Equal(t, 1<<20, strings.Count(strings.TrimPrefix(remarks[0].Message, "x: "), "x"))
	}, "A plugin's response; its standard error")
}

func TestACodecsMemoryIsBounded(t *testing.T) {
	limittest.Run(t, 512<<20, func(t *testing.T) {
		codec := newCodec(t, "struct Nothing {} struct H { v: Nothing[]; }", "H")
		decode := func(n uint32) error {
			_, err := codec.Decode(binary.LittleEndian.AppendUint32(nil, n), &wire.Decoder{MaxEmptyCount: math.MaxInt})
			return err
		}
		const input, field, element = 4, 57, 40
		const most = (64<<20 + 256*input - field) / element
		require.NoError(t, decode(most))
		require.ErrorContains(t, decode(most+1), "more than 67109888 bytes of decoded values; raise wire.Decoder.MaxMemory")
	}, "Values that `schema.Codec` decodes")
}

func TestACodecsNestingIsBounded(t *testing.T) {
	limittest.Run(t, 128<<20, func(t *testing.T) {
		const tooDeep = "values nest more than 4096 deep"
		codec, unlimited := newCodec(t, holder("bool"), "Tree"), &wire.Decoder{MaxDepth: math.MaxInt}
		text := func(depth int) []byte { return []byte(nest(`{"child":`, "{}", "}", depth-1)) }
		record, err := codec.FromJSON(text(4096))
		require.NoError(t, err)
		again, err := codec.ToJSON(record, unlimited)
		require.NoError(t, err)
		require.Equal(t, text(4096), again)

		_, err = codec.Decode(record, nil)
		require.ErrorContains(t, err, "MaxDepth")
		_, err = codec.Decode(slices.Concat(binary.LittleEndian.AppendUint32(nil, uint32(len(record)+2)), []byte{1}, record, []byte{0}), unlimited)
		require.ErrorContains(t, err, tooDeep)
		for _, depth := range []int{4097, 100_000} {
			_, err = codec.FromJSON(text(depth))
			require.ErrorIs(t, err, wire.ErrLimit)
			require.ErrorContains(t, err, tooDeep)
		}
		cycle := map[string]any{}
		cycle["child"] = cycle
		_, err = codec.Encode(cycle)
		require.ErrorContains(t, err, tooDeep)
	}, "Nesting of values in `schema.Codec` and its JSON")
}
