package gogen_test

import (
	"bytes"
	"go/format"
	"maps"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/tensorbop/tensorbop/internal/testing/limittest"
	"github.com/tensorbop/tensorbop/schema"
	"github.com/tensorbop/tensorbop/schema/internal/gogen"
	"github.com/tensorbop/tensorbop/wire"
	"github.com/tensorbop/tensorbop/wire/plugin"
)

func request(t testing.TB, parameter string, paths ...string) *plugin.CodeGeneratorRequest {
	set, err := schema.Compile(paths, schema.WithImportPath("."))
	require.NoError(t, err)
	return &plugin.CodeGeneratorRequest{
		FilesToGenerate: set.Files, Schemas: set.Schemas, Parameter: wire.Some(parameter),
		HostOptions: wire.MapOf(map[string]string{"out": "out"}),
	}
}

func filesOf(t *testing.T, res *plugin.CodeGeneratorResponse) map[string]string {
	require.Empty(t, res.Error.Value)
	files := map[string]string{}
	for _, f := range res.Files {
		files[f.Name.Value] = f.Content.Value
	}
	return files
}

// inFolder runs the rest of the test in a new folder that holds files.
func inFolder(t *testing.T, files map[string]string) {
	t.Chdir(t.TempDir())
	writeFiles(t, ".", files)
}

func assertHolds(t *testing.T, source string, parts ...string) {
	t.Helper()
	source = strings.Join(strings.Fields(source), " ")
	for _, part := range parts {
		assert.True(t, strings.Contains(source, part), "the output lacks: %s", part)
	}
}

func TestRenames(t *testing.T) {
	req := request(t, "", "testdata/names.bop")
	req.HostOptions = nil // so that the schema names the package
	assertHolds(t, filesOf(t, gogen.Generate(req))["names.bop.go"],
		"package funcbop", `// "+build ignore"`,
		"type Type struct{}", "// Type_ is the struct go.func.type.",
		"Func int32 At int32 Clone_ int32 Clone__ int32 SizeBebop_ int32 MarshalBinary_ int32 UserID int32 UserID_ int32 X1st int32 X int32",
		"// OuterInner is the struct go.func.OuterInner.", "// OuterInner_ is the struct go.func.Outer.Inner.",
		"type ColorRed struct{}", "const ColorRed_ int32 = 1", "ColorRed__ Color = 0 ColorRed___ Color = 1",
		"RowsMatrix int32", ") RowsMatrix_(", "Branch ShapeBranch_", "type ShapeUnknown_ struct { Data",
		"// Deprecated: Use // Clone. type ShapeAgain struct{ Clone }",
		"func NewStoreClient_", ") ReadByte_(", ") Client(", ") Client_(",
	)
}

func TestOutputIsFormattedAndDoesNotDependOnPlaceOrOrder(t *testing.T) {
	req := request(t, "", "testdata/greeter.bop")
	want := filesOf(t, gogen.Generate(req))
	formatted, err := format.Source([]byte(want["greeter.bop.go"]))
	require.NoError(t, err)
	assert.Equal(t, want["greeter.bop.go"], string(formatted))
	assertHolds(t, string(formatted), "// Greets in all four ways. type GreeterClient struct", "DO NOT EDIT.")

	slices.Reverse(req.Schemas)
	assert.Equal(t, want, filesOf(t, gogen.Generate(req)))
	absolute, err := filepath.Abs("testdata/greeter.bop")
	require.NoError(t, err)
	assert.Equal(t, want, filesOf(t, gogen.Generate(request(t, "", absolute))))
}

func TestPackages(t *testing.T) {
	const module = "module example.com/m\n"
	schemas := map[string]string{
		"app/app.bop":   "package my.app\nimport \"near.bop\"\nimport \"geo/far.bop\"\nstruct Point { n: near.Point; f: geo.Far; }",
		"app/near.bop":  "package near\nstruct Point { x: int32; }",
		"geo/far.bop":   "package geo\nstruct Far { x: int32; }",
		"app/lone2.bop": "struct Lone {}",
	}
	for name, c := range map[string]struct {
		files            map[string]string
		parameter, roots string
		outputs          string // sorted; the first is searched
		holds            []string
	}{
		"outside a module, imports are generated alongside": {nil, "", "app/app.bop",
			"app.bop.go far.bop.go near.bop.go", []string{"package app", "type MyAppPoint struct { N Point F Far }"}},
		"another folder of a module is imported": {map[string]string{"go.mod": module}, "", "app/app.bop",
			"app.bop.go near.bop.go", []string{`geo "example.com/m/geo"`, "F geo.Far"}},
		"options": {nil, "package=p,Mnear.bop=example.com/n,Mgeo/far.bop=example.com/far-v2", "app/app.bop",
			"app.bop.go", []string{"package p", `farv2 "example.com/far-v2"`, "type Point struct { N nbop.Point"}},
		"roots in several folders": {map[string]string{"go.mod": module}, "", "app/app.bop geo/far.bop",
			"app/app.bop.go app/near.bop.go geo/far.bop.go", []string{`geo "example.com/m/out/geo"`}},
		"an explicit import path": {nil, "import_path=example.com/x", "app/app.bop geo/far.bop",
			"app/app.bop.go app/near.bop.go geo/far.bop.go", []string{`geo "example.com/x/geo"`}},
		"the file names the package": {nil, "", "app/lone2.bop", "lone2.bop.go", []string{"package lone2"}},
		"the folder's package is kept": {
			map[string]string{"out/a.go": "//go:build ignore\n\npackage tool", "out/lone2.bop.go": "package old", "out/main.go": "package main"},
			"", "app/lone2.bop", "lone2.bop.go", []string{"package main"}},
	} {
		t.Run(name, func(t *testing.T) {
			inFolder(t, schemas)
			writeFiles(t, ".", c.files)
			files := filesOf(t, gogen.Generate(request(t, c.parameter, strings.Fields(c.roots)...)))
			require.Equal(t, strings.Fields(c.outputs), slices.Sorted(maps.Keys(files)))
			assertHolds(t, files[strings.Fields(c.outputs)[0]], c.holds...)
		})
	}
	inFolder(t, schemas)
	assert.Contains(t, gogen.Generate(request(t, "", "app/app.bop", "geo/far.bop")).Error.Value, "give the option import_path=PATH")
}

func TestAPackageInAModuleIsNamedAfterItsFolder(t *testing.T) {
	inFolder(t, map[string]string{"go.mod": "module example.com/app\n", "schemas/a.bop": "package infer struct A {}"})
	for out, want := range map[string]string{"api": "api", ".": "app", "api/v2": "infer", "gen-go": "infer", "": "infer", t.TempDir(): "infer"} {
		req := request(t, "", "schemas/a.bop")
		req.HostOptions.Set("out", out)
		assert.Contains(t, filesOf(t, gogen.Generate(req))["a.bop.go"], "\npackage "+want+"\n", out)
	}
}

func TestFaults(t *testing.T) {
	inFolder(t, map[string]string{
		"a.bop": "struct A { b: B; }\nstruct B { x: int32; }",
	})
	fault := func(req *plugin.CodeGeneratorRequest) string { return gogen.Generate(req).Error.Value }
	assert.Contains(t, fault(request(t, "paths=relative", "a.bop")), `unknown option "paths=relative"`)
	assert.Contains(t, fault(request(t, "package=a-b", "a.bop")), "cannot name a Go package")
	assert.Contains(t, fault(&plugin.CodeGeneratorRequest{FilesToGenerate: []string{"x.bop"}}), "no schema for x.bop")

	for fqn, want := range map[string]string{"A": "a struct contains itself", "C": `does not define "C"`} {
		req := request(t, "", "a.bop")
		req.Schemas[0].Definitions[1].StructDef.Fields[0].Type.DefinedFQN = wire.Some(fqn)
		assert.Contains(t, fault(req), want)
	}
}

func TestNoTextOfARequestBecomesCode(t *testing.T) {
	inFolder(t, map[string]string{"a.bop": `package qpkg import "bebop/decorators.bop"
		/** qdoc */ message qmessage { @deprecated("qreason") qfield(1): bool; }
		enum qenum { qmember = 0; } union qunion { qbranch(1): qmessage; qinline(2): {}; }
		service qservice { qmethod(qmessage): qunion; } const string qconst = "qtext";`})
	encoded, err := wire.Marshal(request(t, "", "a.bop"))
	require.NoError(t, err)
	for _, word := range strings.Fields("qpkg qdoc qmessage qreason qfield qenum qmember qunion qbranch qinline qservice qmethod qconst qtext") {
		for _, bad := range []string{"\n", "\x00", "\xff", `"`} {
			var req plugin.CodeGeneratorRequest
			require.NoError(t, wire.Unmarshal(bytes.ReplaceAll(encoded, []byte(word), []byte("q"+bad+word[2:])), &req))
			if fault := gogen.Generate(&req).Error.Value; word == "qdoc" || word == "qreason" || word == "qtext" {
				assert.Empty(t, fault, "%q in %s", bad, word)
			} else {
				assert.Contains(t, fault, "is not a name", "%q in %s", bad, word)
			}
		}
	}
}

func TestTheSizeOfATypeIsBounded(t *testing.T) {
	limittest.Run(t, 64<<20, func(t *testing.T) {
		fault := func(text string) string {
			inFolder(t, map[string]string{"a.bop": text})
			return gogen.Generate(request(t, "", "a.bop")).Error.Value
		}
		assert.Empty(t, fault("struct A { x: byte[32767][32769]; }"))
		for _, text := range []string{
			"struct A { x: byte[32767][32769]; y: byte; }",
			"message A { x(1): byte[32768][32768][]; }",
			"message A { x(1): byte[32768][16384]; y(2): byte[32768][16384]; }",
			"struct A { x: B[32768]; } message B { x(1): byte[32768]; }", // small on the wire
		} {
			assert.Contains(t, fault(text), "a.bop: A: its fixed arrays take 1073741824 bytes or more", text)
		}
	}, "Fixed arrays of one generated type")
}

// Another compiler may send anything.
func FuzzGenerate(f *testing.F) {
	for _, path := range []string{"testdata/greeter.bop", "testdata/names.bop"} {
		data, err := wire.Marshal(request(f, "package=p", path))
		require.NoError(f, err)
		f.Add(data)
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		var req plugin.CodeGeneratorRequest
		if wire.Unmarshal(data, &req) == nil {
			res := gogen.Generate(&req)
			require.NotEqual(t, res.Error.Set, len(res.Files) > 0)
			require.NotContains(t, res.Error.Value, "does not parse")
		}
	})
}
