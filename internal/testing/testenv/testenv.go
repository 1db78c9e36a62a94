// Package testenv finds what tests need from outside the repository. Whatever
// is missing skips the test, so that a bare clone passes with only Go, and
// fails it when the CI variable is set, so that CI cannot pass by skipping.
package testenv

import (
	"os"
	"os/exec"
	"path/filepath"
	"testing"
)

// Root returns the repository's top folder.
func Root() string { return root }

// root is found from the folder in which a test starts, before any test changes
// that. A source file's own path would not do: -trimpath removes it.
var root = func() string {
	dir, _ := os.Getwd()
	for dir != filepath.Dir(dir) {
		if _, err := os.Stat(filepath.Join(dir, "internal", "testing", "testenv")); err == nil {
			break
		}
		dir = filepath.Dir(dir)
	}
	return dir
}()

// Shared returns a path in the folder "shared" beside the repository, which
// holds files written by other implementations.
func Shared(t testing.TB, elem ...string) string {
	t.Helper()
	path := filepath.Join(append([]string{filepath.Dir(Root()), "shared"}, elem...)...)
	if _, err := os.Stat(path); err != nil {
		missing(t, err)
	}
	return path
}

// Program returns the path of an installed program.
func Program(t testing.TB, name string) string {
	t.Helper()
	path, err := exec.LookPath(name)
	if err != nil {
		missing(t, err)
	}
	return path
}

// Python returns the interpreter named by TENSORBOP_PYTHON, which has numpy,
// ml_dtypes, safetensors, gguf and huggingface_hub.
func Python(t testing.TB) string {
	t.Helper()
	name := os.Getenv("TENSORBOP_PYTHON")
	if name == "" {
		missing(t, "TENSORBOP_PYTHON is not set")
	}
	return Program(t, name)
}

// PythonWith is [Python] for a test that also needs this module.
func PythonWith(t testing.TB, module string) string {
	t.Helper()
	python := Python(t)
	if exec.Command(python, "-c", "import importlib.util, sys; sys.exit(not importlib.util.find_spec(sys.argv[1]))", module).Run() != nil {
		missing(t, python+" lacks the module "+module)
	}
	return python
}

// TypeScript returns the folder of the npm package, in which "npm ci && npm run build:test" has run.
func TypeScript(t testing.TB) string {
	t.Helper()
	folder := filepath.Join(Root(), "typescript")
	if _, err := os.Stat(filepath.Join(folder, "build", "test")); err != nil {
		missing(t, `run "npm ci && npm run build:test" in `+folder)
	}
	return folder
}

func missing(t testing.TB, cause any) {
	t.Helper()
	if os.Getenv("CI") != "" {
		t.Fatalf("needed in CI: %v", cause)
	}
	t.Skip(cause)
}
