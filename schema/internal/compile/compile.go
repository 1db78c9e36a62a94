// Package compile loads schemas and their imports, resolves their names, checks
// them, and describes them as descriptors.
package compile

import (
	"io/fs"

	"github.com/tensorbop/tensorbop/schema/internal/sandbox"
	"github.com/tensorbop/tensorbop/schema/internal/syntax"
	"github.com/tensorbop/tensorbop/wire/descriptor"
)

// Config says where schemas come from and what to keep of them.
type Config struct {
	FS         fs.FS // nil for the operating system's files
	ImportPath []string
	LookupEnv  func(string) (string, bool)
	SourceInfo bool
}

// Result is what a compilation without errors gives.
type Result struct {
	Roots   []string
	Schemas []descriptor.SchemaDescriptor
	Sources map[string]*syntax.Source // by path
	Imports map[string][]string       // each file's imports as it spells them, by path
}

type compiler struct {
	Config
	report       *syntax.Report
	loaded       map[string]*file // by identity
	loading      []*file          // the chain of imports being followed
	files        []*file          // each after its imports
	symbols      map[string]*symbol
	homes        map[string][]string               // the packages from which a name leads to a symbol
	allowed      map[*syntax.Param]map[string]bool // the encoded values that a parameter is restricted to
	methods      int                               // in all services, inherited ones included
	exports      int                               // the bytes that decorators have exported
	lua          sandbox.Session
	definesSbyte bool // a schema has a type of that name, which is otherwise int8
}

// file is a loaded schema.
type file struct {
	*syntax.File
	imports  []*file
	spelled  []string        // the paths of imports, as written
	sees     map[*file]bool  // itself and its imports
	packages map[string]bool // of its imports
	partial  bool            // an import failed, so an unknown name may be no further mistake
	top      []*symbol
	all      []*symbol // the nested ones too
}

// Compile compiles files and all that they import. Mistakes in them go to the report, and then
// the result is nil. The error is for a named file that cannot be read.
func Compile(paths []string, config Config, report *syntax.Report) (*Result, error) {
	c := &compiler{
		Config: config, report: report, loaded: map[string]*file{}, symbols: map[string]*symbol{},
		homes: map[string][]string{}, allowed: map[*syntax.Param]map[string]bool{},
	}
	roots, err := c.loadRoots(paths)
	if err != nil {
		return nil, err
	}
	for _, f := range c.files {
		f.top = c.declare(f, nil, f.Defs)
	}
	for _, f := range c.files {
		c.check(f)
	}
	if report.Errors() > 0 {
		return nil, nil
	}
	result := &Result{Roots: roots, Sources: map[string]*syntax.Source{}, Imports: map[string][]string{}}
	for _, f := range c.files {
		result.Schemas = append(result.Schemas, c.describe(f))
		result.Sources[f.Source.Path], result.Imports[f.Source.Path] = f.Source, f.spelled
	}
	if err := c.setSizes(result.Schemas); err != nil || report.Errors() > 0 {
		return nil, err
	}
	return result, nil
}

// check fills in the descriptor of each definition of a file. Its imports have been checked.
func (c *compiler) check(f *file) {
	for _, s := range f.all {
		if s.Kind == descriptor.DefinitionKindDecorator {
			c.checkDecorator(s)
		}
	}
	for _, s := range f.all {
		s.out.Decorators = c.applyDecorators(s, nil)
		switch s.Kind {
		case descriptor.DefinitionKindEnum:
			c.checkEnum(s)
		case descriptor.DefinitionKindStruct, descriptor.DefinitionKindMessage:
			c.checkFields(s)
		case descriptor.DefinitionKindUnion:
			c.checkUnion(s)
		case descriptor.DefinitionKindConst:
			c.checkConst(s)
		case descriptor.DefinitionKindService: // here, so that Lua blocks run in the order of the source
			for _, m := range s.Members {
				s.methodDecorators = append(s.methodDecorators, c.applyDecorators(s, m))
			}
		}
	}
	for _, s := range f.all {
		switch s.Kind {
		case descriptor.DefinitionKindStruct:
			c.checkCycles(s, nil)
		case descriptor.DefinitionKindService:
			c.checkService(s)
		}
	}
	c.checkMethodIDs(f)
}

func (c *compiler) errorf(f *file, at syntax.Span, format string, args ...any) *syntax.Diagnostic {
	return c.report.Errorf(f.Source, at, format, args...)
}
