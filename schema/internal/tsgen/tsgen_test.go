package tsgen_test

// The tests in typescript/ compile, lint and run what this package generates.

import (
	"os"
	"path/filepath"
	"runtime"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/tensorbop/tensorbop/internal/testing/testenv"
	"github.com/tensorbop/tensorbop/schema"
	"github.com/tensorbop/tensorbop/wire"
	"github.com/tensorbop/tensorbop/wire/plugin"
)

// compile writes schemas into a new working folder, and compiles some of them.
func compile(t *testing.T, files map[string]string, roots ...string) *schema.Set {
	t.Helper()
	t.Chdir(t.TempDir())
	for name, text := range files {
		require.NoError(t, os.MkdirAll(filepath.Dir(name), 0o700))
		require.NoError(t, os.WriteFile(name, []byte(text), 0o600))
	}
	set, err := schema.Compile(roots, schema.WithImportPath("include"))
	require.NoError(t, err)
	return set
}

func generate(set *schema.Set, parameter string) (files map[string]string, fault string) {
	res := schema.GenerateTypeScript(&plugin.CodeGeneratorRequest{FilesToGenerate: set.Files, Schemas: set.Schemas, Parameter: wire.Some(parameter)})
	files = map[string]string{}
	for _, f := range res.Files {
		files[f.Name.Value] = f.Content.Value
	}
	return files, res.Error.Value
}

func TestImportedSchemasAreWrittenBesideTheirImporters(t *testing.T) {
	set := compile(t, map[string]string{
		"api/a/one.bop":        `import "lib/base.bop" import "bebop/empty.bop" import "unused.bop" struct One { b: Base; e: bebop.Empty; }`,
		"api/two.bop":          `import "a/one.bop" struct Two { one: One; }`,
		"include/lib/base.bop": `struct Base {}`,
		"include/unused.bop":   `struct Unused {}`,
	}, "api/a/one.bop", "api/two.bop")
	t.Setenv("PATH", "")
	_, err := set.Generate(t.Context(), schema.Generator{Name: "typescript", Out: "out"})
	require.NoError(t, err)
	for name, want := range map[string]string{
		"a/one": `from "../lib/base.bop.js"`, "two": `from "./a/one.bop.js"`, "lib/base": "export const Base", "bebop/empty": "export const Empty",
	} {
		text, err := os.ReadFile("out/" + name + ".bop.ts")
		require.NoError(t, err)
		assert.Contains(t, string(text), want)
	}
	assert.NoFileExists(t, "out/unused.bop.ts")
}

func TestTwoSchemasNeverShareAFile(t *testing.T) {
	_, fault := generate(compile(t, map[string]string{"a.bop": "struct A {}", "a": "struct B {}"}, "a.bop", "a"), "")
	assert.Contains(t, fault, "would both be written to a.bop.ts")
}

func TestNamesDoNotDependOnTheOrderOfTheSource(t *testing.T) {
	const first, second = "struct Map { a: bool; }\n", "struct Map_ { b: bool; }\n"
	for _, text := range []string{first + second, second + first} {
		files, _ := generate(compile(t, map[string]string{"x.bop": text}, "x.bop"), "")
		assert.Contains(t, files["x.bop.ts"], "interface Map_ {\n  a: boolean;")
		assert.Contains(t, files["x.bop.ts"], "interface Map__ {\n  b: boolean;")
	}
}

func TestCommentsAndOptions(t *testing.T) {
	set := compile(t, map[string]string{"x.bop": "import \"bebop/decorators.bop\"\nmessage M {\n/// 100% old.\n@deprecated(\"use b\") a(1): bool; }"}, "x.bop")
	files, _ := generate(set, "runtime=./codec.js")
	assert.Contains(t, files["x.bop.ts"], "   * 100% old.\n   * @deprecated use b\n")
	assert.Contains(t, files["x.bop.ts"], `import * as $ from "./codec.js";`)
	_, fault := generate(set, "nonsense")
	assert.Contains(t, fault, "unknown option")
}

func TestAPluginOfTheSameNameWins(t *testing.T) {
	if runtime.GOOS == "windows" {
		t.Skip("the plugin is a shell script")
	}
	set, bin := compile(t, map[string]string{"x.bop": "struct A {}"}, "x.bop"), t.TempDir()
	program := filepath.Join(bin, "bebopc-gen-typescript")
	require.NoError(t, os.WriteFile(program, []byte("#!/bin/sh\necho theirs >&2\nexit 1\n"), 0o700))
	_, err := set.Generate(t.Context(), schema.Generator{Name: "typescript", Out: "out", Program: program})
	require.ErrorContains(t, err, "theirs")
	t.Setenv("PATH", bin)
	_, err = set.Generate(t.Context(), schema.Generator{Name: "typescript", Out: "out"})
	require.ErrorContains(t, err, "theirs")
}

func TestTheReferenceCompilersRequests(t *testing.T) {
	paths, err := filepath.Glob(filepath.Join(testenv.Shared(t, "conformance", "plugin-requests"), "*.bin"))
	require.NoError(t, err)
	require.NotEmpty(t, paths)
	for _, path := range paths {
		data, err := os.ReadFile(path)
		require.NoError(t, err)
		var req plugin.CodeGeneratorRequest
		require.NoError(t, wire.Unmarshal(data, &req))
		res := schema.GenerateTypeScript(&req)
		require.Empty(t, res.Error.Value, path)
		assert.Contains(t, res.Files[0].Content.Value, "$.record<", path)
	}
}

func TestFieldsAreInCamelCase(t *testing.T) {
	for name, want := range map[string]string{"user_id": "userId", "HTTPServer": "httpServer", "IDs": "ids", "MAX_SIZE": "maxSize", "_1st": "_1st", "_": "_"} {
		files, _ := generate(compile(t, map[string]string{"x.bop": "struct A { " + name + ": bool; }"}, "x.bop"), "")
		assert.Contains(t, files["x.bop.ts"], "\n  "+want+": boolean;")
	}
}
