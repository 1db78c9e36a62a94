package gogen

import (
	"cmp"
	"fmt"
	"go/token"
	"go/types"
	"path"
	"slices"
	"strings"
	"unicode"

	"github.com/tensorbop/tensorbop/schema/internal/syntax"
	"github.com/tensorbop/tensorbop/wire/descriptor"
)

// checkNames refuses a name that no schema can hold. Names reach code and comments as they are, and
// another compiler may send any text.
func (d *def) checkNames() error {
	names := append(strings.Split(d.fqn, "."), d.desc.Name.Value)
	for _, f := range d.fields {
		names = append(names, f.name)
	}
	for _, m := range d.members {
		names = append(names, m.name)
	}
	for _, b := range d.branches {
		names = append(names, b.name)
	}
	for _, m := range d.methods {
		names = append(names, m.name)
	}
	for _, name := range names {
		if !syntax.IsName(name) {
			return fmt.Errorf("%.64q is not a name, which holds only ASCII letters, digits and _", name)
		}
	}
	return nil
}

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
		}
		f.prefix = f.pkg.names.claim("bop" + camel(stem(f.path), false))
		defs := slices.Clone(f.defs)
		// Compilers order definitions differently, so the order is by name.
		slices.SortStableFunc(defs, func(a, b *def) int {
			return cmp.Or(cmp.Compare(a.rank(), b.rank()), cmp.Compare(a.fqn, b.fqn))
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
	if !d.isRecord() && !d.isEnum() {
		rank += afterTypes
	}
	if camel(d.desc.Name.Value, false) != d.desc.Name.Value {
		rank++
	}
	return rank
}

func (d *def) nameItself() {
	name := camel(d.desc.Name.Value, d.kind == descriptor.DefinitionKindConst)
	if d.parent != nil {
		name = d.parent.goName + name
	}
	d.goName = exported(name)
	if d.kind == descriptor.DefinitionKindService || d.kind == descriptor.DefinitionKindDecorator {
		return // no Go declaration has this name itself
	}
	pkg := d.file.pkg
	if owner, ok := pkg.owners[d.goName]; ok && owner != d.file.desc.Package.Value {
		d.goName = exported(camel(d.file.desc.Package.Value, false) + d.goName)
	}
	d.goName = pkg.names.claim(d.goName)
	if pkg.owners == nil {
		pkg.owners = map[string]string{}
	}
	pkg.owners[d.goName] = d.file.desc.Package.Value
}

func (d *def) nameParts() {
	names := d.file.pkg.names
	local := newScope(recordMethods...)
	for _, f := range d.fields {
		f.goName = local.claim(exported(camel(f.name, false)))
	}
	for _, f := range d.fields {
		if _, ok := f.typ.batchIn(d.file); ok && !f.deprecated {
			f.matrix = local.claim(f.goName + "Matrix")
		}
	}
	for _, m := range d.members {
		m.goName = names.claim(d.goName + camel(m.name, true))
	}
	for _, b := range d.branches {
		if b.goName = b.def.goName; !b.inline {
			b.goName = names.claim(d.goName + camel(b.name, false))
		}
	}
	if d.isUnion() {
		d.branchType, d.unknownType = names.claim(d.goName+"Branch"), names.claim(d.goName+"Unknown")
	}
	if d.kind == descriptor.DefinitionKindService {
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
		m.goName = local.claim(exported(camel(m.name, false)))
		m.varName = names.claim(d.goName + m.goName + "Method")
	}
}
