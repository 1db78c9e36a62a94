package gogen

import (
	"fmt"
	"go/token"
	"strings"

	"github.com/tensorbop/tensorbop/schema/internal/model"
)

type options struct {
	out         string            // the output folder, if the compiler tells it
	packageName string            // of the package directly in that folder
	importPath  string            // of that folder
	mapped      map[string]string // import paths, by the end of a schema's path
}

func parseOptions(parameter string) (options, error) {
	opts := options{mapped: map[string]string{}}
	for option := range strings.SplitSeq(parameter, ",") {
		key, value, _ := strings.Cut(strings.TrimSpace(option), "=")
		switch {
		case key == "" && value == "":
		case key == "package":
			if !token.IsIdentifier(value) || value == "_" {
				return opts, fmt.Errorf("option package: %q cannot name a Go package", value)
			}
			opts.packageName = value
		case key == "import_path" && value != "":
			opts.importPath = value
		case len(key) > 1 && key[0] == 'M' && value != "":
			opts.mapped[model.CleanPath(key[1:])] = value
		default:
			return opts, fmt.Errorf("unknown option %q; the options are package=NAME, import_path=PATH and MFILE.bop=PATH", option)
		}
	}
	return opts, nil
}

// mapping returns the import path that an M option gives a schema. The longest
// match counts.
func (o options) mapping(schema string) (importPath string) {
	best := ""
	for suffix, p := range o.mapped {
		if model.HasPathSuffix(schema, suffix) && len(suffix) > len(best) {
			best, importPath = suffix, p
		}
	}
	return importPath
}
