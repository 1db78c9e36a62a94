package main

import (
	"encoding/binary"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/tensorbop/tensorbop/internal/testing/limittest"
	"github.com/tensorbop/tensorbop/wire/descriptor"
)

// inSchemaFolder moves to a new folder with files, given as pairs of a path and a text.
func inSchemaFolder(t *testing.T, files ...string) {
	t.Helper()
	t.Chdir(t.TempDir())
	for i := 0; i < len(files); i += 2 {
		require.NoError(t, os.MkdirAll(filepath.Dir(files[i]), 0o700))
		require.NoError(t, os.WriteFile(files[i], []byte(files[i+1]), 0o600))
	}
}

func textOf(t *testing.T, path string) string {
	t.Helper()
	content, err := os.ReadFile(path)
	require.NoError(t, err)
	return string(content)
}

func TestBuild(t *testing.T) {
	inSchemaFolder(t, "a.bop", "struct Point { x: float32; }")
	succeed(t, "build", "--go_out", "gen", "a.bop", "--go_opt=package=shapes", "-D", "k=v", "--descriptor-out=a.bin", "--source-info")
	generated, described := textOf(t, "gen/a.bop.go"), textOf(t, "a.bin")
	require.Contains(t, generated, "package shapes")
	var set descriptor.DescriptorSet
	require.NoError(t, set.UnmarshalBinary([]byte(described)))
	require.Len(t, set.Schemas[0].SourceCodeInfo.Locations, 2)

	for text, flag := range map[string]string{"struct Point { x: flaot32; }": "-Dk=v", "struct Other {}": "--no-such-language_out=gen"} {
		require.NoError(t, os.WriteFile("a.bop", []byte(text), 0o600))
		got := invoke(t, "", "build", "a.bop", "--go_out=gen", "--descriptor-out=a.bin", flag)
		require.Equal(t, exitFailure, got.code, got.stderr)
		require.Equal(t, generated, textOf(t, "gen/a.bop.go"))
		require.Equal(t, described, textOf(t, "a.bin"))
	}
}

func TestBuildUsage(t *testing.T) {
	for want, flags := range map[string][]string{
		"nothing to build":             nil,
		"write --descriptor-out":       {"--descriptor_set_out=a.bin"},
		"--go_out needs a folder":      {"--go_out"},
		"--c_opt is given without":     {"--go_out=.", "--c_opt=x"},
		"--plugin=c is given without ": {"--go_out=.", "--plugin=c=gen"},
	} {
		got := invoke(t, "", append([]string{"build", "a.bop"}, flags...)...)
		require.Equal(t, exitUsage, got.code)
		require.Contains(t, got.stderr, want)
	}
}

func TestCheck(t *testing.T) {
	inSchemaFolder(t, "a.bop", `import "c.bop" struct A { c: C; }`, "b.bop", "struct A {}", "lib/c.bop", "struct C {}", "bad.bop", "struct A { x: y; }")
	require.Equal(t, outcome{}, invoke(t, "", "check", "a.bop", "b.bop", "-I", "lib"))
	got := invoke(t, "", "check", "bad.bop", "gone.bop", "a.bop")
	require.Equal(t, exitFailure, got.code)
	require.Regexp(t, `(?s)^bad.bop:1:15: error: .*gone.bop.*a.bop:1:8: error: cannot find the import`, got.stderr)
}

func TestFmt(t *testing.T) {
	const tidy = "struct A {} // kept\n"
	inSchemaFolder(t, "a.bop", "struct A{}// kept", "bad.bop", "struct {")
	require.Equal(t, outcome{code: exitFailure, stdout: "a.bop\n"}, invoke(t, "", "fmt", "--check", "a.bop"))
	require.Equal(t, exitFailure, invoke(t, "", "fmt", "bad.bop", "a.bop").code)
	require.Equal(t, tidy, textOf(t, "a.bop"))
	require.Equal(t, "struct {", textOf(t, "bad.bop"))
	succeed(t, "fmt", "--check", "a.bop")
	require.Equal(t, outcome{stdout: tidy}, invoke(t, "struct A{}// kept", "fmt", "-"))
}

func TestBreakingCommand(t *testing.T) {
	inSchemaFolder(t, "old/a.bop", "enum E { A = 0; }", "new/sub/a.bop", `import "b.bop" enum E { A = 0; B = 1; }`, "new/b.bop", "")
	require.Equal(t, outcome{}, invoke(t, "", "breaking", "old/a.bop", "new"))
	require.Equal(t, outcome{code: exitFailure, stdout: "E.B: the value was removed\n"}, invoke(t, "", "breaking", "new", "old"))
}

func TestDecodeAndEncode(t *testing.T) {
	const record = "\x03\x00\x00\x00\x01\x07\x00"
	inSchemaFolder(t, "a.bop", "package p message M { n(1): byte; } message Older {} enum E { A = 0; }", "m.bin", record)
	require.Equal(t, outcome{stdout: record}, invoke(t, `{"n": 7}`, "encode", "a.bop", "M"))
	require.Equal(t, outcome{stdout: "{\"n\":7}\n"}, invoke(t, record, "decode", "a.bop", "p.M"))
	require.Equal(t, "{\n  \"n\": 7\n}\n", succeed(t, "decode", "a.bop", "M", "m.bin", "--pretty", "--max-size=7", "--max-memory=1MiB"))
	require.Contains(t, invoke(t, record, "decode", "a.bop", "Older").stderr, "leaves out 2 bytes")
	for want, args := range map[string][]string{
		"raise --max-size":   {"decode", "a.bop", "M", "m.bin", "--max-size=6"},
		"raise --max-memory": {"decode", "a.bop", "M", "m.bin", "--max-memory=1"},
		"truncated":          {"decode", "a.bop", "M"},
		"p.E is an enum":     {"decode", "a.bop", "E"},
		"JSON line 1":        {"encode", "a.bop", "M"},
	} {
		got := invoke(t, "", args...)
		require.Equal(t, exitFailure, got.code)
		require.Contains(t, got.stderr, want)
		require.Empty(t, got.stdout)
	}
}

func TestZeroLiftsALimitOfDecode(t *testing.T) {
	inSchemaFolder(t, "a.bop", "message M { m(1): M; }")
	deep := strings.Repeat(`{"m":`, 1000) + "{}" + strings.Repeat("}", 1000)
	record := invoke(t, deep, "encode", "a.bop", "M").stdout
	require.Contains(t, invoke(t, record, "decode", "a.bop", "M").stderr, "more than 1000 levels of nesting; raise --max-depth")
	require.Equal(t, outcome{stdout: deep + "\n"}, invoke(t, record, "decode", "a.bop", "M", "--max-depth=0"))
}

func TestTheInputOfDecodeAndEncodeIsBounded(t *testing.T) {
	limittest.Run(t, 1200<<20, func(t *testing.T) {
		const limit = 1 << 30
		// A message whose first tag is unknown, and whose rest is a hole.
		inSchemaFolder(t, "a.bop", "message M {}", "m.bin", string(binary.LittleEndian.AppendUint32(nil, limit-4))+"\x01")
		require.NoError(t, os.Truncate("m.bin", limit))
		require.Equal(t, "{}\n", succeed(t, "decode", "a.bop", "M", "m.bin"))
		require.NoError(t, os.Truncate("m.bin", limit+1))
		for _, command := range []string{"decode", "encode"} {
			require.Contains(t, invoke(t, "", command, "a.bop", "M", "m.bin").stderr, "m.bin: larger than 1073741824 bytes; raise --max-size")
		}
		require.Contains(t, invoke(t, "", "fmt", "m.bin").stderr, "limit of 16 MiB")
		for flag, code := range map[string]int{"--max-size=0": 0, "--max-size=2": 0, "--max-size=1": exitFailure} {
			require.Equal(t, code, invoke(t, "{}", "encode", "a.bop", "M", flag).code, flag)
		}
	}, "Input of `decode` and `encode`")
}

func TestEncodeWarnsOfDeprecatedFields(t *testing.T) {
	inSchemaFolder(t, "a.bop", `import "bebop/decorators.bop" union U { M(1): message { @deprecated old(1): byte; n(2): byte; }; }`)
	kept := invoke(t, `{"M": {"n": 7, "old": null}}`, "encode", "a.bop", "U")
	require.Empty(t, kept.stderr)
	dropped := invoke(t, `{"M": {"n": 7, "old": 1}}`, "encode", "a.bop", "U")
	require.Equal(t, kept.stdout, dropped.stdout)
	require.Contains(t, dropped.stderr, "leaves out fields that the schema deprecates")
}
