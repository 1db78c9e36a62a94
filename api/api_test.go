package api_test

import (
	"bytes"
	"encoding/json"
	"flag"
	"go/ast"
	"go/importer"
	"go/parser"
	"go/token"
	"go/types"
	"io"
	"os"
	"os/exec"
	"path"
	"path/filepath"
	"runtime"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/tensorbop/tensorbop/internal/testing/testenv"
	"github.com/tensorbop/tensorbop/schema"
)

const module = "github.com/tensorbop/tensorbop"

var (
	record  = flag.Bool("record", false, "add the new names to the record")
	contrib = flag.String("contrib", "", "check this module of the folder contrib against contrib-NAME.txt, in place of the main one")
)

// A listed is a package as go list describes it.
type listed struct {
	ImportPath, Name, Dir, Doc, Export string
	XTestGoFiles                       []string
}

// subfolder returns where the module under test lies in the repository.
func subfolder() string {
	if *contrib == "" {
		return ""
	}
	return "contrib/" + *contrib
}

// public lists the packages that a program can import for their names, and returns
// an importer of them.
func public(t *testing.T) (packages []listed, loader types.Importer) {
	if testing.Short() || runtime.GOOS+"/"+runtime.GOARCH != "linux/amd64" {
		t.Skip("the record is of a plain build for linux/amd64")
	}
	testenv.Program(t, "gcc") // for dlpack
	cmd := exec.CommandContext(t.Context(), "go", "list", "-export", "-deps", "-json", path.Join(module, subfolder(), "..."))
	cmd.Dir = filepath.Join("..", subfolder())
	cmd.Env, cmd.Stderr = append(os.Environ(), "CGO_ENABLED=1"), t.Output()
	output, err := cmd.Output()
	require.NoError(t, err)
	exports := map[string]string{}
	for list := json.NewDecoder(bytes.NewReader(output)); list.More(); {
		var p listed
		require.NoError(t, list.Decode(&p))
		exports[p.ImportPath] = p.Export
		if strings.HasPrefix(p.ImportPath, module+"/"+subfolder()) && !strings.Contains(p.ImportPath, "/internal/") && p.Name != "main" && p.Name != "api" {
			packages = append(packages, p)
		}
	}
	require.NotEmpty(t, packages)
	return packages, importer.ForCompiler(token.NewFileSet(), "gc", func(path string) (io.ReadCloser, error) { return os.Open(exports[path]) })
}

// without returns the lines of a that b lacks.
func without(a, b []string) []string {
	b = slices.Sorted(slices.Values(b))
	return slices.DeleteFunc(slices.Clone(a), func(line string) bool {
		_, found := slices.BinarySearch(b, line)
		return found
	})
}

func TestTheGoAPIIsTheRecordedOne(t *testing.T) {
	packages, loader := public(t)
	var current []string
	for _, p := range packages {
		pkg, err := loader.Import(p.ImportPath)
		require.NoError(t, err)
		current = append(current, features(pkg)...)
	}
	name := "go.txt"
	if *contrib != "" {
		name = "contrib-" + *contrib + ".txt"
	}
	content, err := os.ReadFile(name)
	require.NoError(t, err)
	recorded := strings.FieldsFunc(string(content), func(r rune) bool { return r == '\n' })
	if gone := without(recorded, current); len(gone) > 0 {
		t.Fatalf("released names were removed or changed:\n%s", strings.Join(gone, "\n"))
	}
	if *record {
		slices.Sort(current)
		require.NoError(t, os.WriteFile(name, []byte(strings.Join(current, "\n")+"\n"), 0o666))
	} else if added := without(current, recorded); len(added) > 0 {
		t.Fatalf("if these are to be kept for good, record them with go test ./api -record:\n%s", strings.Join(added, "\n"))
	}
}

func TestWhichChangesBreakTheRecord(t *testing.T) {
	describe := func(source string) []string {
		files := token.NewFileSet()
		file, err := parser.ParseFile(files, "p.go", "package p\n"+source, 0)
		require.NoError(t, err)
		pkg, err := new(types.Config).Check("p", files, []*ast.File{file}, nil)
		require.NoError(t, err)
		return features(pkg)
	}
	for _, c := range []struct {
		before, after string
		breaks        bool
	}{
		{"func F(a int) {}", "func F(b int) {}; func G() {}", false},
		{"type a int; type O func(*a)", "type b int; type O func(*b)", false},
		{"type T struct{ A int }", "type T struct{ A, B, c int }", false},
		{"func F() {}", "func f() {}", true},
		{"func F(int) {}", "func F(int64) {}", true},
		{"func F(...int) {}", "func F([]int) {}", true},
		{"func F[T any]() {}", "func F[T comparable]() {}", true},
		{`const C = "a.b"`, `const C = "a.c"`, true},
		{"var V int", "var V error", true},
		{"type T struct{ A int }", "type T struct{ A uint }", true},
		{"type T struct{ A int }", "type T struct{ A int; b []int }", true},
		{"type T int; func (T) M() {}", "type T int; func (*T) M() {}", true},
		{"type e int; func (e) M() {}; type T struct{ e }", "type T struct{}", true},
		{"type I interface{ M() }", "type I interface{ M(); N() }", true},
		{"type I interface{ int | uint }", "type I interface{ int }", true},
	} {
		assert.Equal(t, c.breaks, len(without(describe(c.before), describe(c.after))) > 0, "from %s to %s", c.before, c.after)
	}
}

func TestEachPackageHasADocAndAnExampleThatRuns(t *testing.T) {
	packages, _ := public(t)
	for _, p := range packages {
		assert.NotEmpty(t, p.Doc, p.ImportPath)
		assert.True(t, slices.ContainsFunc(p.XTestGoFiles, func(name string) bool {
			source, err := os.ReadFile(filepath.Join(p.Dir, name))
			require.NoError(t, err)
			// The Example of redisstore needs a server, so a test of its own runs it.
			runs := bytes.Contains(source, []byte("\t// Output:")) || p.Name == "redisstore"
			return runs && bytes.Contains(source, []byte("\nfunc Example"))
		}), "%s has no Example with an output", p.ImportPath)
	}
}

func TestTheServicesStillSpeakTheRecordedProtocols(t *testing.T) {
	for _, file := range []string{"../rpc/tensorrpc/tensorstore.bop", "../rpc/embedrpc/embeddings.bop"} {
		recorded, err := schema.Compile([]string{path.Base(file)})
		require.NoError(t, err)
		current, err := schema.Compile([]string{file})
		require.NoError(t, err)
		assert.Empty(t, schema.Breaking(recorded, current), file)
	}
}
