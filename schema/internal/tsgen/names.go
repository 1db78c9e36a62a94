package tsgen

import (
	"cmp"
	"slices"
	"strings"

	"github.com/tensorbop/tensorbop/schema/internal/model"
	"github.com/tensorbop/tensorbop/wire/descriptor"
)

// Every identifier of the generator's own starts with "$", which no name in a schema holds.
const (
	// moduleWords cannot name a definition: keywords, built-in types, and the globals that generated code uses.
	moduleWords = `abstract any arguments as asserts async await bigint boolean break case catch class const continue debugger declare
		default delete do else enum eval export exports extends false finally for function globalThis if implements import in infer
		instanceof interface intrinsic keyof let never new null number object package private protected public readonly require
		return static string super switch symbol this throw true try type typeof undefined unique unknown var void while with yield
		__proto__ Array BigInt64Array BigUint64Array Float32Array Float64Array Infinity Int8Array Int16Array Int32Array Map NaN
		Object Promise Record Uint8Array Uint16Array Uint32Array`
	// objectWords cannot name a property, since every object inherits them.
	objectWords = `__proto__ __defineGetter__ __defineSetter__ __lookupGetter__ __lookupSetter__ constructor hasOwnProperty
		isPrototypeOf propertyIsEnumerable toLocaleString toString valueOf`
	// methodWords cannot name a method: a client with "then" would pass for a promise, and "new" declares a constructor.
	methodWords = objectWords + " then new"
)

// names holds the identifiers of everything that is generated.
type names struct {
	defs, clients, servers map[*model.Def]string
	members                map[*model.Member]string
	methods                map[*model.Method]string
}

// A scope is a set of names that are taken.
type scope map[string]bool

func newScope(words string) scope {
	s := scope{}
	for word := range strings.FieldsSeq(words) {
		s[word] = true
	}
	return s
}

// claim takes name, with as many underscores after it as make it free.
func (s scope) claim(name string) string {
	for s[name] {
		name += "_"
	}
	s[name] = true
	return name
}

func nameAll(files []*model.File) *names {
	n := &names{
		defs: map[*model.Def]string{}, clients: map[*model.Def]string{}, servers: map[*model.Def]string{},
		members: map[*model.Member]string{}, methods: map[*model.Method]string{},
	}
	for _, f := range files {
		module := newScope(moduleWords)
		defs := slices.DeleteFunc(slices.Clone(f.Defs), func(d *model.Def) bool { return d.Kind == descriptor.DefinitionKindDecorator })
		// The order of the source does not count, so moving a definition renames nothing.
		slices.SortFunc(defs, func(a, b *model.Def) int {
			return cmp.Or(cmp.Compare(strings.Count(a.FQN, "."), strings.Count(b.FQN, ".")), cmp.Compare(a.FQN, b.FQN))
		})
		for _, d := range defs {
			n.defs[d] = module.claim(strings.ReplaceAll(d.Label(), ".", "_"))
			n.nameMembers(d)
		}
		for _, d := range defs {
			if d.Kind == descriptor.DefinitionKindService {
				n.clients[d], n.servers[d] = module.claim(d.Name+"Client"), module.claim(d.Name+"Server")
			}
		}
	}
	return n
}

func (n *names) nameMembers(d *model.Def) {
	members, methods := newScope(objectWords), newScope(methodWords)
	for _, m := range d.Members {
		if d.IsEnum() {
			n.members[m] = members.claim(m.Name)
		} else {
			n.members[m] = members.claim(camelCase(m.Name))
		}
	}
	for _, m := range d.Methods {
		n.methods[m] = methods.claim(camelCase(m.Name))
	}
}

// camelCase turns user_id into userId, and HTTPServer into httpServer. Underscores at either end stay.
func camelCase(name string) string {
	core := strings.Trim(name, "_")
	if core == "" {
		return name
	}
	before, after, _ := strings.Cut(name, core)
	if core == strings.ToUpper(core) {
		core = strings.ToLower(core)
	}
	words := strings.FieldsFunc(core, func(r rune) bool { return r == '_' })
	first := words[0]
	capitals := len(first) - len(strings.TrimLeft(first, "ABCDEFGHIJKLMNOPQRSTUVWXYZ"))
	if capitals > 1 && capitals < len(first) && first[capitals] >= 'a' && first[capitals:] != "s" {
		capitals-- // the last one starts the next word, except in a plural such as IDs
	}
	words[0] = strings.ToLower(first[:capitals]) + first[capitals:]
	for i := 1; i < len(words); i++ {
		words[i] = strings.ToUpper(words[i][:1]) + words[i][1:]
	}
	return before + strings.Join(words, "") + after
}
