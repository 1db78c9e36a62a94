package gogen_test

import (
	"flag"
	"fmt"
	"go/ast"
	"go/parser"
	"go/token"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/tensorbop/tensorbop/internal/checked"
	"github.com/tensorbop/tensorbop/internal/testing/testenv"
	"github.com/tensorbop/tensorbop/schema"
	"github.com/tensorbop/tensorbop/schema/internal/gogen"
	"github.com/tensorbop/tensorbop/wire"
	"github.com/tensorbop/tensorbop/wire/plugin"
)

var (
	firstSeed = flag.Uint64("seed", 1, "the first seed of the random schemas")
	seeds     = flag.Uint64("seeds", 3, "how many random schemas to try")
)

const (
	root = "github.com/tensorbop/tensorbop"
	// Lying below the generator lets the module import package gentest.
	scratchPath = root + "/schema/internal/gogen/scratch"
)

// scratch is a temporary Go module of generated packages.
type scratch struct {
	dir      string
	versions [][2]string // packages that must read each other
}

func writeFiles(t *testing.T, dir string, files map[string]string) {
	for name, text := range files {
		name = filepath.Join(dir, name)
		require.NoError(t, os.MkdirAll(filepath.Dir(name), 0o750))
		require.NoError(t, os.WriteFile(name, []byte(text), 0o600))
	}
}

func readFile(t *testing.T, elem ...string) string {
	text, err := os.ReadFile(filepath.Join(elem...))
	require.NoError(t, err)
	return string(text)
}

func newScratch(t *testing.T) *scratch {
	s := &scratch{dir: t.TempDir()}
	mod := strings.Replace(readFile(t, testenv.Root(), "go.mod"), root, scratchPath, 1)
	writeFiles(t, s.dir, map[string]string{
		"go.mod": fmt.Sprintf("%s\nrequire %s v0.0.0\nreplace %[2]s => %q\n", mod, root, testenv.Root()),
		"go.sum": readFile(t, testenv.Root(), "go.sum"),
	})
	return s
}

func (s *scratch) build(t *testing.T, out, importPath string, schemas ...string) {
	set, err := schema.Compile(schemas, schema.WithImportPath(importPath))
	require.NoError(t, err)
	_, err = set.Generate(t.Context(), schema.Generator{Name: "go", Out: filepath.Join(s.dir, out)})
	require.NoError(t, err)
}

// TestGeneratedCodeWorks generates many packages, then compiles, vets and
// exercises them all in one run of the go command.
func TestGeneratedCodeWorks(t *testing.T) {
	if testing.Short() || checked.Enabled {
		t.Skip("runs the Go compiler, with the same flags in every build")
	}
	s := newScratch(t)
	t.Run("reference schemas", s.addReferenceSchemas)
	t.Run("reference requests", s.addReferenceRequests)
	t.Run("random schemas", s.addRandomSchemas)
	t.Run("awkward names", s.addAwkwardNames)
	writeFiles(t, s.dir, map[string]string{
		"all_test.go":     s.driver(t),
		"service_test.go": readFile(t, "testdata", "service_test.go.txt"),
	})
	// Optimizing would take most of the time. The checked build verifies every unchecked access.
	cmd := exec.Command(testenv.Program(t, "go"), "test", "-vet=all", "-gcflags="+scratchPath+"/...=-N -l -dwarf=false", "-tags=tensorbop_checked", "./...")
	cmd.Dir, cmd.Env = s.dir, append(os.Environ(), "GOWORK=off")
	out, err := cmd.CombinedOutput()
	require.NoError(t, err, "%.6000s", withoutIdleLines(string(out)))
	require.Contains(t, string(out), "ok  \t"+scratchPath+"\t")
}

func withoutIdleLines(out string) (rest string) {
	for line := range strings.Lines(out) {
		if !strings.Contains(line, "[no test files]") && len(rest) < 6000 {
			rest += line
		}
	}
	return rest
}

func (s *scratch) addReferenceSchemas(t *testing.T) {
	dir := testenv.Shared(t, "conformance", "schemas", "valid")
	paths, _ := filepath.Glob(filepath.Join(dir, "*.bop"))
	require.Len(t, paths, 44)
	for _, p := range paths {
		s.build(t, "valid/"+strings.TrimSuffix(filepath.Base(p), ".bop"), dir, p)
	}
}

func (s *scratch) addReferenceRequests(t *testing.T) {
	paths, _ := filepath.Glob(filepath.Join(testenv.Shared(t, "conformance", "plugin-requests"), "*.bin"))
	require.Len(t, paths, 5)
	for i, p := range paths {
		var req plugin.CodeGeneratorRequest
		require.NoError(t, wire.Unmarshal([]byte(readFile(t, p)), &req))
		writeFiles(t, filepath.Join(s.dir, fmt.Sprint("request", i)), filesOf(t, gogen.Generate(&req)))
	}
}

func (s *scratch) addRandomSchemas(t *testing.T) {
	for seed := *firstSeed; seed < *firstSeed+*seeds; seed++ {
		name := fmt.Sprint("seed", seed)
		writeFiles(t, filepath.Join(s.dir, name), randomSchemas(seed))
		for _, version := range []string{"old", "new"} {
			dir := filepath.Join(s.dir, name, version)
			for _, pkg := range []string{"lib", "app"} {
				s.build(t, filepath.Join(name, version, pkg), dir, filepath.Join(dir, pkg, pkg+".bop"))
			}
		}
		s.versions = append(s.versions, [2]string{name + "/old/app", name + "/new/app"})
	}
}

// addAwkwardNames also puts imported schemas in folders named like Go's own identifiers.
func (s *scratch) addAwkwardNames(t *testing.T) {
	dir := filepath.Join(s.dir, "awkward")
	var imports, fields []string
	for i, name := range strings.Fields("wire codec rpc context math b at v1 err string type a/same b/same") {
		writeFiles(t, dir, map[string]string{name + "/x_windows.bop": fmt.Sprintf("package p%d\nstruct T { s: string; }\nenum E { Z = 0; }", i)})
		s.build(t, "awkward/"+name, dir, filepath.Join(dir, name, "x_windows.bop"))
		imports = append(imports, fmt.Sprintf("import %q\n", name+"/x_windows.bop"))
		fields = append(fields, fmt.Sprintf("t%d: p%[1]d.T[]; e%[1]d: p%[1]d.E;\n", i))
	}
	app := fmt.Sprintf("%s const float64 N = nan;\nstruct App { %s }\nservice S { M(p2.T): stream p3.T; }", strings.Join(imports, ""), strings.Join(fields, ""))
	writeFiles(t, dir, map[string]string{"app.bop": app})
	s.build(t, "awkward", dir, filepath.Join(dir, "app.bop"))
	s.build(t, "compileonly", "testdata", "testdata/names.bop")
	s.build(t, "greeter", "testdata", "testdata/greeter.bop")
}

// driver returns a test that hands every generated struct type to package gentest.
func (s *scratch) driver(t *testing.T) string {
	types := map[string][]string{}
	collect := func(dir, prefix string) {
		require.NoError(t, fs.WalkDir(os.DirFS(dir), ".", func(p string, _ fs.DirEntry, err error) error {
			if pkg := filepath.ToSlash(filepath.Dir(p)); strings.HasSuffix(p, ".bop.go") && pkg != "compileonly" {
				types[prefix+pkg] = append(types[prefix+pkg], structsIn(t, filepath.Join(dir, p))...)
			}
			return err
		}))
	}
	collect(s.dir, scratchPath+"/")
	collect(filepath.Join(testenv.Root(), "wire", "jsonvalue"), root+"/wire/jsonvalue/")

	var imports, table, versions strings.Builder
	for pkg, names := range types {
		if len(names) > 0 {
			alias := fmt.Sprint("p", imports.Len())
			fmt.Fprintf(&imports, "%s %q\n", alias, strings.TrimSuffix(pkg, "/."))
			fmt.Fprintf(&table, "%q: {new(%s.%s)},\n", strings.TrimPrefix(pkg, scratchPath+"/"), alias, strings.Join(names, "), new("+alias+"."))
		}
	}
	for _, v := range s.versions {
		fmt.Fprintf(&versions, "s.Reads(t, %q, %q)\ns.Reads(t, %[2]q, %[1]q)\n", v[0], v[1])
	}
	return fmt.Sprintf("package scratch\nimport (\n\"testing\"\n%q\n%s)\n"+
		"func TestRecords(t *testing.T) {\ns := gentest.New(t, map[string][]any{\n%s})\ns.Check(t)\n%s}\n",
		root+"/schema/internal/gogen/gentest", &imports, &table, &versions)
}

func structsIn(t *testing.T, path string) (names []string) {
	file, err := parser.ParseFile(token.NewFileSet(), path, nil, parser.SkipObjectResolution)
	require.NoError(t, err)
	for _, decl := range file.Decls {
		if decl, ok := decl.(*ast.GenDecl); ok && decl.Tok == token.TYPE {
			spec := decl.Specs[0].(*ast.TypeSpec)
			if _, ok := spec.Type.(*ast.StructType); ok {
				names = append(names, spec.Name.Name)
			}
		}
	}
	return names
}
