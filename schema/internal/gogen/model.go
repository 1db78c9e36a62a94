package gogen

import "github.com/tensorbop/tensorbop/wire/descriptor"

// file is one schema.
type file struct {
	desc *descriptor.SchemaDescriptor
	path string  // with slashes
	defs []*def  // nested ones too, each after its parent
	uses []*file // the other files whose types it names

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
	notes
	desc   *descriptor.DefinitionDescriptor
	kind   descriptor.DefinitionKind
	fqn    string
	file   *file
	parent *def

	fields   []*field  // of a struct in wire order, of a message by tag
	branches []*branch // by discriminator
	methods  []*method
	members  []*enumMember
	base     *typ    // of an enum or a constant
	branchOf *branch // the inline branch that defines it, if any

	goName string
	// The Go names of a union's companions.
	branchType, unknownType string
	// The Go names of a service's parts.
	client, newClient, server, register, unimplemented string

	layout
}

// notes is what the schema says about an element for people.
type notes struct {
	doc        string
	deprecated bool
	reason     string
}

type field struct {
	notes
	name   string
	tag    int
	typ    *typ
	goName string
	matrix string // the Go name of its matrix method, if it is a batch
}

type enumMember struct {
	notes
	name, goName string
	value        uint64 // sign-extended
}

type branch struct {
	notes
	name   string
	number int
	def    *def
	inline bool
	goName string // of the wrapper type, or of def if inline
}

type method struct {
	notes
	name              string
	id                uint32
	kind              descriptor.MethodType
	request, response *def
	goName, varName   string
}

// typ is the type of a value.
type typ struct {
	kind      descriptor.TypeKind
	scalar    *scalar // of a built-in type of fixed size, or of an enum
	key, elem *typ    // elem is also a map's value
	length    int     // of a fixed array
	def       *def
}

// scalar describes a built-in type of fixed size.
type scalar struct {
	goType      string
	size, align int
	access      string // the suffix of its functions in package codec
	raw         string // the Go type that those take, if not goType
	number      bool   // in wire.Number
	invalid     string // the constant in codec for a bad value, if there can be one
}

var scalars = map[descriptor.TypeKind]*scalar{
	descriptor.TypeKindBool:      {goType: "bool", size: 1, align: 1, access: "Bool"},
	descriptor.TypeKindByte:      {goType: "byte", size: 1, align: 1, access: "Uint8", number: true},
	descriptor.TypeKindInt8:      {goType: "int8", size: 1, align: 1, access: "Uint8", raw: "uint8", number: true},
	descriptor.TypeKindInt16:     {goType: "int16", size: 2, align: 2, access: "Uint16", raw: "uint16", number: true},
	descriptor.TypeKindUint16:    {goType: "uint16", size: 2, align: 2, access: "Uint16", number: true},
	descriptor.TypeKindInt32:     {goType: "int32", size: 4, align: 4, access: "Uint32", raw: "uint32", number: true},
	descriptor.TypeKindUint32:    {goType: "uint32", size: 4, align: 4, access: "Uint32", number: true},
	descriptor.TypeKindInt64:     {goType: "int64", size: 8, align: 8, access: "Uint64", raw: "uint64", number: true},
	descriptor.TypeKindUint64:    {goType: "uint64", size: 8, align: 8, access: "Uint64", number: true},
	descriptor.TypeKindInt128:    {goType: "wire.Int128", size: 16, align: 8, access: "Int128"},
	descriptor.TypeKindUint128:   {goType: "wire.Uint128", size: 16, align: 8, access: "Uint128"},
	descriptor.TypeKindFloat16:   {goType: "wire.Float16", size: 2, align: 2, access: "Uint16", raw: "uint16", number: true},
	descriptor.TypeKindBfloat16:  {goType: "wire.BFloat16", size: 2, align: 2, access: "Uint16", raw: "uint16", number: true},
	descriptor.TypeKindFloat32:   {goType: "float32", size: 4, align: 4, access: "Float32", number: true},
	descriptor.TypeKindFloat64:   {goType: "float64", size: 8, align: 8, access: "Float64", number: true},
	descriptor.TypeKindUUID:      {goType: "wire.UUID", size: 16, align: 1, access: "UUID"},
	descriptor.TypeKindTimestamp: {goType: "wire.Timestamp", size: 16, align: 8, access: "Timestamp", invalid: "BadTimestamp"},
	descriptor.TypeKindDuration:  {goType: "wire.Duration", size: 12, align: 8, access: "Duration", invalid: "BadDuration"},
}

func (d *def) isStruct() bool  { return d.kind == descriptor.DefinitionKindStruct }
func (d *def) isMessage() bool { return d.kind == descriptor.DefinitionKindMessage }
func (d *def) isUnion() bool   { return d.kind == descriptor.DefinitionKindUnion }
func (d *def) isEnum() bool    { return d.kind == descriptor.DefinitionKindEnum }
func (d *def) isRecord() bool  { return d.isStruct() || d.isMessage() || d.isUnion() }

// label names the definition in errors: its full name less the package.
func (d *def) label() string {
	if d.parent != nil {
		return d.parent.label() + "." + d.desc.Name.Value
	}
	return d.desc.Name.Value
}

func (t *typ) isString() bool     { return t.kind == descriptor.TypeKindString }
func (t *typ) isArray() bool      { return t.kind == descriptor.TypeKindArray }
func (t *typ) isFixedArray() bool { return t.kind == descriptor.TypeKindFixedArray }
func (t *typ) isMap() bool        { return t.kind == descriptor.TypeKindMap }
func (t *typ) isBool() bool       { return t.kind == descriptor.TypeKindBool }
func (t *typ) isRecord() bool     { return t.def != nil && t.def.isRecord() }
func (t *typ) isNumber() bool     { return t.scalar != nil && t.scalar.number }

// presence is how a message's field tells absent from zero.
type presence int

const (
	byOpt presence = iota
	byNilSlice
	byPointer
)

func (t *typ) presence() presence {
	switch {
	case t.innermost().isRecord(): // by value, a message could hold itself
		return byPointer
	case t.isArray() || t.isMap():
		return byNilSlice
	}
	return byOpt
}
