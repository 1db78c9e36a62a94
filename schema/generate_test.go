package schema_test

import (
	"context"
	"encoding/binary"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/tensorbop/tensorbop/schema"
	"github.com/tensorbop/tensorbop/wire"
	"github.com/tensorbop/tensorbop/wire/plugin"
)

const asPlugin = "TENSORBOP_TEST_PLUGIN"

func TestMain(m *testing.M) {
	if os.Getenv(asPlugin) == "" {
		os.Exit(m.Run())
	}
	if err := bePlugin(); err != nil {
		fmt.Fprintln(os.Stderr, err)
		os.Exit(3)
	}
}

// bePlugin answers a request as its parameter says: with a mishap, or with a file given as NAME|POINT|CONTENT.
func bePlugin() error {
	var request plugin.CodeGeneratorRequest
	var response plugin.CodeGeneratorResponse
	input, _ := io.ReadAll(os.Stdin)
	if err := request.UnmarshalBinary(input); err != nil {
		return err
	}
	switch order := request.Parameter.Value; order {
	case "crash":
		return fs.ErrInvalid
	case "chatter":
		fmt.Print("hello")
	case "full", "flood":
		return writeZeros(256<<20 + map[string]int{"flood": 1}[order])
	case "babble":
		_, _ = os.Stderr.WriteString(strings.Repeat("x", 1<<20+1))
	case "refuse":
		response.Error = wire.Some("no maps")
	case "0", "1":
		response.Diagnostics = []plugin.Diagnostic{{
			Severity: wire.Some(plugin.DiagnosticSeverity(order[0] - '0')), Text: wire.Some("odd name"), Hint: wire.Some("rename it"),
			File: wire.Some(request.FilesToGenerate[0]), Span: wire.Some([4]int32{1, 8, 1, 11}),
		}}
	case "decorators":
		for _, f := range request.Schemas[1].Definitions[0].MessageDef.Fields {
			for _, u := range f.Decorators {
				fmt.Fprintln(os.Stderr, f.Name.Value, u.FQN.Value, u.Args[0].Value.StringValue.Value)
			}
		}
	case "imports":
		fmt.Fprintln(os.Stderr, request.Schemas[len(request.Schemas)-1].Imports)
	case "echo":
		fmt.Fprintln(os.Stderr, request.Schemas[0].Definitions[0].FQN.Value, request.CompilerVersion.Major, request.HostOptions)
	default:
		parts := strings.Split(order, "|")
		response.Files = []plugin.GeneratedFile{{Name: wire.Some(parts[0]), InsertionPoint: wire.Some(parts[1]), Content: wire.Some(parts[2])}}
	}
	output, err := wire.Marshal(&response)
	if err == nil {
		_, err = os.Stdout.Write(output)
	}
	return err
}

// writeZeros writes a response of the given size, which holds only an unknown field.
func writeZeros(size int) error {
	output := make([]byte, size)
	binary.LittleEndian.PutUint32(output, uint32(size-4))
	output[4] = 99
	_, err := os.Stdout.Write(output)
	return err
}

// generate runs this test binary as a plugin, once for each order.
func generate(t *testing.T, out string, orders ...string) (schema.Diagnostics, error) {
	t.Helper()
	return generateFrom(t, compile(t, "struct Foo {}"), out, orders...)
}

func generateFrom(t *testing.T, set *schema.Set, out string, orders ...string) (schema.Diagnostics, error) {
	t.Helper()
	self, err := os.Executable()
	require.NoError(t, err)
	t.Setenv(asPlugin, "1")
	t.Setenv("GORACE", "atexit_sleep_ms=0")
	var generators []schema.Generator
	for _, order := range orders {
		generators = append(generators, schema.Generator{Name: "x", Program: self, Out: out, Parameter: order, HostOptions: map[string]string{"k": "v"}})
	}
	return set.Generate(t.Context(), generators...)
}

func contents(t *testing.T, dir string) map[string]string {
	t.Helper()
	files := map[string]string{}
	require.NoError(t, fs.WalkDir(os.DirFS(dir), ".", func(name string, entry fs.DirEntry, err error) error {
		if err == nil && !entry.IsDir() {
			var content []byte
			content, err = os.ReadFile(filepath.Join(dir, name))
			files[name] = string(content)
		}
		return err
	}))
	return files
}

func TestPluginsInsertAndRemark(t *testing.T) {
	out := filepath.Join(t.TempDir(), "new")
	const marker = "  // @@bebopc_insertion_point(p)\n"
	remarks, err := generate(t, out, "sub/a.txt||top\n"+marker, "sub/a.txt|p|one", "sub/a.txt|p|two\n", "1", "echo")
	require.NoError(t, err)
	require.Equal(t, map[string]string{"sub/a.txt": "top\none\ntwo\n" + marker}, contents(t, out))
	require.Equal(t, "a.bop:1:8: warning: x: odd name\n    struct Foo {}\n           ^^^\n    hint: rename it\ninfo: x: Foo 2026 [{k v}]", remarks.Error())
}

func TestPluginsSeeADeprecatedFieldUnderBothNames(t *testing.T) {
	const text = withDecorators + `message M { @deprecated("why") old(1): bool; new(2): bool; }`
	set := compile(t, text)
	remarks, err := generateFrom(t, set, t.TempDir(), "decorators")
	require.NoError(t, err)
	require.Equal(t, "info: x: old bebop.deprecated why\nold deprecated why", remarks.Error())
	require.Equal(t, compile(t, text).Schemas, set.Schemas)
}

func TestAFailedBuildLeavesEarlierOutputAlone(t *testing.T) {
	out := t.TempDir()
	_, err := generate(t, out, "a.txt||old", "folder/b.txt||old")
	require.NoError(t, err)
	want := contents(t, out)
	for order, cause := range map[string]string{
		"crash":        "exit status 3\ninvalid argument",
		"chatter":      "did not write a CodeGeneratorResponse",
		"refuse":       "error: x: no maps",
		"0":            "a.bop:1:8: error: x: odd name",
		"../c.txt||x":  "must be relative",
		"d/../c.txt||": "must be relative",
		out + "/c||x":  "must be relative",
		"||x":          "must be relative",
		"a.txt||again": "generated twice",
		"a.txt|p|x":    "no line holds @@bebopc_insertion_point(p)",
		"c.txt|p|x":    "no earlier generator wrote",
		"folder||x":    "folder",
		"a.txt/c||x":   "a.txt",
	} {
		_, err := generate(t, out, "a.txt||new", order)
		require.ErrorContains(t, err, cause, order)
		require.Equal(t, want, contents(t, out), order)
	}

	set, goCode := compile(t, "struct Foo {}"), schema.Generator{Name: "go", Out: out}
	_, err = set.Generate(t.Context(), goCode, schema.Generator{Name: "no-such-language", Out: out})
	require.ErrorContains(t, err, "--plugin=no-such-language=PATH")
	cancelled, cancel := context.WithCancel(t.Context())
	cancel()
	_, err = set.Generate(cancelled, goCode)
	require.ErrorIs(t, err, context.Canceled)
	require.Equal(t, want, contents(t, out))
}
