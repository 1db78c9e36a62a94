// Package output gathers the files that code generators return, and writes them once all have succeeded.
package output

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/tensorbop/tensorbop/internal/atomicfile"
	"github.com/tensorbop/tensorbop/wire/plugin"
)

// Files holds generated files. The zero value is empty.
type Files struct {
	paths   []string
	content map[string]string
}

// Add takes a file for a folder, or text to insert into an earlier one.
func (f *Files) Add(folder string, file *plugin.GeneratedFile) error {
	name := file.Name.Value
	parts := strings.FieldsFunc(name, func(c rune) bool { return c == '/' || c == '\\' })
	if !filepath.IsLocal(name) || name[0] == '\\' || slices.Contains(parts, "..") || filepath.Clean(name) == "." {
		return fmt.Errorf(`the file name %q must be relative to the output folder, without ".."`, name)
	}
	path, err := filepath.Abs(filepath.Join(folder, name))
	if err != nil {
		return err
	}
	earlier, exists := f.content[path]
	point := file.InsertionPoint.Value
	switch {
	case point != "" && !exists:
		return fmt.Errorf("cannot insert into %s, which no earlier generator wrote in %s", name, folder)
	case point != "":
		if f.content[path], err = insert(earlier, point, file.Content.Value); err != nil {
			return fmt.Errorf("%s: %w", name, err)
		}
	case exists:
		return fmt.Errorf("%s is generated twice in %s", name, folder)
	default:
		if f.content == nil {
			f.content = map[string]string{}
		}
		f.paths, f.content[path] = append(f.paths, path), file.Content.Value
	}
	return nil
}

// insert puts text above the first line that marks an insertion point, in either spelling.
func insert(text, point, addition string) (string, error) {
	marker, alias := "@@bebop_insertion_point("+point+")", "@@bebopc_insertion_point("+point+")"
	before, _, _ := strings.Cut(text, marker)
	if before, _, _ = strings.Cut(before, alias); len(before) == len(text) {
		return text, fmt.Errorf("no line holds %s or %s", alias, marker)
	}
	if addition != "" && !strings.HasSuffix(addition, "\n") {
		addition += "\n"
	}
	line := strings.LastIndexByte(before, '\n') + 1
	return text[:line] + addition + text[line:], nil
}

// Write replaces no file until all have been written beside their places. It does not touch a file that is already right.
func (f *Files) Write() error {
	for _, path := range f.paths {
		if err := os.MkdirAll(filepath.Dir(path), 0o777); err != nil {
			return err
		}
	}
	var staged []*atomicfile.File
	for _, path := range f.paths {
		if holds(path, f.content[path]) {
			continue
		}
		file, err := atomicfile.Create(path)
		if err != nil {
			return err
		}
		defer file.Abort() //nolint:errcheck // it does nothing after Commit
		if _, err := file.WriteString(f.content[path]); err != nil {
			return err
		}
		staged = append(staged, file)
	}
	for _, file := range staged {
		if err := file.Commit(); err != nil {
			return err
		}
	}
	return nil
}

func holds(path, content string) bool {
	if info, err := os.Stat(path); err != nil || !info.Mode().IsRegular() || info.Size() != int64(len(content)) {
		return false
	}
	old, err := os.ReadFile(path)
	return err == nil && string(old) == content
}
