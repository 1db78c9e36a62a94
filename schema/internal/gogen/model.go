package gogen

import (
	"fmt"
	"slices"

	"github.com/tensorbop/tensorbop/schema/internal/model"
	"github.com/tensorbop/tensorbop/wire/descriptor"
)

// Each type here embeds its part of the schema model, and adds what is Go's own.

// file is one schema.
type file struct {
	*model.File
	defs []*def
	uses []*file // sorted by path

	pkg    *goPackage
	output string // where its Go file goes, or "" if it is not generated
	prefix string // what its unexported Go names start with
}

// goPackage is a Go package that holds one or more schemas.
type goPackage struct {
	importPath string // may be empty for a package that no other imports
	folder     string // within the output, if it is generated
	name       string
	names      scope
	owners     map[string]string // the Bebop package of each definition, by its Go name
}

// def is a definition.
type def struct {
	*model.Def
	file   *file
	parent *def
	typ    *typ

	// Its members are in one of these three.
	fields, branches, members []*member
	methods                   []*method
	branchOf                  *member // the inline branch that defines it, if any

	goName string
	// The Go names of a union's companions.
	branchType, unknownType string
	// The Go names of a service's parts.
	client, newClient, server, register, unimplemented string

	layout
}

// member is a field, a branch or an enum's member.
type member struct {
	*model.Member
	typ    *typ
	goName string // for a branch, of its wrapper type, or of its own type if it is inline
	matrix string // the Go name of a field's matrix method, if it is a batch
}

type method struct {
	*model.Method
	request, response *def
	goName, varName   string
}

// typ is the type of a value.
type typ struct {
	*model.Type
	scalar    *scalar // of a built-in type of fixed size, or of an enum
	key, elem *typ
	def       *def
}

// load resolves a request's schemas, and returns them by path.
func load(schemas []descriptor.SchemaDescriptor) (map[string]*file, error) {
	seen := map[string]bool{}
	m := model.New(slices.DeleteFunc(slices.Clone(schemas), func(s descriptor.SchemaDescriptor) (repeated bool) {
		path := model.CleanPath(s.Path.Value)
		repeated, seen[path] = seen[path], true
		return repeated
	}))
	if err := m.ResolveAll(); err != nil {
		return nil, err
	}
	files, defs := map[string]*file{}, wrapped{}
	var all []*def
	for _, source := range m.Files {
		f := &file{File: source}
		for _, d := range f.Defs {
			defs[d] = &def{Def: d, file: f, parent: defs[d.Parent]}
			f.defs = append(f.defs, defs[d])
		}
		files[f.Path], all = f, append(all, f.defs...)
	}
	for _, f := range files {
		for used := range f.Uses {
			f.uses = append(f.uses, files[used.Path])
		}
		f.uses = sortedByPath(f.uses)
	}
	for _, d := range all {
		defs.wrapParts(d)
	}
	for _, d := range all {
		d.measureMemory()
	}
	for _, d := range all {
		if d.tooLarge() {
			return nil, d.Fault(fmt.Errorf("its fixed arrays take %d bytes or more; use arrays without a size", maxValueSize))
		}
		d.weigh()
		d.markCopies()
	}
	return files, nil
}

// wrapped holds the def of each definition of the model.
type wrapped map[*model.Def]*def

func (w wrapped) wrapParts(d *def) {
	d.typ = w.typ(d.Type)
	list := &d.fields
	if d.IsUnion() {
		list = &d.branches
	} else if d.IsEnum() {
		list = &d.members
	}
	for _, source := range d.Members {
		m := &member{Member: source, typ: w.typ(source.Type)}
		if *list = append(*list, m); m.Inline {
			m.typ.def.branchOf = m
		}
	}
	for _, m := range d.Methods {
		d.methods = append(d.methods, &method{Method: m, request: w[m.Request], response: w[m.Response]})
	}
}

func (w wrapped) typ(t *model.Type) *typ {
	if t == nil {
		return nil
	}
	return &typ{t, scalars[t.Kind], w.typ(t.Key), w.typ(t.Elem), w[t.Def]}
}

// scalar is how Go holds a built-in type of fixed size.
type scalar struct {
	goType  string
	align   int
	access  string // the suffix of its functions in package codec
	raw     string // the Go type that those take, if not goType
	invalid string // the constant in codec for a bad value, if there can be one
}

var scalars = map[descriptor.TypeKind]*scalar{
	descriptor.TypeKindBool:      {goType: "bool", align: 1, access: "Bool"},
	descriptor.TypeKindByte:      {goType: "byte", align: 1, access: "Uint8"},
	descriptor.TypeKindInt8:      {goType: "int8", align: 1, access: "Uint8", raw: "uint8"},
	descriptor.TypeKindInt16:     {goType: "int16", align: 2, access: "Uint16", raw: "uint16"},
	descriptor.TypeKindUint16:    {goType: "uint16", align: 2, access: "Uint16"},
	descriptor.TypeKindInt32:     {goType: "int32", align: 4, access: "Uint32", raw: "uint32"},
	descriptor.TypeKindUint32:    {goType: "uint32", align: 4, access: "Uint32"},
	descriptor.TypeKindInt64:     {goType: "int64", align: 8, access: "Uint64", raw: "uint64"},
	descriptor.TypeKindUint64:    {goType: "uint64", align: 8, access: "Uint64"},
	descriptor.TypeKindInt128:    {goType: "wire.Int128", align: 8, access: "Int128"},
	descriptor.TypeKindUint128:   {goType: "wire.Uint128", align: 8, access: "Uint128"},
	descriptor.TypeKindFloat16:   {goType: "wire.Float16", align: 2, access: "Uint16", raw: "uint16"},
	descriptor.TypeKindBfloat16:  {goType: "wire.BFloat16", align: 2, access: "Uint16", raw: "uint16"},
	descriptor.TypeKindFloat32:   {goType: "float32", align: 4, access: "Float32"},
	descriptor.TypeKindFloat64:   {goType: "float64", align: 8, access: "Float64"},
	descriptor.TypeKindUUID:      {goType: "wire.UUID", align: 1, access: "UUID"},
	descriptor.TypeKindTimestamp: {goType: "wire.Timestamp", align: 8, access: "Timestamp", invalid: "BadTimestamp"},
	descriptor.TypeKindDuration:  {goType: "wire.Duration", align: 8, access: "Duration", invalid: "BadDuration"},
}

// presence is how a message's field tells absent from zero.
type presence int

const (
	byOpt presence = iota
	byNilSlice
	byPointer
)

func (t *typ) presence() presence {
	switch {
	case t.innermost().IsRecord(): // by value, a message could hold itself
		return byPointer
	case t.IsArray() || t.IsMap():
		return byNilSlice
	}
	return byOpt
}
