// Package gogen turns schema descriptors into Go source.
//
// It works in four steps: load wraps the resolved schema model, placeFiles gives
// each schema a Go package, name gives each definition its identifiers, and a
// printer writes one file for each schema. The output calls package wire/codec.
package gogen

import (
	"errors"
	"fmt"

	"github.com/tensorbop/tensorbop/schema/internal/model"
	"github.com/tensorbop/tensorbop/wire"
	"github.com/tensorbop/tensorbop/wire/plugin"
)

// Generate answers a plugin request. A fault goes in the response's Error.
func Generate(req *plugin.CodeGeneratorRequest) *plugin.CodeGeneratorResponse {
	files, err := generate(req)
	if err != nil {
		return &plugin.CodeGeneratorResponse{Error: wire.Some(err.Error())}
	}
	return &plugin.CodeGeneratorResponse{Files: files}
}

func generate(req *plugin.CodeGeneratorRequest) ([]plugin.GeneratedFile, error) {
	opts, err := parseOptions(req.Parameter.Value)
	if err != nil {
		return nil, err
	}
	opts.out, _ = req.HostOptions.Get("out")
	loaded, err := load(req.Schemas)
	if err != nil {
		return nil, err
	}
	roots, err := find(loaded, req.FilesToGenerate)
	if err != nil {
		return nil, err
	}
	files, err := placeFiles(roots, opts)
	if err != nil {
		return nil, err
	}
	name(files)
	var out []plugin.GeneratedFile
	for _, f := range files {
		if f.output == "" {
			continue
		}
		source, err := render(f)
		if err != nil {
			return nil, fmt.Errorf("%s: %w", f.Path, err)
		}
		out = append(out, plugin.GeneratedFile{Name: wire.Some(f.output), Content: wire.Some(source)})
	}
	return out, nil
}

func find(files map[string]*file, paths []string) ([]*file, error) {
	if len(paths) == 0 {
		return nil, errors.New("the request names no file to generate")
	}
	roots := make([]*file, len(paths))
	for i, p := range paths {
		if roots[i] = files[model.CleanPath(p)]; roots[i] == nil {
			return nil, fmt.Errorf("the request has no schema for %s", p)
		}
	}
	return roots, nil
}
