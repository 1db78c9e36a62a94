package schema_test

import (
	"math"
	"os"
	"path/filepath"
	"reflect"
	"strings"
	"testing"
	"testing/fstest"

	"github.com/stretchr/testify/require"

	"github.com/tensorbop/tensorbop/schema"
	"github.com/tensorbop/tensorbop/schema/internal/model"
	"github.com/tensorbop/tensorbop/wire"
	"github.com/tensorbop/tensorbop/wire/descriptor"
)

func TestConstants(t *testing.T) {
	id, err := wire.ParseUUID("550e8400-e29b-41d4-a716-446655440000")
	require.NoError(t, err)
	for _, c := range []struct {
		typ, literal, field string
		want                any
	}{
		{"int8", "-128", "IntValue", int64(-128)},
		{"uint8", "0xfF", "IntValue", int64(255)},
		{"int32", "010", "IntValue", int64(10)},
		{"uint64", "18446744073709551615", "IntValue", int64(-1)},
		{"int128", "-9223372036854775808", "IntValue", int64(math.MinInt64)},
		{"half", "65519", "FloatValue", 65519.0},
		{"bf16", "1.5e-3", "FloatValue", 0.0015},
		{"float32", "-inf", "FloatValue", math.Inf(-1)},
		{"float64", "0x10", "FloatValue", 16.0},
		{"bool", "true", "BoolValue", true},
		{"string", `'it''s "\t\0\\\u{1F600}'`, "StringValue", "it's \"\t\x00\\😀"},
		{"string", `""`, "StringValue", ""},
		{"string", `"https://$(HOST)/$(1) $x"`, "StringValue", "https://example.org/$(1) $x"},
		{"string", `"$(HOST)"`, "RawValue", "$(HOST)"},
		{"byte[]", `b"\x89PNG\r\n"`, "BytesValue", []byte("\x89PNG\r\n")},
		{"guid", `"550E8400-e29b-41d4-a716-446655440000"`, "UUIDValue", id},
		{"timestamp", `"1970-01-01 00:00:01.5Z"`, "TimestampValue", wire.Timestamp{Seconds: 1, Nanos: 5e8}},
		{"timestamp", `"1970-01-01T12:00:02+12:00:01.133"`, "TimestampValue", wire.Timestamp{Nanos: 867e6, OffsetMillis: 43201133}},
		{"timestamp", `"2024-02-29T00:00:00-01:00"`, "TimestampValue", wire.Timestamp{Seconds: 1709168400, OffsetMillis: -3600000}},
		{"duration", `"1h30m"`, "DurationValue", wire.Duration{Seconds: 5400}},
		{"duration", `"-1.5s10us"`, "DurationValue", wire.Duration{Seconds: -1, Nanos: -500010000}},
		{"duration", `"9000000h"`, "DurationValue", wire.Duration{Seconds: 32400000000}},
	} {
		value := definition(t, compile(t, "const "+c.typ+" X = "+c.literal+";"), "X").ConstDef.Value
		got := reflect.ValueOf(*value).FieldByName(c.field)
		if got.Kind() == reflect.Struct {
			require.True(t, got.FieldByName("Set").Bool(), c.literal)
			got = got.FieldByName("Value")
		}
		require.Equal(t, c.want, got.Interface(), c.literal)
	}
}

func TestEnumExpressions(t *testing.T) {
	for _, c := range []struct {
		base, expr string
		want       uint64
	}{
		{"uint32", "1 + 2 << 3", 24},
		{"uint32", "1 | 6 & 3", 3},
		{"uint32", "(1 | 6) & 3", 3},
		{"uint32", "10 - 3 - 2", 5},
		{"uint32", "256 >> 2 >> 1", 32},
		{"uint32", "0x1e+1", 31},
		{"uint32", "Four | Four << 1", 12},
		{"byte", "~Four", 251},
		{"uint64", "~0", math.MaxUint64},
		{"int8", "~Four", math.MaxUint64 - 4},
		{"int64", "-(1 << 63)", 1 << 63},
		{"int16", "1 - -1", 2},
	} {
		set := compile(t, "enum E : "+c.base+" { Zero = 0; Four = 4; X = "+c.expr+"; }")
		member := definition(t, set, "E").EnumDef.Members[2]
		require.Equal(t, c.want, member.Value.Value, c.expr)
		require.Equal(t, c.expr, member.ValueExpr.Value)
	}
	require.True(t, definition(t, compile(t, withDecorators+"@flags enum E { A = 0; B = 1; C = B; }"), "E").EnumDef.IsFlags.Value)
}

func TestTypesAndSizes(t *testing.T) {
	set := compile(t, `edition = "2026"; package my.message.int32;
		struct Fixed { message: timestamp; e: E[3]; none: None; struct: duration[2][2]; }
		struct Varies { a: byte[10][]; b: int32[][3]; c: map[uint128, M[]]; }
		enum E : int16 { A = 0; }
		struct None {}
		message M { message(255): N; export(1): bool; }
		message N { m(1): M; }
		union U { Zero(0): mut {}; None(1): None; }`)
	const pkg = "my.message.int32."
	require.Equal(t, uint32(16+6+48), definition(t, set, pkg+"Fixed").StructDef.FixedSize.Value)
	varies := definition(t, set, pkg+"Varies").StructDef
	require.Zero(t, varies.FixedSize.Value)
	require.Equal(t, descriptor.TypeKindArray, varies.Fields[0].Type.Kind.Value)
	require.Equal(t, uint32(3), varies.Fields[1].Type.FixedArraySize.Value)
	require.Equal(t, "map[uint128, "+pkg+"M[]]", model.TypeText(varies.Fields[2].Type))
	require.True(t, definition(t, set, pkg+"U.Zero").StructDef.IsMutable.Value)
	require.Equal(t, pkg+"None", definition(t, set, pkg+"U").UnionDef.Branches[1].TypeRefFQN.Value)
}

func TestDefinitionsFollowWhatTheyUse(t *testing.T) {
	set := compile(t, `import "b.bop"
		service S with Base { Get(A): A; }
		@mark struct A { x: Late; struct Early { y: Late; } struct Late { z: B.Inner; } }
		struct B { struct Inner {} }
		service Base {}
		#decorator(mark) { targets = ALL }`, "b.bop", "")
	var order []string
	for d := range model.Definitions(set.Schemas) {
		order = append(order, d.FQN.Value)
	}
	require.Equal(t, []string{"Base", "mark", "B", "B.Inner", "A", "A.Late", "A.Early", "S"}, order)
	require.Equal(t, "b.bop", set.Schemas[0].Path.Value)
	require.Equal(t, []string{"a.bop"}, set.Files)
}

func TestNamesResolveFromTheInsideOut(t *testing.T) {
	set := compile(t, `package app.v1 import "lib.bop" import "sub/near.bop"
		struct P {} struct Q {}
		struct A { p: P; q: Q; r: R; full: app.lib.P; short: lib.P; near: Near; open: R.Open; struct P {} }`,
		"include/lib.bop", "package app.lib struct P {} struct Q {} struct R { export struct Open {} }",
		"sub/near.bop", `import "lib.bop" struct Near { x: Beside; }`,
		"sub/lib.bop", "struct Beside {}")
	var got []string
	for _, f := range definition(t, set, "app.v1.A").StructDef.Fields {
		got = append(got, f.Type.DefinedFQN.Value)
	}
	require.Equal(t, []string{"app.v1.A.P", "app.v1.Q", "app.lib.R", "app.lib.P", "app.lib.P", "Near", "app.lib.R.Open"}, got)
	require.Equal(t, []string{"include/lib.bop", "sub/near.bop"}, set.Schemas[3].Imports)
}

func TestOneFileByTwoPathsIsLoadedOnce(t *testing.T) {
	dir := t.TempDir()
	require.NoError(t, os.WriteFile(filepath.Join(dir, "a.bop"), []byte(`import "b.bop" struct A { b: B; }`), 0o600))
	require.NoError(t, os.WriteFile(filepath.Join(dir, "b.bop"), []byte(`struct B {}`), 0o600))
	t.Chdir(dir)
	set, err := schema.Compile([]string{"./a.bop", filepath.Join(dir, "b.bop"), "a.bop"})
	require.NoError(t, err)
	require.Equal(t, []string{"a.bop", "b.bop"}, set.Files)
	require.Len(t, set.Schemas, 2)

	_, err = schema.Compile([]string{"missing.bop"})
	require.ErrorIs(t, err, os.ErrNotExist)
}

func TestServices(t *testing.T) {
	set := compile(t, `import "bebop/empty.bop"
		service GreeterService { SayHello(Empty): stream Empty; }
		service Reader { GetWidget(stream Empty): Empty; }
		service WidgetService with Reader { CreateWidget(stream Empty): stream Empty; }`)
	type route struct {
		id   uint32
		kind descriptor.MethodType
	}
	var got []route
	for _, name := range []string{"GreeterService", "WidgetService"} {
		for _, m := range definition(t, set, name).ServiceDef.Methods {
			got = append(got, route{m.ID.Value, m.MethodType.Value})
		}
	}
	require.Equal(t, []route{
		{0x4d62beb5, descriptor.MethodTypeServerStream},
		{0xa3f73aa7, descriptor.MethodTypeClientStream},
		{0xe8cfae29, descriptor.MethodTypeDuplexStream},
	}, got)
}

const documented = withDecorators + `
// detached

/// First line.
///
///   Indented.
@deprecated("old")
/// Below the decorator.
message M {
    /**
     * A field.
     */
    a(1): bool; /// not documentation
    /* plain */
    b(2): bool;
    /// parted from it

    //// a rule
    c(3): bool;
    /* é */ enum E { A = 0; }
}`

func TestDocumentationAndSourceInfo(t *testing.T) {
	files := fstest.MapFS{"a.bop": {Data: []byte(documented)}}
	set, err := schema.Compile([]string{"a.bop"}, schema.WithFS(files), schema.WithSourceInfo())
	require.NoError(t, err)
	m := definition(t, set, "M")
	require.Equal(t, "First line.\n\n  Indented.\nBelow the decorator.", m.Documentation.Value)
	require.Equal(t, wire.Some("A field."), m.MessageDef.Fields[0].Documentation)
	require.False(t, m.MessageDef.Fields[1].Documentation.Set)
	require.False(t, m.MessageDef.Fields[2].Documentation.Set)

	locations := set.Schemas[1].SourceCodeInfo.Locations
	require.Len(t, locations, 6)
	require.Equal(t, []string{"detached"}, locations[0].DetachedComments)
	require.Equal(t, descriptor.Location{
		Path: []int32{5, 0, 1, 0}, Span: wire.Some([4]int32{13, 5, 13, 16}),
		LeadingComments: wire.Some("A field."), TrailingComments: wire.Some("not documentation"),
	}, locations[1])
	require.Equal(t, []int32{5, 0, 7, 0, 2, 0}, locations[5].Path)
	require.Equal(t, [4]int32{20, 22, 20, 28}, locations[5].Span.Value)
}

func TestByteOrderMarkAndLineEndsChangeNothing(t *testing.T) {
	text := documented + "\nconst string S = \"two\nlines\";\n" + paperRange +
		"struct R {\n@range(1, 2) x: int32;\n}"
	want := compile(t, text).Schemas
	require.Nil(t, want[1].SourceCodeInfo)
	for _, variant := range []string{"\ufeff" + text, strings.ReplaceAll(text, "\n", "\r\n"), strings.ReplaceAll(text, "\n", "\r")} {
		require.Equal(t, want, compile(t, variant).Schemas)
	}
}

func TestBuiltInFilesCompileAndSurviveTheWire(t *testing.T) {
	for _, name := range []string{"any", "decorators", "descriptor", "empty", "json", "plugin", "rpc"} {
		set, err := schema.Compile([]string{"bebop/" + name + ".bop"}, schema.WithSourceInfo())
		require.NoError(t, err)
		encoded, err := wire.Marshal(&descriptor.DescriptorSet{Schemas: set.Schemas})
		require.NoError(t, err)
		var decoded descriptor.DescriptorSet
		require.NoError(t, wire.Unmarshal(encoded, &decoded))
		require.Equal(t, set.Schemas, decoded.Schemas)
	}
}
