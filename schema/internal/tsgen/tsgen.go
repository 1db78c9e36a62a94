// Package tsgen turns schema descriptors into TypeScript source.
//
// It gives each schema an output path and each definition its identifiers, and a
// printer then writes one module for each schema. The output calls the module
// "tensorbop/codec" of the npm package in typescript/.
package tsgen

import (
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/tensorbop/tensorbop/schema/internal/model"
	"github.com/tensorbop/tensorbop/wire"
	"github.com/tensorbop/tensorbop/wire/plugin"
)

const defaultRuntime = "tensorbop/codec"

// Generate answers a plugin request. A fault goes in the response's Error.
func Generate(req *plugin.CodeGeneratorRequest) *plugin.CodeGeneratorResponse {
	files, err := generate(req)
	if err != nil {
		return &plugin.CodeGeneratorResponse{Error: wire.Some(err.Error())}
	}
	return &plugin.CodeGeneratorResponse{Files: files}
}

func generate(req *plugin.CodeGeneratorRequest) ([]plugin.GeneratedFile, error) {
	runtime, err := parseOptions(req.Parameter.Value)
	if err != nil {
		return nil, err
	}
	m := model.New(req.Schemas)
	if err := m.ResolveAll(); err != nil {
		return nil, err
	}
	roots, err := find(m, req.FilesToGenerate)
	if err != nil {
		return nil, err
	}
	files, outputs, err := place(m, roots)
	if err != nil {
		return nil, err
	}
	names := nameAll(files)
	var out []plugin.GeneratedFile
	for _, f := range files {
		p := &printer{names: names, file: f, outputs: outputs}
		source, err := p.module(runtime)
		if err != nil {
			return nil, err
		}
		out = append(out, plugin.GeneratedFile{Name: wire.Some(outputs[f] + ".ts"), Content: wire.Some(source)})
	}
	return out, nil
}

// parseOptions returns the module from which generated code imports the runtime.
func parseOptions(parameter string) (runtime string, err error) {
	runtime = defaultRuntime
	for option := range strings.SplitSeq(parameter, ",") {
		switch key, value, _ := strings.Cut(strings.TrimSpace(option), "="); {
		case key == "" && value == "":
		case key == "runtime" && value != "":
			runtime = value
		default:
			return "", fmt.Errorf("unknown option %q; the only option is runtime=MODULE", option)
		}
	}
	return runtime, nil
}

func find(m *model.Model, paths []string) (roots []*model.File, err error) {
	if len(paths) == 0 {
		return nil, errors.New("the request names no file to generate")
	}
	for _, p := range paths {
		i := slices.IndexFunc(m.Files, func(f *model.File) bool { return f.Path == model.CleanPath(p) })
		if i < 0 {
			return nil, fmt.Errorf("the request has no schema for %s", p)
		}
		if !slices.Contains(roots, m.Files[i]) {
			roots = append(roots, m.Files[i])
		}
	}
	return roots, nil
}
