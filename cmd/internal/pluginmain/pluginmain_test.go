package pluginmain

import (
	"bytes"
	"os"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/tensorbop/tensorbop/schema"
	"github.com/tensorbop/tensorbop/wire"
	"github.com/tensorbop/tensorbop/wire/plugin"
)

func TestProtocol(t *testing.T) {
	set, err := schema.Compile([]string{"bebop/empty.bop"})
	require.NoError(t, err)
	answer := func(parameter string) (res plugin.CodeGeneratorResponse) {
		req, err := wire.Marshal(&plugin.CodeGeneratorRequest{FilesToGenerate: set.Files, Schemas: set.Schemas, Parameter: wire.Some(parameter)})
		require.NoError(t, err)
		var out bytes.Buffer
		require.NoError(t, run(schema.GenerateGo, bytes.NewReader(req), &out))
		require.NoError(t, wire.Unmarshal(out.Bytes(), &res))
		return res
	}
	files := answer("package=p").Files
	require.Len(t, files, 1)
	assert.Contains(t, files[0].Content.Value, "type Empty struct{}")
	assert.Contains(t, answer("nonsense").Error.Value, "unknown option", "a fault is a response, not a failure")
	assert.ErrorContains(t, run(schema.GenerateGo, strings.NewReader("struct A {}"), &bytes.Buffer{}), "not a CodeGeneratorRequest")
}

const services = `package app
import "lib/base.bop"
import "bebop/decorators.bop"
service Editor with Reader { Put(Page): Key; }
/// A page.
message Page { @deprecated old(1): string; next(2): Later; }
struct Later {}`

// asTheReference writes the schemas, and returns our compiler's request and the one that bebopc would send.
func asTheReference(t *testing.T) (ours, theirs *plugin.CodeGeneratorRequest) {
	t.Chdir(t.TempDir())
	require.NoError(t, os.MkdirAll("include/lib", 0o700))
	require.NoError(t, os.WriteFile("include/lib/base.bop", []byte("package base struct Key {} service Reader { Get(Key): stream Key; }"), 0o600))
	require.NoError(t, os.WriteFile("app.bop", []byte(services), 0o600))
	set, err := schema.Compile([]string{"app.bop"}, schema.WithImportPath("include"))
	require.NoError(t, err)
	ours = &plugin.CodeGeneratorRequest{FilesToGenerate: set.Files, Schemas: set.Schemas, CompilerVersion: &plugin.Version{Major: 2026, Suffix: "tensorbop"}}

	theirs = ours.Clone()
	theirs.CompilerVersion.Suffix = "alpha.3"
	slices.Reverse(theirs.Schemas)
	app := &theirs.Schemas[0]
	app.Imports = []string{"lib/base.bop", "bebop/decorators.bop"}
	slices.Reverse(app.Definitions)
	editor := app.Definitions[0].ServiceDef
	editor.Methods = editor.Methods[1:]
	app.Definitions[1].MessageDef.Fields[0].Decorators[0].FQN.Value = "deprecated"
	return ours, theirs
}

func respond(t *testing.T, req *plugin.CodeGeneratorRequest) (res plugin.CodeGeneratorResponse) {
	data, err := wire.Marshal(req)
	require.NoError(t, err)
	var out bytes.Buffer
	require.NoError(t, run(schema.GenerateGo, bytes.NewReader(data), &out))
	require.NoError(t, wire.Unmarshal(out.Bytes(), &res))
	require.Empty(t, res.Error.Value)
	return res
}

func TestTheSameGoUnderEitherCompiler(t *testing.T) {
	ours, theirs := asTheReference(t)
	got := respond(t, theirs)
	require.True(t, strings.Contains(got.Files[1].Content.Value, "func (c *EditorClient) Get("), "the inherited method is missing")
	require.Equal(t, respond(t, ours), got)
}

func TestTheRequestWinsOverAFileThatDiffersOrIsGone(t *testing.T) {
	for cause, change := range map[string]func() error{
		"differs from the request": func() error {
			return os.WriteFile("app.bop", []byte(strings.Replace(services, "Later; }", "Later; extra(3): bool; }", 1)), 0o600)
		},
		"app.bop is not a file": func() error { return os.Remove("app.bop") },
		"app.bop:1:1":           func() error { return os.WriteFile("app.bop", []byte("?"), 0o600) },
	} {
		_, theirs := asTheReference(t)
		require.NoError(t, change())
		got := respond(t, theirs)
		require.Equal(t, schema.GenerateGo(theirs).Files, got.Files)
		require.Len(t, got.Diagnostics, 1)
		require.Equal(t, plugin.DiagnosticSeverityWarning, got.Diagnostics[0].Severity.Value)
		require.Contains(t, got.Diagnostics[0].Text.Value, cause)
	}
}
