package gogen

import (
	"cmp"
	"go/token"
	"go/types"
	"path"
	"slices"
	"strings"
	"unicode"

	"github.com/tensorbop/tensorbop/wire/descriptor"
)

// scope is a set of Go names that are taken.
type scope map[string]bool

func newScope(names ...string) scope {
	s := scope{}
	for _, n := range names {
		s[n] = true
	}
	return s
}

// claim takes name, with as many underscores after it as make it new.
func (s scope) claim(name string) string {
	for s[name] {
		name += "_"
	}
	s[name] = true
	return name
}

// recordMethods are the names that a field cannot have.
var recordMethods = []string{
	"AppendBinary", "BebopDescriptor", "BebopName", "Clone", "DecodeBebop", "DecodeBebopAt", "DetachBebop",
	"EncodeBebop", "MarshalBinary", "SizeBebop", "UnmarshalBinary",
}

// vettedMethods are the names that go vet ties to a standard signature.
var vettedMethods = []string{
	"GobDecode", "GobEncode", "MarshalJSON", "MarshalXML", "ReadByte", "ReadRune",
	"UnmarshalJSON", "UnmarshalXML", "UnreadByte", "UnreadRune", "WriteByte",
}

var initialisms = map[string]string{
	"api": "API", "fqn": "FQN", "http": "HTTP", "id": "ID", "ids": "IDs", "json": "JSON",
	"ok": "OK", "rpc": "RPC", "url": "URL", "uuid": "UUID",
}

// camel joins the words of a name, each with a capital. A word in capitals is
// lowered first if the name has several words, or if calm is set.
func camel(name string, calm bool) string {
	words := strings.FieldsFunc(name, func(r rune) bool { return !unicode.IsLetter(r) && !unicode.IsDigit(r) })
	for i, word := range words {
		if (calm || len(words) > 1) && word == strings.ToUpper(word) {
			word = strings.ToLower(word)
		}
		runes := []rune(word)
		runes[0] = unicode.ToUpper(runes[0])
		words[i] = cmp.Or(initialisms[word], string(runes))
	}
	return strings.Join(words, "")
}

// exported makes an exported identifier of the result of camel.
func exported(name string) string {
	if !token.IsExported(name) {
		return "X" + name
	}
	return name
}

// lowerName makes a package's name of s.
func lowerName(s string) string {
	s = strings.Map(func(r rune) rune {
		if r = unicode.ToLower(r); r >= 'a' && r <= 'z' || r >= '0' && r <= '9' {
			return r
		}
		return -1
	}, s)
	if !token.IsIdentifier(s) || s == "main" || s == "init" || s == "documentation" || types.Universe.Lookup(s) != nil {
		if s == "" || s[0] <= '9' {
			return "bop" + s
		}
		return s + "bop"
	}
	return s
}

// stem returns the name of a schema's file without its extension.
func stem(p string) string { return strings.TrimSuffix(path.Base(p), ".bop") }

// name gives every element its Go name. Files come after those they use, so a
// schema's names never depend on its importers.
func name(files []*file) {
	for _, f := range files {
		if f.pkg.names == nil {
			f.pkg.names = scope{}
			f.pkg.owners = map[string]string{}
		}
		f.prefix = f.pkg.names.claim("bop" + camel(stem(f.Path), false))
		defs := slices.Clone(f.defs)
		// Compilers order definitions differently, so the order is by name.
		slices.SortStableFunc(defs, func(a, b *def) int {
			return cmp.Or(cmp.Compare(a.rank(), b.rank()), cmp.Compare(a.FQN, b.FQN))
		})
		for _, d := range defs {
			d.nameItself()
		}
		for _, d := range defs {
			d.nameParts()
		}
	}
}

// rank orders the claims to a name: outer types first, and among those the ones
// that are spelled as in Go; then constants.
func (d *def) rank() int {
	const afterTypes = 1 << 20
	rank := 0
	for p := d.parent; p != nil; p = p.parent {
		rank += 2
	}
	if !d.IsRecord() && !d.IsEnum() {
		rank += afterTypes
	}
	if camel(d.Name, false) != d.Name {
		rank++
	}
	return rank
}

func (d *def) nameItself() {
	name := camel(d.Name, d.Kind == descriptor.DefinitionKindConst)
	if d.parent != nil {
		name = d.parent.goName + name
	}
	d.goName = exported(name)
	if d.Kind == descriptor.DefinitionKindService || d.Kind == descriptor.DefinitionKindDecorator {
		return // no Go declaration has this name itself
	}
	pkg := d.file.pkg
	if owner, ok := pkg.owners[d.goName]; ok && owner != d.file.Desc.Package.Value {
		d.goName = exported(camel(d.file.Desc.Package.Value, false) + d.goName)
	}
	d.goName = pkg.names.claim(d.goName)
	pkg.owners[d.goName] = d.file.Desc.Package.Value
}

func (d *def) nameParts() {
	names := d.file.pkg.names
	local := newScope(recordMethods...)
	for _, f := range d.fields {
		f.goName = local.claim(exported(camel(f.Name, false)))
	}
	for _, f := range d.fields {
		if _, ok := f.typ.batchIn(d.file); ok && !f.Deprecated {
			f.matrix = local.claim(f.goName + "Matrix")
		}
	}
	for _, m := range d.members {
		m.goName = names.claim(d.goName + camel(m.Name, true))
	}
	for _, b := range d.branches {
		if b.goName = b.typ.def.goName; !b.Inline {
			b.goName = names.claim(d.goName + camel(b.Name, false))
		}
	}
	if d.IsUnion() {
		d.branchType, d.unknownType = names.claim(d.goName+"Branch"), names.claim(d.goName+"Unknown")
	}
	if d.Kind == descriptor.DefinitionKindService {
		d.nameService()
	}
}

func (d *def) nameService() {
	names := d.file.pkg.names
	d.client, d.server = names.claim(d.goName+"Client"), names.claim(d.goName+"Server")
	d.newClient, d.register = names.claim("New"+d.client), names.claim("Register"+d.server)
	d.unimplemented = names.claim("Unimplemented" + d.server)
	local := newScope(vettedMethods...)
	for _, m := range d.methods {
		m.goName = local.claim(exported(camel(m.Name, false)))
		m.varName = names.claim(d.goName + m.goName + "Method")
	}
}
