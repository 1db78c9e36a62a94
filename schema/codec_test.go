package schema_test

import (
	"encoding/binary"
	"encoding/hex"
	"errors"
	"os"
	"reflect"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/tensorbop/tensorbop/arena"
	"github.com/tensorbop/tensorbop/internal/testing/testenv"
	"github.com/tensorbop/tensorbop/internal/testing/workloads"
	"github.com/tensorbop/tensorbop/schema"
	"github.com/tensorbop/tensorbop/wire"
	"github.com/tensorbop/tensorbop/wire/descriptor"
)

func workloadCodec(t testing.TB, w workloads.Workload) *schema.Codec {
	t.Helper()
	set, err := schema.Compile([]string{"../internal/testing/workloads/workloads.bop"})
	require.NoError(t, err)
	codec, err := schema.NewCodec(set.Schemas, reflect.TypeOf(w.Zero()).Elem().Name())
	require.NoError(t, err)
	return codec
}

// roundTrip requires a record to come back the same from Go values and from JSON, and returns the JSON.
func roundTrip(t testing.TB, codec *schema.Codec, record []byte) string {
	t.Helper()
	value, err := codec.Decode(record, nil)
	require.NoError(t, err)
	again, err := codec.Encode(value)
	require.NoError(t, err)
	require.Equal(t, record, again)
	text, err := codec.ToJSON(record, nil)
	require.NoError(t, err)
	again, err = codec.FromJSON(text)
	require.NoError(t, err, "%.200s", text)
	require.Equal(t, record, again)
	return string(text)
}

func TestReferenceRecordsRoundTrip(t *testing.T) {
	require.Len(t, workloads.All(), 24)
	for _, w := range workloads.All() {
		record, err := os.ReadFile(testenv.Shared(t, "conformance", "records", w.Name+".bin"))
		require.NoError(t, err)
		codec := workloadCodec(t, w)
		roundTrip(t, codec, record)
		for n := 0; n < len(record); n += 1 + n/256 {
			_, err := codec.Decode(record[:n], nil)
			require.ErrorIs(t, err, wire.ErrTruncated, "%s cut to %d bytes", w.Name, n)
		}
	}
}

func TestGeneratedRecordsRoundTrip(t *testing.T) {
	for _, w := range workloads.All() {
		record, err := wire.Marshal(w.Record())
		require.NoError(t, err)
		roundTrip(t, workloadCodec(t, w), record)
	}
}

// holder is a schema whose struct H has one field, v.
func holder(typ string) string {
	return withDecorators + `struct H { v: ` + typ + `; }
		enum Color : int8 { None = 0; Red = 1; Dark = -2; }
		@flags enum Bits : uint64 { None = 0; A = 1; B = 2; Top = 1 << 63; }
		message M { late(9): bool; @deprecated old(2): string; first(1): byte; }
		message Tree { child(1): Tree; }
		union U { Zero(0): {}; Ref(3): M; }
		struct Nothing {}`
}

func unhex(t testing.TB, s string) []byte {
	t.Helper()
	b, err := hex.DecodeString(strings.ReplaceAll(s, " ", ""))
	require.NoError(t, err)
	return b
}

var jsonForms = []struct{ typ, bytes, json string }{
	{"bool[2]", "01 00", "[true,false]"},
	{"int8", "80", "-128"},
	{"uint32", "ffffffff", "4294967295"},
	{"int64", "ffffffffffff1f00", "9007199254740991"},
	{"int64", "0000000000002000", `"9007199254740992"`},
	{"int64", "0000000000000080", `"-9223372036854775808"`},
	{"uint64", "ffffffffffffffff", `"18446744073709551615"`},
	{"int128", "ffffffffffffffff ffffffffffffffff", "-1"},
	{"int128", "0000000000000000 0000000000000080", `"-170141183460469231731687303715884105728"`},
	{"uint128", "ffffffffffffffff ffffffffffffffff", `"340282366920938463463374607431768211455"`},
	{"float32[3]", "cdcccc3d 00000080 01000000", "[0.1,-0.0,1e-45]"},
	{"float32[3]", "0000c07f 0100807f 000080ff", `["NaN","NaN:0x7f800001","-Infinity"]`},
	{"float64[2]", "010000000000f0ff 000000000000f07f", `["NaN:0xfff0000000000001","Infinity"]`},
	{"float16[2]", "003c 017c", `[1.0,"NaN:0x7c01"]`},
	{"bfloat16", "8a3e", "0.26953125"},
	{"string", "05000000 3c000a22 5c 00", `"<\u0000\n\"\\"`},
	{"string", "03000000 efbfbd 00", "\"\ufffd\""},
	{"string", "02000000 fffe 00", `{"base64":"//4="}`},
	{"byte[]", "02000000 fffe", `"//4="`},
	{"byte[1][]", "01000000 41", `["QQ=="]`},
	{"uuid", "550e8400e29b41d4a716446655440000", `"550e8400-e29b-41d4-a716-446655440000"`},
	{"timestamp", "e803000000000000 01000000 8062ee01", `"1970-01-01T09:16:40.000000001+09:00"`},
	{"timestamp", "0000000000000000 00000000 ffffffff", `"1969-12-31T23:59:59.999-00:00:00.001"`},
	{"timestamp", "0000000000000000 00000000 005c2605", `"1970-01-02T00:00:00+24:00"`},
	{"timestamp", "ffffffffffffff7f 05000000 00000000", `{"seconds":"9223372036854775807","nanos":5,"offset_ms":0}`},
	{"duration", "0000000000000000 009b32e2", `"-0.5s"`},
	{"duration", "0000000000000080 ffffffff", `"-9223372036854775808.000000001s"`},
	{"Color[3]", "01 fe 07", `["Red","Dark",7]`},
	{"Bits[3]", "0000000000000000 0300000000000080 0500000000000000", `["None","A|B|Top",5]`},
	{"map[string, bool]", "02000000 010000007a00 01 010000006100 00", `{"z":true,"a":false}`},
	{"map[int8, bool]", "02000000 ff 01 ff 00", `[[-1,true],[-1,false]]`},
	{"map[string, bool]", "01000000 01000000ff00 01", `[[{"base64":"/w=="},true]]`},
	{"map[bool, byte]", "02000000 01 02 00 03", `{"true":2,"false":3}`},
	{"map[uint64, Nothing]", "01000000 ffffffffffffffff", `{"18446744073709551615":{}}`},
	{"map[uuid, bool]", "00000000", `{}`},
	{"M", "05000000 0100 0900 00", `{"first":0,"late":false}`},
	{"U[2]", "01000000 00 06000000 03 01000000 00", `[{"Zero":{}},{"Ref":{}}]`},
	{"U[2]", "03000000 07 fffe 01000000 08", `[{"7":"//4="},{"8":""}]`},
	{"Nothing[]", "02000000", "[{},{}]"},
}

func TestJSONMapping(t *testing.T) {
	for _, c := range jsonForms {
		require.Equal(t, `{"v":`+c.json+`}`, roundTrip(t, newCodec(t, holder(c.typ), "H"), unhex(t, c.bytes)))
	}
}

func TestEvery16BitFloatSurvivesJSON(t *testing.T) {
	record := binary.LittleEndian.AppendUint32(nil, 1<<16)
	for bits := range 1 << 16 {
		record = binary.LittleEndian.AppendUint16(record, uint16(bits))
	}
	roundTrip(t, newCodec(t, holder("float16[]"), "H"), record)
	roundTrip(t, newCodec(t, holder("bfloat16[]"), "H"), record)
}

func TestOtherJSONSpellings(t *testing.T) {
	for _, c := range []struct{ typ, bytes, json string }{
		{"uint64", "ffffffffffffffff", "18446744073709551615"},
		{"int16[3]", "e803 0200 0700", `[1e3, 2.0, "7"]`},
		{"byte[]", "02000000 0102", "[1, 2]"},
		{"bfloat16[2]", "803f 813f", "[1.00390625, 1.003906250001]"}, // a tie, and just above it
		{"string", "04000000 f09f9880 00", `"\ud83d\ude00"`},
		{"duration", "1815000000000000 00000000", `"1h30m"`},
		{"Color", "01", "1"},
		{"Bits", "0300000000000000", `"B | A"`},
		{"M", "03000000 0901 00", `{"late": true, "first": null, "old": "never written"}`},
	} {
		record, err := newCodec(t, holder(c.typ), "H").FromJSON([]byte("\ufeff {\r\n\"v\" : " + c.json + " }\r\n"))
		require.NoError(t, err)
		require.Equal(t, unhex(t, c.bytes), record, c.json)
	}
}

func TestBadJSONIsExplained(t *testing.T) {
	for _, c := range []struct{ typ, json, want string }{
		{"bool", "tru", "JSON line 1, column 9"},
		{"bool", "true} {", "after top-level value"},
		{"bool", "1", "expected a bool, found 1"},
		{"bool", "null", "expected a bool, found null"},
		{"bool", `true,"v":true`, `"v" is given twice`},
		{"byte[]", "[1,256]", "H.v[1]"},
		{"byte[]", `"%%"`, "base64"},
		{"byte[2]", "[1]", "expected 2 elements, found 1"},
		{"bool[]", "{}", "expected an array"},
		{"int8", "-129", "-129 does not fit int8"},
		{"int32", "1.5", "expected an integer"},
		{"uint64", "-1", "does not fit uint64"},
		{"uint64", "18446744073709551616", "does not fit uint64"},
		{"float16", "65520", "does not fit float16"},
		{"float32", "1e39", "does not fit float32"},
		{"float32", `"NaN:0x1"`, "a NaN's bits"},
		{"string", `"a\ud800"`, "half of a surrogate pair"},
		{"timestamp", `{"nanos":1000000000}`, "nanoseconds must be"},
		{"Color", `"Rde"`, `did you mean "Red"?`},
		{"Color", `"Red|Dark"`, "not a set of flags"},
		{"M", `{"frist":1}`, `did you mean "first"?`},
		{"H2", "{}", `"x" is missing`},
		{"map[int8, M]", `{"5":{"late":0}}`, `H.v["5"].late`},
		{"U", "{}", "one key"},
		{"U", `{"Zer":{}}`, `did you mean "Zero"?`},
		{"U", `{"3":""}`, "must be given by name"},
		{"Tree", strings.Repeat(`{"child":`, 4095) + "{}" + strings.Repeat("}", 4095), "nest more than 4096 deep"},
		{"Tree", strings.Repeat("[", 100_000), "values nest more than 4096 deep"},
	} {
		_, err := newCodec(t, holder(c.typ)+"struct H2 { x: bool; }", "H").FromJSON([]byte(`{"v":` + c.json + "}"))
		require.ErrorContains(t, err, c.want, "%.80s", c.json)
	}
}

func TestWireRules(t *testing.T) {
	for _, c := range []struct{ typ, bytes, json string }{
		{"bool", "07", "true"},
		{"M", "07000000 0901 0101 0102 00", `{"first":2,"late":true}`},
		{"M", "0a000000 02 010000006100 0901 00", `{"late":true}`},
		{"M[2]", "07000000 0101 05ff 0901 00 01000000 00", `[{"first":1},{}]`},
		{"U[2]", "03000000 00 ffff 01000000 00", `[{"Zero":{}},{"Zero":{}}]`},
	} {
		text, err := newCodec(t, holder(c.typ), "H").ToJSON(unhex(t, c.bytes), nil)
		require.NoError(t, err)
		require.Equal(t, `{"v":`+c.json+`}`, string(text))
	}
}

func TestBadRecordsAndLimits(t *testing.T) {
	for _, c := range []struct {
		typ, bytes, want string
		limits           wire.Decoder
	}{
		{typ: "bool", bytes: "01 01", want: "the record ends here"},
		{typ: "string", bytes: "01000000 61 61", want: "NUL"},
		{typ: "string[]", bytes: "ffffffff", want: "truncated"},
		{typ: "map[uuid, uuid]", bytes: "ffffffff", want: "truncated"},
		{typ: "M", bytes: "02000000 0101", want: "end marker"},
		{typ: "M[2]", bytes: "02000000 0200 01000000 00", want: "enclosing message"},
		{typ: "timestamp", bytes: "0000000000000000 00ca9a3b 00000000", want: "nanoseconds"},
		{typ: "duration", bytes: "0100000000000000 ffffffff", want: "sign"},
		{typ: "Nothing[]", bytes: "01001000", want: "MaxEmptyCount"},
		{typ: "Nothing[65535][65535]", want: "MaxEmptyCount"},
		{"string", "01000000 ff 00", "UTF-8", wire.Decoder{CheckUTF8: true}},
		{"Nothing[]", "03000000", "MaxCount", wire.Decoder{MaxCount: 2}},
		{"string[]", "01000000 0000000000", "MaxMemory", wire.Decoder{MaxMemory: 64}},
		{"int16", "0000", "MaxSize", wire.Decoder{MaxSize: 1}},
		{"Tree", "07000000 01 01000000 00 00", "MaxDepth", wire.Decoder{MaxDepth: 1}},
	} {
		_, err := newCodec(t, holder(c.typ), "H").Decode(unhex(t, c.bytes), &c.limits)
		require.ErrorAs(t, err, new(*wire.Error))
		require.ErrorContains(t, err, c.want, c.typ)
	}
}

func TestGoValues(t *testing.T) {
	codec := newCodec(t, holder("bool")+"struct G { at: timestamp; wait: duration; v: half[]; c: Color; u: U; m: map[string, byte]; s: string[]; }", "G")
	record, err := codec.Encode(map[string]any{
		"at": time.Unix(5, 0).UTC(), "wait": time.Minute, "v": []float64{1, 2}, "c": "Dark",
		"u": schema.Union{Name: "Ref", Value: map[string]any{"first": 3}}, "m": map[string]any{"b": 2, "a": 1}, "s": []string{"x"},
	})
	require.NoError(t, err)
	value, err := codec.Decode(record, nil)
	require.NoError(t, err)
	clear(record)
	require.Equal(t, map[string]any{
		"at": wire.Timestamp{Seconds: 5}, "wait": wire.Duration{Seconds: 60}, "v": []wire.Float16{0x3c00, 0x4000}, "c": int8(-2),
		"u": schema.Union{Discriminator: 3, Name: "Ref", Value: wire.Map[string, any]{{Key: "first", Value: byte(3)}}},
		"m": wire.Map[any, any]{{Key: "a", Value: byte(1)}, {Key: "b", Value: byte(2)}}, "s": []any{"x"},
	}, value.(wire.Map[string, any]).ToMap())
}

func TestDecodeRefusesAPlaceThatItCannotUse(t *testing.T) {
	codec := newCodec(t, "struct A { v: byte[]; }", "A")
	for _, d := range []*wire.Decoder{{Arena: arena.New()}, {Align: 64}} {
		_, err := codec.Decode(make([]byte, 4), d)
		require.ErrorIs(t, err, errors.ErrUnsupported)
		text, err := codec.ToJSON(make([]byte, 4), d)
		require.NoError(t, err)
		require.JSONEq(t, `{"v": ""}`, string(text))
	}
}

func TestNewCodecFindsTypesAndDistrustsDescriptors(t *testing.T) {
	const text = "package p struct A { b: B; struct X {} } struct B { x: bool[2]; struct X {} } enum E { Z = 0; }"
	schemas := compile(t, text).Schemas
	for _, name := range []string{"p.A.X", "A.X", "type.bebop.sh/p.A.X"} {
		codec, err := schema.NewCodec(schemas, name)
		require.NoError(t, err)
		require.Equal(t, "p.A.X", codec.Name())
	}
	for name, want := range map[string]string{"X": "ambiguous", "p.E": "is an enum", "a": `did you mean "A"?`} {
		_, err := schema.NewCodec(schemas, name)
		require.ErrorContains(t, err, want)
	}
	defined := func(fqn string) *descriptor.TypeDescriptor {
		return &descriptor.TypeDescriptor{Kind: wire.Some(descriptor.TypeKindDefined), DefinedFQN: wire.Some(fqn)}
	}
	for want, typ := range map[string]*descriptor.TypeDescriptor{
		"has no type": nil, "unknown type kind": {}, "holds itself": defined("p.A"), "not described": defined("p.Gone"),
	} {
		set := compile(t, text)
		definition(t, set, "p.B").StructDef.Fields[0].Type = typ
		_, err := schema.NewCodec(set.Schemas, "A")
		require.ErrorContains(t, err, want)
	}
}
