package compile

import (
	"iter"
	"slices"
	"strings"

	"github.com/tensorbop/tensorbop/schema/internal/model"
	"github.com/tensorbop/tensorbop/schema/internal/syntax"
)

// builtinHomes names the files of the built-in definitions that people use without importing them.
var builtinHomes = map[string]string{
	"deprecated": "decorators", "flags": "decorators", "forward_compatible": "decorators",
	"Empty": "empty", "Any": "any", "Value": "json",
}

// foreignTypes are other languages' names for our types.
var foreignTypes = map[string]string{
	"int": "int32", "uint": "uint32", "long": "int64", "float": "float32", "double": "float64",
	"bytes": "byte[]", "boolean": "bool", "str": "string",
}

// explain reports a name that did not resolve. The unusable symbol, if any, has that name.
func (c *compiler) explain(from *symbol, name syntax.Name, want category, unusable *symbol) {
	f := from.file
	switch {
	case unusable == nil:
		if d := c.errorf(f, name.Span, "unknown %s %q", want, name.Text); d != nil {
			c.hint(d, from, name.Text, want)
		}
	case unusable.category() != want:
		c.errorf(f, name.Span, "%s is %s, not a %s", unusable.fqn, model.KindPhrase(unusable.Kind), want)
	case !f.sees[unusable.file]:
		c.errorf(f, name.Span, "%s is defined in %s, which this file does not import", unusable.fqn, unusable.file.Source.Path).
			Hintf("import it here: imports are not transitive")
	default:
		c.errorf(f, name.Span, "%s is local to %s", unusable.fqn, unusable.file.Source.Path).Hintf(`mark it "export" there`)
	}
}

func (c *compiler) hint(d *syntax.Diagnostic, from *symbol, name string, want category) {
	home := builtinHomes[strings.TrimPrefix(name, "bebop.")]
	switch {
	case home != "" && (home == "decorators") == (want == aDecorator):
		d.Hintf(`add: import "bebop/%s.bop"`, home)
		return
	case want == aType && name == "date":
		d.Hintf(`"date" is a type of the older Bebop; write "timestamp"`)
		return
	case want == aType && foreignTypes[name] != "":
		d.Hintf("did you mean %q?", foreignTypes[name])
		return
	}
	for _, f := range c.files {
		for _, s := range f.all {
			if s.category() != want || !strings.HasSuffix(s.fqn, "."+name) {
				continue
			}
			if from.file.sees[f] {
				d.Hintf("did you mean %q?", strings.TrimPrefix(s.fqn, from.file.Package+"."))
				return
			}
			d.Hintf("%s is defined in %s, which this file does not import", s.fqn, f.Source.Path)
		}
	}
	if d.Hint == "" {
		d.Suggest(name, c.spellings(from, want))
	}
}

// spellings yields the names that would resolve inside a definition.
func (c *compiler) spellings(from *symbol, want category) iter.Seq[string] {
	var names []string
	if want == aType {
		names = model.ScalarNames()
	}
	for scope := from; scope != nil; scope = scope.parent {
		for _, s := range scope.children {
			if s.category() == want {
				names = append(names, s.Name.Text)
			}
		}
	}
	for f := range from.file.sees {
		for _, s := range f.all {
			if s.category() == want && from.file.mayUse(s) {
				names = append(names, s.fqn, strings.TrimPrefix(s.fqn, f.Package+"."))
			}
		}
	}
	return slices.Values(names)
}
