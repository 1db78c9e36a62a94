package pluginmain

import (
	"cmp"
	"errors"
	"fmt"
	"os"
	"path"
	"slices"
	"strings"

	"github.com/tensorbop/tensorbop/schema"
	"github.com/tensorbop/tensorbop/wire"
	"github.com/tensorbop/tensorbop/wire/descriptor"
	"github.com/tensorbop/tensorbop/wire/plugin"
)

// answer answers a request. The reference compiler's descriptors do not say
// that a service is made with others, and differ from ours in order and detail.
// So for another compiler the schemas' files are compiled again, which gives the
// same code as "tensorbop build" does.
func answer(generate Generator, req *plugin.CodeGeneratorRequest) *plugin.CodeGeneratorResponse {
	if v := req.CompilerVersion; v != nil && v.Suffix == "tensorbop" {
		return generate(req)
	}
	set, err := recompile(req)
	if err == nil {
		req.FilesToGenerate, req.Schemas = set.Files, set.Schemas
	}
	response := generate(req)
	if err != nil && slices.ContainsFunc(req.Schemas, hasService) {
		response.Diagnostics = append(response.Diagnostics, plugin.Diagnostic{
			Severity: wire.Some(plugin.DiagnosticSeverityWarning),
			Text:     wire.Some(`a service lacks any methods that it inherits by "with", since only its source tells of them: ` + err.Error()),
		})
	}
	return response
}

func hasService(s descriptor.SchemaDescriptor) bool {
	return slices.ContainsFunc(s.Definitions, func(d descriptor.DefinitionDescriptor) bool { return d.ServiceDef != nil })
}

// recompile compiles the files that a request names, and checks that they define what it describes.
func recompile(req *plugin.CodeGeneratorRequest) (*schema.Set, error) {
	for _, name := range req.FilesToGenerate {
		if info, err := os.Stat(name); (err != nil || !info.Mode().IsRegular()) && !strings.HasPrefix(name, "bebop/") {
			return nil, fmt.Errorf("%s is not a file here", name)
		}
	}
	set, err := schema.Compile(req.FilesToGenerate, schema.WithImportPath(importFolders(req.Schemas)...))
	if err != nil {
		return nil, err
	}
	theirs, ours := withoutBuiltins(req.Schemas), withoutBuiltins(set.Schemas)
	changes := schema.Breaking(theirs, ours)
	// The other way, only the inherited methods may be missing.
	for i := range ours.Schemas {
		ours.Schemas[i].Definitions = slices.DeleteFunc(slices.Clone(ours.Schemas[i].Definitions),
			func(d descriptor.DefinitionDescriptor) bool { return d.ServiceDef != nil })
	}
	if changes = append(changes, schema.Breaking(ours, theirs)...); len(changes) > 0 {
		return nil, errors.New("the source differs from the request at " + changes[0].Place)
	}
	return set, nil
}

// withoutBuiltins returns a set in which [schema.Breaking] looks at every file but the built-in ones.
func withoutBuiltins(schemas []descriptor.SchemaDescriptor) *schema.Set {
	set := &schema.Set{Schemas: slices.Clone(schemas)}
	for _, s := range schemas {
		if s.Package.Value != "bebop" {
			set.Files = append(set.Files, s.Path.Value)
		}
	}
	return set
}

// importFolders returns the folders in which the compiler must have found the imports that are not beside their importers.
func importFolders(schemas []descriptor.SchemaDescriptor) (folders []string) {
	paths := make([]string, len(schemas))
	for i, s := range schemas {
		paths[i] = path.Clean(strings.ReplaceAll(s.Path.Value, `\`, "/"))
	}
	for i, s := range schemas {
		for _, name := range s.Imports {
			if name = path.Clean(name); slices.Contains(paths, path.Join(path.Dir(paths[i]), name)) {
				continue
			}
			for _, found := range paths {
				if found == name || strings.HasSuffix(found, "/"+name) {
					folders = append(folders, cmp.Or(strings.TrimSuffix(found, name), "."))
				}
			}
		}
	}
	return folders
}
