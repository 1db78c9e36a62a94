package compile

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path"
	"path/filepath"
	"slices"
	"strings"

	"github.com/tensorbop/tensorbop/schema/internal/builtin"
	"github.com/tensorbop/tensorbop/schema/internal/syntax"
)

const builtinFolder = "bebop/"

// origin is a file that may exist. A nil fsys is the operating system.
type origin struct {
	fsys    fs.FS
	path    string
	builtin bool
}

func builtinOrigin(name string) origin { return origin{builtin.FS, name, true} }

func (o origin) exists() bool {
	var info fs.FileInfo
	var err error
	if o.fsys != nil {
		info, err = fs.Stat(o.fsys, o.path)
	} else {
		info, err = os.Stat(o.path)
	}
	return err == nil && !info.IsDir()
}

// identity is the same for all paths that lead to one file.
func (o origin) identity() string {
	if o.builtin {
		return "builtin:" + o.path
	}
	name := o.path
	if o.fsys == nil {
		if abs, err := filepath.Abs(name); err == nil {
			name = abs
		}
		if target, err := filepath.EvalSymlinks(name); err == nil {
			name = target
		}
	}
	return "file:" + name
}

// read stops just past the size limit, so that an endless file is refused like a large one.
func (o origin) read() ([]byte, error) {
	var f fs.File
	var err error
	if o.fsys != nil {
		f, err = o.fsys.Open(o.path)
	} else {
		f, err = os.Open(o.path)
	}
	if err != nil {
		return nil, err
	}
	defer f.Close()
	return io.ReadAll(io.LimitReader(f, syntax.MaxFileSize+1))
}

func (c *compiler) loadRoots(paths []string) (roots []string, err error) {
	seen := map[*file]bool{}
	for _, name := range paths {
		o := origin{fsys: c.FS, path: path.Clean(filepath.ToSlash(name))}
		if b := builtinOrigin(o.path); b.exists() {
			o = b
		}
		f, err := c.load(o)
		if err != nil {
			return nil, err
		}
		if f != nil && !seen[f] {
			seen[f] = true
			roots = append(roots, f.Source.Path)
		}
	}
	return roots, nil
}

// load parses a file and its imports, once. It returns nil for a file that is not text.
func (c *compiler) load(o origin) (*file, error) {
	id := o.identity()
	if f, ok := c.loaded[id]; ok {
		return f, nil
	}
	data, err := o.read()
	if err != nil {
		return nil, err
	}
	src := syntax.NewSource(o.path, data, c.report)
	if src == nil {
		c.loaded[id] = nil
		return nil, nil
	}
	f := &file{File: syntax.Parse(src, c.report)}
	f.sees, f.packages = map[*file]bool{f: true}, map[string]bool{}
	c.loaded[id] = f
	c.loading = append(c.loading, f)
	for _, stmt := range f.Imports {
		switch imported := c.loadImport(f, stmt); {
		case imported == nil:
			f.partial = true
		case !f.sees[imported]:
			f.sees[imported], f.packages[imported.Package] = true, true
			f.imports, f.spelled = append(f.imports, imported), append(f.spelled, stmt.Text)
		}
	}
	c.loading = c.loading[:len(c.loading)-1]
	c.files = append(c.files, f)
	return f, nil
}

func (c *compiler) loadImport(from *file, stmt *syntax.Literal) *file {
	o, ok := c.find(from, stmt)
	if !ok {
		return nil
	}
	f, err := c.load(o)
	if err != nil {
		c.errorf(from, stmt.Span, "cannot read the import: %v", err)
		return nil
	}
	if i := slices.Index(c.loading, f); i >= 0 {
		var chain []string
		for _, link := range c.loading[i:] {
			chain = append(chain, link.Source.Path)
		}
		c.errorf(from, stmt.Span, "import cycle: %s", cycleText(chain)).
			Hintf("move what the files share into a file of its own")
		return nil
	}
	return f
}

// cycleText spells out a cycle, and leaves out the middle of a long one.
func cycleText(names []string) string {
	if n := len(names); n > 8 {
		names = slices.Concat(names[:4], []string{fmt.Sprintf("(%d more)", n-6)}, names[n-2:])
	}
	return strings.Join(names, " -> ") + " -> " + names[0]
}

// find looks for an import beside its importer, then along the import path.
func (c *compiler) find(from *file, stmt *syntax.Literal) (origin, bool) {
	if err := checkImportPath(stmt.Text); err != nil {
		c.errorf(from, stmt.Span, "cannot import %q: %v", stmt.Text, err).
			Hintf("give the path from this file's folder or from a folder named with -I, with forward slashes")
		return origin{}, false
	}
	name := path.Clean(stmt.Text)
	if o := builtinOrigin(name); o.exists() {
		return o, true
	}
	if strings.HasPrefix(name, builtinFolder) {
		known, _ := fs.Glob(builtin.FS, builtinFolder+"*")
		c.errorf(from, stmt.Span, "there is no built-in file %q", name).Suggest(name, slices.Values(known))
		return origin{}, false
	}
	folders := append([]string{path.Dir(from.Source.Path)}, c.ImportPath...)
	for _, folder := range folders {
		if o := (origin{fsys: c.FS, path: path.Join(filepath.ToSlash(folder), name)}); o.exists() {
			return o, true
		}
	}
	c.errorf(from, stmt.Span, "cannot find the import %q", stmt.Text).
		Hintf("looked in %s; add its folder with -I", strings.Join(folders, ", "))
	return origin{}, false
}

func checkImportPath(name string) error {
	switch {
	case name == "":
		return errors.New("the path is empty")
	case strings.Contains(name, `\`):
		return errors.New("the path holds a backslash")
	case path.IsAbs(name) || len(name) > 1 && name[1] == ':':
		return errors.New("the path is absolute")
	case slices.Contains(strings.Split(name, "/"), ".."):
		return errors.New(`the path holds ".."`)
	}
	return nil
}
