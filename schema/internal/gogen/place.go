package gogen

import (
	"cmp"
	"fmt"
	"path"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
)

const module = "github.com/tensorbop/tensorbop"

// builtinPackages holds the Go package of each built-in schema that has types.
var builtinPackages = map[string]string{
	"any.bop": "builtin", "empty.bop": "builtin", "json.bop": "jsonvalue",
	"descriptor.bop": "descriptor", "plugin.bop": "plugin", "rpc.bop": "rpcmsg",
}

func (f *file) builtinPackage() string {
	if name := builtinPackages[path.Base(f.Path)]; name != "" && f.Desc.Package.Value == "bebop" {
		return module + "/wire/" + name
	}
	return ""
}

// folder returns the absolute folder of a schema.
func (f *file) folder() string { return absolute(filepath.Dir(filepath.FromSlash(f.Path))) }

// closure returns the roots and all that they use, each after what it uses.
func closure(roots ...*file) []*file {
	var files []*file
	seen := map[*file]bool{}
	var visit func(*file)
	visit = func(f *file) {
		if !seen[f] {
			seen[f] = true
			for _, used := range f.uses {
				visit(used)
			}
			files = append(files, f)
		}
	}
	for _, f := range sortedByPath(roots) {
		visit(f)
	}
	return files
}

func sortedByPath(files []*file) []*file {
	return slices.SortedFunc(slices.Values(files), func(a, b *file) int { return cmp.Compare(a.Path, b.Path) })
}

// placer decides which Go package holds each schema. The roots of one folder
// share a package, and the output folder stands for the deepest folder that
// holds all roots.
type placer struct {
	options
	outKnown bool // else the schemas' folder stands in for the output's
	top      string
	local    map[string]*goPackage // by folder of schemas
	imported map[string]*goPackage // by import path
	outputs  scope
}

// placeFiles returns the closure of the roots, with pkg and output set.
func placeFiles(roots []*file, opts options) ([]*file, error) {
	p := placer{opts, opts.out != "", roots[0].folder(), map[string]*goPackage{}, map[string]*goPackage{}, scope{}}
	for _, f := range roots {
		p.top = commonFolder(p.top, f.folder())
	}
	p.out = absolute(cmp.Or(p.out, p.top))
	for _, f := range sortedByPath(roots) {
		if f.pkg == nil {
			p.generate(f, p.localPackage(f))
		}
	}
	files := closure(roots...)
	for _, f := range slices.Backward(files) {
		for _, used := range f.uses {
			if used.pkg == nil {
				p.placeImport(used, f)
			}
			if f.output != "" && used.pkg != f.pkg && used.pkg.importPath == "" {
				return nil, fmt.Errorf("%s imports %s, whose Go import path is unknown: generate into a Go module, or give the option import_path=PATH", f.Path, used.Path)
			}
		}
	}
	for _, f := range sortedByPath(roots) {
		p.namePackage(f)
	}
	return files, nil
}

func (p *placer) localPackage(f *file) *goPackage {
	folder := f.folder()
	if p.local[folder] == nil {
		rel, _ := filepath.Rel(p.top, folder)
		pkg := &goPackage{folder: filepath.ToSlash(cmp.Or(rel, "."))}
		if pkg.importPath = importPathOf(filepath.Join(p.out, rel)); p.importPath != "" {
			pkg.importPath = path.Join(p.importPath, pkg.folder)
		}
		p.local[folder], p.imported[pkg.importPath] = pkg, pkg
	}
	return p.local[folder]
}

// generate puts f in a package of the output.
func (p *placer) generate(f *file, pkg *goPackage) {
	base := path.Join(pkg.folder, alwaysBuilt(stem(f.Path)))
	for p.outputs[strings.ToLower(base)] {
		base += "-"
	}
	p.outputs[strings.ToLower(base)] = true
	f.pkg, f.output = pkg, base+".bop.go"
}

// placeImport places a schema that is not a root. Unless it has a package of
// its own, it is generated too, since its importer could not compile otherwise.
func (p *placer) placeImport(f, importer *file) {
	importPath := cmp.Or(p.mapping(f.Path), f.builtinPackage())
	if importPath == "" {
		if pkg := p.local[f.folder()]; pkg != nil {
			p.generate(f, pkg)
			return
		}
		if importer.output == "" && importer.folder() == f.folder() {
			f.pkg = importer.pkg
			return
		}
		importPath = importPathOf(f.folder())
	}
	switch {
	case importPath != "":
		if p.imported[importPath] == nil {
			p.imported[importPath] = &goPackage{importPath: importPath}
		}
		f.pkg = p.imported[importPath]
	case importer.output != "":
		p.generate(f, importer.pkg)
	default:
		f.pkg = importer.pkg
	}
}

func (p *placer) namePackage(f *file) {
	if f.pkg.name != "" {
		return
	}
	folder := filepath.Join(p.out, filepath.FromSlash(f.pkg.folder))
	if f.pkg.folder == "." {
		f.pkg.name = p.packageName
	}
	if f.pkg.name == "" {
		f.pkg.name = packageIn(folder, func(name string) bool {
			return p.outputs[strings.ToLower(path.Join(f.pkg.folder, strings.TrimSuffix(name, ".bop.go")))]
		})
	}
	if f.pkg.name == "" && p.outKnown {
		f.pkg.name = expectedName(f.pkg.importPath)
	}
	if f.pkg.name == "" {
		declared := f.Desc.Package.Value
		f.pkg.name = lowerName(cmp.Or(declared[strings.LastIndex(declared, ".")+1:], stem(f.Path)))
	}
}

var majorVersion = regexp.MustCompile(`^v\d+$`)

// expectedName returns the name that an importer expects a package to have, or "" if its path does not tell.
func expectedName(importPath string) string {
	if name := path.Base(importPath); name == lowerName(name) && !majorVersion.MatchString(name) {
		return name
	}
	return ""
}
