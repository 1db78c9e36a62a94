// Package descriptor holds the types of bebop/descriptor.bop.
package descriptor

import (
	"github.com/tensorbop/tensorbop/wire"
)

// TypeKind is an enum.
type TypeKind uint8

// The members of TypeKind.
const (
	TypeKindUnknown    TypeKind = 0
	TypeKindBool       TypeKind = 1
	TypeKindByte       TypeKind = 2
	TypeKindInt8       TypeKind = 3
	TypeKindInt16      TypeKind = 4
	TypeKindUint16     TypeKind = 5
	TypeKindInt32      TypeKind = 6
	TypeKindUint32     TypeKind = 7
	TypeKindInt64      TypeKind = 8
	TypeKindUint64     TypeKind = 9
	TypeKindInt128     TypeKind = 10
	TypeKindUint128    TypeKind = 11
	TypeKindFloat16    TypeKind = 12
	TypeKindFloat32    TypeKind = 13
	TypeKindFloat64    TypeKind = 14
	TypeKindBfloat16   TypeKind = 15
	TypeKindString     TypeKind = 16
	TypeKindUUID       TypeKind = 17
	TypeKindTimestamp  TypeKind = 18
	TypeKindDuration   TypeKind = 19
	TypeKindArray      TypeKind = 20
	TypeKindFixedArray TypeKind = 21
	TypeKindMap        TypeKind = 22
	TypeKindDefined    TypeKind = 23
)

// DefinitionKind is an enum.
type DefinitionKind uint8

// The members of DefinitionKind.
const (
	DefinitionKindUnknown   DefinitionKind = 0
	DefinitionKindEnum      DefinitionKind = 1
	DefinitionKindStruct    DefinitionKind = 2
	DefinitionKindMessage   DefinitionKind = 3
	DefinitionKindUnion     DefinitionKind = 4
	DefinitionKindService   DefinitionKind = 5
	DefinitionKindConst     DefinitionKind = 6
	DefinitionKindDecorator DefinitionKind = 7
)

// MethodType is an enum.
type MethodType uint8

// The members of MethodType.
const (
	MethodTypeUnknown      MethodType = 0
	MethodTypeUnary        MethodType = 1
	MethodTypeServerStream MethodType = 2
	MethodTypeClientStream MethodType = 3
	MethodTypeDuplexStream MethodType = 4
)

// Visibility is an enum.
type Visibility uint8

// The members of Visibility.
const (
	VisibilityDefault Visibility = 0
	VisibilityExport  Visibility = 1
	VisibilityLocal   Visibility = 2
)

// LiteralKind is an enum.
type LiteralKind uint8

// The members of LiteralKind.
const (
	LiteralKindUnknown   LiteralKind = 0
	LiteralKindBool      LiteralKind = 1
	LiteralKindInt       LiteralKind = 2
	LiteralKindFloat     LiteralKind = 3
	LiteralKindString    LiteralKind = 4
	LiteralKindUUID      LiteralKind = 5
	LiteralKindBytes     LiteralKind = 6
	LiteralKindTimestamp LiteralKind = 7
	LiteralKindDuration  LiteralKind = 8
)

// DecoratorTarget is an enum.
type DecoratorTarget uint8

// The members of DecoratorTarget.
const (
	DecoratorTargetNone    DecoratorTarget = 0
	DecoratorTargetEnum    DecoratorTarget = 1
	DecoratorTargetStruct  DecoratorTarget = 2
	DecoratorTargetMessage DecoratorTarget = 4
	DecoratorTargetUnion   DecoratorTarget = 8
	DecoratorTargetField   DecoratorTarget = 16
	DecoratorTargetService DecoratorTarget = 32
	DecoratorTargetMethod  DecoratorTarget = 64
	DecoratorTargetBranch  DecoratorTarget = 128
	DecoratorTargetAll     DecoratorTarget = 255
)

// Edition is an enum.
type Edition int32

// The members of Edition.
const (
	EditionUnknown     Edition = 0
	EditionEdition2026 Edition = 1000
)

// TypeDescriptor is a message.
type TypeDescriptor struct {
	Kind              wire.Opt[TypeKind]
	ArrayElement      *TypeDescriptor
	FixedArrayElement *TypeDescriptor
	FixedArraySize    wire.Opt[uint32]
	MapKey            *TypeDescriptor
	MapValue          *TypeDescriptor
	DefinedFQN        wire.Opt[string]
}

// LiteralValue is a message.
type LiteralValue struct {
	Kind           wire.Opt[LiteralKind]
	BoolValue      wire.Opt[bool]
	IntValue       wire.Opt[int64]
	FloatValue     wire.Opt[float64]
	StringValue    wire.Opt[string]
	UUIDValue      wire.Opt[wire.UUID]
	RawValue       wire.Opt[string]
	BytesValue     []byte
	TimestampValue wire.Opt[wire.Timestamp]
	DurationValue  wire.Opt[wire.Duration]
}

// DecoratorArg is a struct.
type DecoratorArg struct {
	Name  string
	Value LiteralValue
}

// DecoratorUsage is a message.
type DecoratorUsage struct {
	FQN        wire.Opt[string]
	Args       []DecoratorArg
	ExportData wire.Map[string, LiteralValue]
}

// FieldDescriptor is a message.
type FieldDescriptor struct {
	Name          wire.Opt[string]
	Documentation wire.Opt[string]
	Type          *TypeDescriptor
	Index         wire.Opt[uint32]
	Decorators    []DecoratorUsage
}

// EnumMemberDescriptor is a message.
type EnumMemberDescriptor struct {
	Name          wire.Opt[string]
	Documentation wire.Opt[string]
	Value         wire.Opt[uint64]
	Decorators    []DecoratorUsage
	ValueExpr     wire.Opt[string]
}

// UnionBranchDescriptor is a message.
type UnionBranchDescriptor struct {
	Discriminator wire.Opt[byte]
	Documentation wire.Opt[string]
	InlineFQN     wire.Opt[string]
	TypeRefFQN    wire.Opt[string]
	Name          wire.Opt[string]
	Decorators    []DecoratorUsage
}

// MethodDescriptor is a message.
type MethodDescriptor struct {
	Name          wire.Opt[string]
	Documentation wire.Opt[string]
	RequestType   *TypeDescriptor
	ResponseType  *TypeDescriptor
	MethodType    wire.Opt[MethodType]
	ID            wire.Opt[uint32]
	Decorators    []DecoratorUsage
}

// EnumDef is a message.
type EnumDef struct {
	BaseType wire.Opt[TypeKind]
	Members  []EnumMemberDescriptor
	IsFlags  wire.Opt[bool]
}

// StructDef is a message.
type StructDef struct {
	Fields    []FieldDescriptor
	IsMutable wire.Opt[bool]
	FixedSize wire.Opt[uint32]
}

// MessageDef is a message.
type MessageDef struct {
	Fields []FieldDescriptor
}

// UnionDef is a message.
type UnionDef struct {
	Branches []UnionBranchDescriptor
}

// ServiceDef is a message.
type ServiceDef struct {
	Methods []MethodDescriptor
}

// ConstDef is a message.
type ConstDef struct {
	Type  *TypeDescriptor
	Value *LiteralValue
}

// DecoratorParamDef is a message.
type DecoratorParamDef struct {
	Name          wire.Opt[string]
	Description   wire.Opt[string]
	Type          wire.Opt[TypeKind]
	Required      wire.Opt[bool]
	DefaultValue  *LiteralValue
	AllowedValues []LiteralValue
}

// DecoratorDef is a message.
type DecoratorDef struct {
	Targets        wire.Opt[DecoratorTarget]
	AllowMultiple  wire.Opt[bool]
	Params         []DecoratorParamDef
	ValidateSource wire.Opt[string]
	ExportSource   wire.Opt[string]
}

// DefinitionDescriptor is a message.
type DefinitionDescriptor struct {
	Kind          wire.Opt[DefinitionKind]
	Name          wire.Opt[string]
	FQN           wire.Opt[string]
	Documentation wire.Opt[string]
	Visibility    wire.Opt[Visibility]
	Decorators    []DecoratorUsage
	Nested        []DefinitionDescriptor
	EnumDef       *EnumDef
	StructDef     *StructDef
	MessageDef    *MessageDef
	UnionDef      *UnionDef
	ServiceDef    *ServiceDef
	ConstDef      *ConstDef
	DecoratorDef  *DecoratorDef
}

// Location is a message.
type Location struct {
	Path             []int32
	Span             wire.Opt[[4]int32]
	LeadingComments  wire.Opt[string]
	TrailingComments wire.Opt[string]
	DetachedComments []string
}

// SourceCodeInfo is a message.
type SourceCodeInfo struct {
	Locations []Location
}

// SchemaDescriptor is a message.
type SchemaDescriptor struct {
	Path           wire.Opt[string]
	Package        wire.Opt[string]
	Edition        wire.Opt[Edition]
	Imports        []string
	Definitions    []DefinitionDescriptor
	SourceCodeInfo *SourceCodeInfo
}

// DescriptorSet is a message.
type DescriptorSet struct {
	Schemas []SchemaDescriptor
}
