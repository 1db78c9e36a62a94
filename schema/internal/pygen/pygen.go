// Package pygen turns schema descriptors into Python source.
//
// It resolves the schema model, gives each schema a module and each definition
// its names, and prints one module for each schema. The output calls the Python
// packages tensorbop.wire and tensorbop.rpc.
package pygen

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"path"
	"regexp"
	"slices"
	"strings"

	"github.com/tensorbop/tensorbop/schema/internal/model"
	"github.com/tensorbop/tensorbop/wire"
	"github.com/tensorbop/tensorbop/wire/descriptor"
	"github.com/tensorbop/tensorbop/wire/plugin"
)

//go:generate go run ../../../cmd/tensorbop build --python_out=../../../python/src/tensorbop/wire --python_opt=package=tensorbop.wire bebop/any.bop bebop/empty.bop bebop/json.bop bebop/rpc.bop
//go:generate go run ../../../cmd/tensorbop build --python_out=../../../python/src/tensorbop/wire --python_opt=package=tensorbop.wire bebop/descriptor.bop bebop/plugin.bop
//go:generate go run ../../../cmd/tensorbop build --python_out=../../../python/examples ../../../python/examples/embedder.bop

// runtimePackage holds the modules of the built-in schemas.
const runtimePackage = "tensorbop.wire"

var (
	builtinSchemas = strings.Fields("any.bop empty.bop json.bop rpc.bop descriptor.bop plugin.bop")
	packageName    = regexp.MustCompile(`^(\.|[A-Za-z_]\w*(\.[A-Za-z_]\w*)*)$`)
	nonWord        = regexp.MustCompile(`\W`)
)

// generator holds what the modules of one request share.
type generator struct {
	pkg     string // the Python package of the output, "." for any, or "" if it is unknown
	noStubs bool   // services get only their methods' ids
	modules map[*model.File]module
	names   map[any]string // of each *model.Def, *model.Member and *model.Method
	stubs   map[*model.Def]stubNames
	memory  map[*model.Def]footprint
}

type module struct {
	name    string
	builtin bool // part of the runtime, and so not generated
}

// Generate answers a plugin request. A fault goes in the response's Error.
func Generate(req *plugin.CodeGeneratorRequest) *plugin.CodeGeneratorResponse {
	files, err := generate(req)
	if err != nil {
		return &plugin.CodeGeneratorResponse{Error: wire.Some(err.Error())}
	}
	return &plugin.CodeGeneratorResponse{Files: files}
}

func generate(req *plugin.CodeGeneratorRequest) ([]plugin.GeneratedFile, error) {
	g := &generator{
		modules: map[*model.File]module{}, names: map[any]string{},
		stubs: map[*model.Def]stubNames{}, memory: map[*model.Def]footprint{},
	}
	if err := g.parseOptions(req.Parameter.Value); err != nil {
		return nil, err
	}
	roots, err := load(req)
	if err != nil {
		return nil, err
	}
	files := g.place(roots)
	for _, f := range files {
		g.name(f)
	}
	var out []plugin.GeneratedFile
	for _, f := range files {
		if m := g.modules[f]; !m.builtin {
			source, err := g.render(f)
			if err != nil {
				return nil, err
			}
			out = append(out, plugin.GeneratedFile{Name: wire.Some(m.name + ".py"), Content: wire.Some(source)})
		}
	}
	return out, nil
}

func (g *generator) parseOptions(parameter string) error {
	for option := range strings.SplitSeq(parameter, ",") {
		switch key, value, _ := strings.Cut(strings.TrimSpace(option), "="); {
		case key == "" && value == "":
		case key == "stubs" && (value == "true" || value == "false"):
			g.noStubs = value == "false"
		case key != "package":
			return fmt.Errorf("unknown option %q; the options are package=NAME and stubs=false", option)
		case !packageName.MatchString(value) || slices.ContainsFunc(strings.Split(value, "."), isKeyword):
			return fmt.Errorf("option package: %q cannot name a Python package", value)
		default:
			g.pkg = value
		}
	}
	return nil
}

// load resolves a request's schemas, and returns those that it asks for.
func load(req *plugin.CodeGeneratorRequest) ([]*model.File, error) {
	if len(req.FilesToGenerate) == 0 {
		return nil, errors.New("the request names no file to generate")
	}
	seen := map[string]bool{}
	m := model.New(slices.DeleteFunc(slices.Clone(req.Schemas), func(s descriptor.SchemaDescriptor) (repeated bool) {
		clean := model.CleanPath(s.Path.Value)
		repeated, seen[clean] = seen[clean], true
		return repeated
	}))
	var roots []*model.File
	for _, name := range req.FilesToGenerate {
		i := slices.IndexFunc(m.Files, func(f *model.File) bool { return f.Path == model.CleanPath(name) })
		if i < 0 {
			return nil, fmt.Errorf("the request has no schema for %s", name)
		}
		roots = append(roots, m.Files[i])
	}
	return roots, m.ResolveAll()
}

func sortedFiles(set map[*model.File]bool) []*model.File {
	return slices.SortedFunc(maps.Keys(set), func(a, b *model.File) int { return cmp.Compare(a.Path, b.Path) })
}

// place gives a module to the roots and all that they use, and returns those files.
func (g *generator) place(roots []*model.File) []*model.File {
	reached := map[*model.File]bool{}
	for queue := slices.Clone(roots); len(queue) > 0; queue = queue[1:] {
		if f := queue[0]; !reached[f] {
			reached[f], queue = true, append(queue, sortedFiles(f.Uses)...)
		}
	}
	files := sortedFiles(reached)
	var own []*model.File
	namesakes := map[string]int{} // in lower case, as some file systems compare
	for _, f := range files {
		if f.Desc.Package.Value == "bebop" && slices.Contains(builtinSchemas, path.Base(f.Path)) && !slices.Contains(roots, f) {
			g.modules[f] = module{name: stem(f.Path) + "_bop", builtin: true}
		} else {
			own = append(own, f)
			namesakes[strings.ToLower(stem(f.Path))]++
		}
	}
	taken := map[string]bool{}
	for _, f := range own {
		name := stem(f.Path)
		if folder := path.Base(path.Dir(f.Path)); namesakes[strings.ToLower(name)] > 1 && strings.Trim(folder, "./") != "" {
			name = stem(folder + "_" + path.Base(f.Path))
		}
		for taken[strings.ToLower(name)] {
			name += "_"
		}
		taken[strings.ToLower(name)] = true
		g.modules[f] = module{name: name + "_bop"}
	}
	return files
}

// stem returns a schema's name as an identifier.
func stem(schema string) string {
	name := nonWord.ReplaceAllString(strings.TrimSuffix(path.Base(schema), ".bop"), "_")
	if name == "" || name[0] >= '0' && name[0] <= '9' {
		return "x" + name
	}
	return name
}
