package pygen

import (
	"regexp"
	"slices"
	"strings"

	"github.com/tensorbop/tensorbop/schema/internal/model"
	"github.com/tensorbop/tensorbop/wire/descriptor"
)

// Generated modules and their users depend on these rules: a change renames what they call.
var (
	keywords = strings.Fields(`False None True and as assert async await break class continue def del elif else
		except finally for from global if import in is lambda nonlocal not or pass raise return try while with yield`)
	// usedInModule are the built-ins and the variables that generated code names.
	usedInModule = strings.Fields(`annotations bool bytes dict float int isinstance list memoryview range staticmethod str tuple
		at branch channel context depth end error field options out request requests self start tag`)
	usedInRecord = strings.Fields("BEBOP_NAME decode encode")
	usedInEnum   = strings.Fields(`name value mro as_integer_ratio bit_count bit_length conjugate denominator
		from_bytes imag is_integer numerator real to_bytes`)

	temporary    = regexp.MustCompile(`^([bns]|v\d+)$`)
	wordBoundary = regexp.MustCompile(`([a-z0-9])([A-Z])`)
	acronymEnd   = regexp.MustCompile(`([A-Z])([A-Z][a-z])`)
)

func isKeyword(name string) bool { return slices.Contains(keywords, name) }

func snakeCase(name string) string {
	return strings.ToLower(wordBoundary.ReplaceAllString(acronymEnd.ReplaceAllString(name, "${1}_$2"), "${1}_$2"))
}

// scope is the names of a module or a class.
type scope struct {
	taken    map[string]bool
	reserved []string
	isModule bool
}

func newScope(reserved []string) *scope { return &scope{taken: map[string]bool{}, reserved: reserved} }

func (s *scope) free(name string) bool {
	return name[0] != '_' && !s.taken[name] && !isKeyword(name) && !slices.Contains(s.reserved, name) &&
		(!s.isModule || !temporary.MatchString(name))
}

// claim returns the name, or the nearest that is free.
func (s *scope) claim(name string) string {
	if name[0] == '_' { // generated code keeps those for itself, and Python mangles some
		name = "x" + name
	}
	for !s.free(name) {
		name += "_"
	}
	s.taken[name] = true
	return name
}

// claimAll names some elements. Those that can keep their names go first.
func claimAll[T any](g *generator, s *scope, elements []T, wanted func(T) string) {
	var renamed []T
	for _, e := range elements {
		if s.free(wanted(e)) {
			g.names[e] = s.claim(wanted(e))
		} else {
			renamed = append(renamed, e)
		}
	}
	for _, e := range renamed {
		g.names[e] = s.claim(wanted(e))
	}
}

// stubNames are the classes of a service.
type stubNames struct{ methods, client, asyncClient, server, ids string }

// name names all that a file defines. What the schema names goes before what is made up.
func (g *generator) name(f *model.File) {
	top := newScope(usedInModule)
	top.isModule = true
	var outer, nested []*model.Def
	for _, d := range f.Defs {
		switch {
		case d.Type == nil: // a service or a decorator
		case d.Parent == nil:
			outer = append(outer, d)
		default:
			nested = append(nested, d)
		}
	}
	claimAll(g, top, outer, func(d *model.Def) string { return d.Name })
	for _, d := range nested {
		g.names[d] = top.claim(g.names[d.Parent] + d.Name)
	}
	memberName := func(m *model.Member) string { return m.Name }
	for _, d := range f.Defs {
		switch {
		case d.IsEnum():
			claimAll(g, newScope(usedInEnum), d.Members, memberName)
		case d.IsUnion():
			for _, b := range d.Members {
				if g.names[b] = g.names[b.Type.Def]; !b.Inline {
					g.names[b] = top.claim(g.names[d] + b.Name)
				}
			}
		case d.IsRecord():
			claimAll(g, newScope(usedInRecord), d.Members, memberName)
		case d.Kind == descriptor.DefinitionKindService:
			g.stubs[d] = stubNames{
				top.claim(d.Name + "Methods"), top.claim(d.Name + "Client"), top.claim(d.Name + "AsyncClient"), top.claim(d.Name + "Server"),
				top.claim(d.Name + "IDs"),
			}
			claimAll(g, newScope(nil), d.Methods, func(m *model.Method) string { return snakeCase(m.Name) })
		}
	}
}
