package gogen

import (
	"cmp"
	"go/build"
	"go/parser"
	"go/token"
	"io"
	"os"
	"path"
	"path/filepath"
	"regexp"
	"strings"
)

func absolute(folder string) string {
	if abs, err := filepath.Abs(folder); err == nil {
		return abs
	}
	return folder
}

// commonFolder returns the deepest folder that holds both a and b.
func commonFolder(a, b string) string {
	for {
		if rel, err := filepath.Rel(a, b); err == nil && filepath.IsLocal(rel) || a == filepath.Dir(a) {
			return a
		}
		a = filepath.Dir(a)
	}
}

var moduleLine = regexp.MustCompile("(?m)^\\s*module\\s+[\"`]?([^\\s\"`(]+)")

// importPathOf returns the import path of an absolute folder, or "" if no
// go.mod lies above it.
func importPathOf(folder string) string {
	for below := ""; ; folder, below = filepath.Dir(folder), path.Join(filepath.Base(folder), below) {
		if text, err := os.ReadFile(filepath.Join(folder, "go.mod")); err == nil {
			if match := moduleLine.FindSubmatch(text); match != nil {
				return path.Join(string(match[1]), below)
			}
		}
		if folder == filepath.Dir(folder) {
			return ""
		}
	}
}

// packageIn returns the name of the Go package that is already in a folder, or
// "", leaving out the files that are about to be replaced.
func packageIn(folder string, replaced func(name string) bool) string {
	entries, _ := os.ReadDir(folder) // a folder yet to be made holds no package
	for _, entry := range entries {
		name := entry.Name()
		if !strings.HasSuffix(name, ".go") || replaced(name) {
			continue
		}
		if built, _ := build.Default.MatchFile(folder, name); !built {
			continue
		}
		if f, err := parser.ParseFile(token.NewFileSet(), filepath.Join(folder, name), nil, parser.PackageClauseOnly); err == nil {
			if strings.HasSuffix(name, "_test.go") {
				return strings.TrimSuffix(f.Name.Name, "_test")
			}
			return f.Name.Name
		}
	}
	return ""
}

// alwaysBuilt changes the stem of a file's name, if it must, so that the go
// command neither passes over it (_x) nor takes it for a constraint (x_windows).
func alwaysBuilt(stem string) string {
	stem = cmp.Or(strings.TrimLeft(stem, "._-"), "schema")
	nowhere := build.Context{GOOS: "none", GOARCH: "none", OpenFile: func(string) (io.ReadCloser, error) {
		return io.NopCloser(strings.NewReader("package p")), nil
	}}
	if built, _ := nowhere.MatchFile(".", stem+".bop.go"); !built {
		return strings.ReplaceAll(stem, "_", "-")
	}
	return stem
}
