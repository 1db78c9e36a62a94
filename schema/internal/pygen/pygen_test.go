package pygen_test

// The tests in python/tests lint, type-check and run what this package generates.

import (
	"maps"
	"os"
	"path/filepath"
	"runtime"
	"slices"
	"testing"
	"testing/fstest"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/tensorbop/tensorbop/internal/testing/testenv"
	"github.com/tensorbop/tensorbop/schema"
	"github.com/tensorbop/tensorbop/wire"
	"github.com/tensorbop/tensorbop/wire/plugin"
)

func compile(t *testing.T, files map[string]string, roots ...string) *schema.Set {
	t.Helper()
	fsys := fstest.MapFS{}
	for name, text := range files {
		fsys[name] = &fstest.MapFile{Data: []byte(text)}
	}
	set, err := schema.Compile(roots, schema.WithFS(fsys))
	require.NoError(t, err)
	return set
}

func generate(set *schema.Set, parameter string) (files map[string]string, fault string) {
	res := schema.GeneratePython(&plugin.CodeGeneratorRequest{FilesToGenerate: set.Files, Schemas: set.Schemas, Parameter: wire.Some(parameter)})
	files = map[string]string{}
	for _, f := range res.Files {
		files[f.Name.Value] = f.Content.Value
	}
	return files, res.Error.Value
}

func TestEachSchemaInUseGetsAModuleOfItsOwn(t *testing.T) {
	files, fault := generate(compile(t, map[string]string{
		"1-app.bop": `import "a/types.bop" import "b/Types.bop" import "unused.bop" import "bebop/empty.bop"
			struct App { a: A; b: B; e: bebop.Empty; }`,
		"a/types.bop": "struct A {}", "b/Types.bop": "struct B {}", "unused.bop": "struct Unused {}",
		"1_app.bop": "struct Other {}",
	}, "1-app.bop", "1_app.bop"), "package=my.api")
	require.Empty(t, fault)
	assert.Equal(t, []string{"a_types_bop.py", "b_Types_bop.py", "x1_app__bop.py", "x1_app_bop.py"}, slices.Sorted(maps.Keys(files)))
	assert.Contains(t, files["x1_app_bop.py"], "from my.api import a_types_bop as ")
	assert.Contains(t, files["x1_app_bop.py"], "from tensorbop.wire import empty_bop as ")
}

func TestBadOptions(t *testing.T) {
	set := compile(t, map[string]string{"x.bop": "struct A {}"}, "x.bop")
	for option, want := range map[string]string{
		"nonsense": "unknown option", "stubs=no": "unknown option", "package=": "cannot name", "package=a-b": "cannot name", "package=a.import": "cannot name",
	} {
		_, fault := generate(set, option)
		assert.Contains(t, fault, want)
	}
}

func TestAPluginOfTheSameNameWins(t *testing.T) {
	if runtime.GOOS == "windows" {
		t.Skip("the plugin is a shell script")
	}
	set, bin, out := compile(t, map[string]string{"x.bop": "struct A {}"}, "x.bop"), t.TempDir(), t.TempDir()
	t.Setenv("PATH", bin)
	_, err := set.Generate(t.Context(), schema.Generator{Name: "python", Out: out})
	require.NoError(t, err)
	assert.FileExists(t, filepath.Join(out, "x_bop.py"))

	program := filepath.Join(bin, "bebopc-gen-python")
	require.NoError(t, os.WriteFile(program, []byte("#!/bin/sh\necho theirs >&2\nexit 1\n"), 0o700))
	_, err = set.Generate(t.Context(), schema.Generator{Name: "python", Out: out})
	require.ErrorContains(t, err, "theirs")
	t.Setenv("PATH", "")
	_, err = set.Generate(t.Context(), schema.Generator{Name: "python", Out: out, Program: program})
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
		res := schema.GeneratePython(&req)
		require.Empty(t, res.Error.Value, path)
		assert.Contains(t, res.Files[0].Content.Value, "(_wire.Record):", path)
	}
}
