package schema

import (
	"fmt"
	"io/fs"
	"os"

	"github.com/tensorbop/tensorbop/schema/internal/compile"
	"github.com/tensorbop/tensorbop/schema/internal/syntax"
	"github.com/tensorbop/tensorbop/wire/descriptor"
)

// Set is the result of a compilation. Its methods do not change it.
type Set struct {
	// Files holds the paths of the schemas that were asked for.
	Files []string
	// Schemas describes those files and all that they import, each after its
	// imports. A schema's path is the one it was opened by, with forward slashes,
	// and its imports are such paths.
	Schemas []descriptor.SchemaDescriptor
	// Warnings holds what decorators warned of.
	Warnings Diagnostics

	sources map[string]*syntax.Source
	imports map[string][]string // as each file spells them
}

// Option changes how Compile works.
type Option func(*options)

type options struct{ compile.Config }

// WithImportPath adds folders in which imports are sought, after the importing file's own.
func WithImportPath(folders ...string) Option {
	return func(o *options) { o.ImportPath = append(o.ImportPath, folders...) }
}

// WithFS reads schemas from fsys instead of the operating system's files.
func WithFS(fsys fs.FS) Option { return func(o *options) { o.FS = fsys } }

// WithEnv looks up the $(VAR) of constants with lookup instead of [os.LookupEnv].
func WithEnv(lookup func(name string) (string, bool)) Option {
	return func(o *options) { o.LookupEnv = lookup }
}

// WithSourceInfo adds the position and comments of each definition and member to the descriptors.
func WithSourceInfo() Option { return func(o *options) { o.SourceInfo = true } }

// Compile compiles schema files and all that they import. The paths of the
// built-in files, such as "bebop/rpc.bop", are always found.
//
// If the schemas have mistakes, the error is of type [Diagnostics].
func Compile(paths []string, opts ...Option) (*Set, error) {
	o := options{compile.Config{LookupEnv: os.LookupEnv}}
	for _, opt := range opts {
		opt(&o)
	}
	var report syntax.Report
	result, err := compile.Compile(paths, o.Config, &report)
	if err != nil {
		return nil, fmt.Errorf("schema: %w", err)
	}
	if result == nil {
		return nil, diagnostics(&report)
	}
	return &Set{Files: result.Roots, Schemas: result.Schemas, Warnings: diagnostics(&report), sources: result.Sources, imports: result.Imports}, nil
}
