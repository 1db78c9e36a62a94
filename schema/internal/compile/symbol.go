package compile

import (
	"fmt"
	"iter"
	"strings"

	"github.com/tensorbop/tensorbop/schema/internal/model"
	"github.com/tensorbop/tensorbop/schema/internal/syntax"
	"github.com/tensorbop/tensorbop/wire"
	"github.com/tensorbop/tensorbop/wire/descriptor"
)

// progress marks a symbol during a depth-first walk.
type progress uint8

const (
	unvisited progress = iota
	visiting
	visited
)

// symbol is a definition, with what is known of it so far.
type symbol struct {
	*syntax.Def
	fqn      string
	file     *file
	parent   *symbol
	depth    int
	children []*symbol
	out      descriptor.DefinitionDescriptor // without Nested

	after     []*symbol // the siblings that it, or something nested in it, uses
	placed    bool      // in the file's descriptor
	progress  progress  // of seeking cycles from a struct, or composing a service
	decorator *decorator

	methodDecorators [][]descriptor.DecoratorUsage // of a service's own methods
}

func join(scope, name string) string {
	if scope == "" {
		return name
	}
	return scope + "." + name
}

// enclosing returns the package around pkg, or "".
func enclosing(pkg string) string { return pkg[:max(strings.LastIndexByte(pkg, '.'), 0)] }

// text is a descriptor's string, which is left out when empty.
func text(s string) wire.Opt[string] { return wire.Opt[string]{Value: s, Set: s != ""} }

func (c *compiler) declare(f *file, parent *symbol, defs []*syntax.Def) []*symbol {
	var symbols []*symbol
	for _, d := range defs {
		s := &symbol{Def: d, fqn: join(f.Package, d.Name.Text), file: f, parent: parent}
		if parent != nil {
			s.fqn, s.depth = join(parent.fqn, d.Name.Text), parent.depth+1
		}
		if len(s.fqn) > syntax.MaxName {
			c.errorf(f, d.Name.Span, "the full name is longer than the limit of %d characters", syntax.MaxName)
			continue
		}
		if first := c.symbols[s.fqn]; first != nil {
			c.errorf(f, d.Name.Span, "%s is defined twice", s.fqn).Hintf("the first is at %s", first.file.place(first.Name.Span))
			continue
		}
		if _, ok := model.Scalar(d.Name.Text); ok && s.isType() {
			c.errorf(f, d.Name.Span, "%q is a built-in type, and cannot name a definition", d.Name.Text)
		}
		s.out = descriptor.DefinitionDescriptor{
			Kind: wire.Some(d.Kind), Name: text(d.Name.Text), FQN: text(s.fqn),
			Documentation: text(d.Doc), Visibility: wire.Some(d.Visibility),
		}
		c.symbols[s.fqn] = s
		c.definesSbyte = c.definesSbyte || d.Name.Text == "sbyte" && s.isType()
		for pkg := f.Package; pkg != ""; pkg = enclosing(pkg) {
			name := s.fqn[len(pkg)+1:]
			c.homes[name] = append(c.homes[name], pkg)
		}
		f.all = append(f.all, s)
		symbols = append(symbols, s)
		s.children = c.declare(f, s, d.Nested)
	}
	return symbols
}

func (f *file) place(at syntax.Span) string {
	line, column := f.Source.Position(at.Off)
	return fmt.Sprintf("%s:%d:%d", f.Source.Path, line, column)
}

func (s *symbol) isRecord() bool {
	return s.Kind == descriptor.DefinitionKindStruct || s.Kind == descriptor.DefinitionKindMessage || s.Kind == descriptor.DefinitionKindUnion
}

func (s *symbol) isType() bool { return s.isRecord() || s.Kind == descriptor.DefinitionKindEnum }

func (s *symbol) exported() bool {
	return s.Visibility == descriptor.VisibilityExport || s.Visibility == descriptor.VisibilityDefault && s.parent == nil
}

func (f *file) mayUse(s *symbol) bool { return s.file == f || f.sees[s.file] && s.exported() }

// category is what a name must stand for where it is used.
type category string

const (
	aType      category = "type"
	aService   category = "service"
	aDecorator category = "decorator"
)

func (s *symbol) category() category {
	if s.isType() {
		return aType
	}
	return category(model.KindName(s.Kind))
}

// scopes yields the prefixes under which a name is sought before the imports are, innermost first.
// A name with dots may also start at a package that encloses the file's.
func (s *symbol) scopes(name string) iter.Seq[string] {
	return func(yield func(string) bool) {
		for scope := s; scope != nil; scope = scope.parent {
			if !yield(scope.fqn) {
				return
			}
		}
		for pkg := s.file.Package; pkg != ""; pkg = enclosing(pkg) {
			if !yield(pkg) {
				return
			}
			if !strings.Contains(name, ".") {
				break
			}
		}
		yield("")
	}
}

// resolve finds what a name means inside a definition, or reports why it means nothing.
func (c *compiler) resolve(from *symbol, name syntax.Name, want category) *symbol {
	f := from.file
	var unusable *symbol
	lookup := func(scope string) *symbol {
		s := c.symbols[join(scope, name.Text)]
		if s != nil && (s.category() != want || !f.mayUse(s)) {
			if unusable == nil {
				unusable = s
			}
			return nil
		}
		return s
	}
	for scope := range from.scopes(name.Text) {
		if s := lookup(scope); s != nil {
			from.uses(s)
			return s
		}
	}
	var found *symbol
	for _, pkg := range c.homes[name.Text] {
		if !f.packages[pkg] {
			continue
		}
		switch s := lookup(pkg); {
		case s == nil:
		case found != nil:
			c.errorf(f, name.Span, "the %s %q is ambiguous", want, name.Text).Hintf("write %s or %s", min(found.fqn, s.fqn), max(found.fqn, s.fqn))
			return nil
		default:
			found = s
		}
	}
	if found == nil && !f.partial {
		c.explain(from, name, want, unusable)
	}
	return found
}

// uses notes that s must be described after target, by ordering the two siblings that hold them.
func (s *symbol) uses(target *symbol) {
	if s.file != target.file {
		return
	}
	for s.parent != target.parent {
		if s.depth > target.depth {
			s = s.parent
		} else {
			target = target.parent
		}
	}
	if s != target {
		s.after = append(s.after, target)
	}
}
