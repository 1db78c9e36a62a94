package wire_test

import (
	"encoding/hex"
	"math"
	"reflect"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/tensorbop/tensorbop/wire"
	"github.com/tensorbop/tensorbop/wire/builtin"
	"github.com/tensorbop/tensorbop/wire/internal/sample"
)

func unhex(t testing.TB, s string) []byte {
	b, err := hex.DecodeString(strings.Join(strings.Fields(s), ""))
	require.NoError(t, err)
	return b
}

func marshal(t testing.TB, r wire.Record) []byte {
	t.Helper()
	b, err := wire.Marshal(r)
	require.NoError(t, err)
	require.Len(t, b, r.SizeBebop())
	return b
}

func zeroOf(r wire.Record) wire.Record {
	return reflect.New(reflect.TypeOf(r).Elem()).Interface().(wire.Record)
}

func scalars() sample.Scalars {
	return sample.Scalars{
		Flag: true, U8: 0xfe, I8: -2, I16: -3, U16: 0x0102, I32: -4, U32: 0x01020304, I64: -5, U64: 0x0102030405060708,
		I128: wire.NewInt128(-6), U128: wire.Uint128{Lo: 1, Hi: 2}, F16: wire.NewFloat16(1), Bf16: wire.NewBFloat16(1),
		F32: 1, F64: 1, Text: "a\x00b", ID: sample.ExampleID, Level: sample.LevelHigh,
		When: wire.Timestamp{Seconds: 1000, Nanos: 999_999_999, OffsetMillis: -1000}, Span: wire.Duration{Seconds: -60, Nanos: -1},
	}
}

func arrays() sample.Arrays {
	return sample.Arrays{
		Bools: []bool{true, false}, Bytes: []byte{7}, Longs: []int64{-2}, Wide: []wire.Uint128{{Lo: 1, Hi: 2}},
		IDs: []wire.UUID{sample.ExampleID}, Levels: []sample.Level{sample.LevelHigh}, Coords: []sample.Coord{{X: 1, Y: 2}},
		Spans: []wire.Duration{{Seconds: 1, Nanos: 2}}, Texts: []string{"", "a"}, Grid: [3][2]int16{{1, 2}, {3, 4}, {5, 6}},
		Ragged: [][]int32{{}, {1}}, Nothings: [][]sample.Nothing{{{}, {}}},
		Index: wire.MapOf(map[string][]int32{"k": {9}}), Small: wire.MapOf(map[byte]int32{2: 200, 1: 100}),
	}
}

func everything() *sample.Everything {
	blob := sample.Shape{Branch: &sample.ShapeBlob{Data: []float32{1, 2, 3}}}
	return &sample.Everything{
		Scalars: scalars(), Arrays: arrays(),
		Sandwich: sample.Sandwich{Before: 1, After: 2, Place: sample.Location{Name: wire.Some("HQ")}, Shape: sample.Shape{
			Branch: &sample.ShapeInner{Shapes: []sample.Shape{
				blob, {Branch: &sample.ShapeVoid{}}, {Branch: &sample.ShapeUnknown{Discriminator: 9, Data: []byte{1, 2}}},
				{Branch: &sample.ShapePlace{Location: sample.Location{Pos: &sample.Coord{X: 3}}}},
			}},
		}},
		Node: sample.Node{
			Next: &sample.Node{Weights: []float64{math.Pi, 2}}, Children: []sample.Node{{}, {Children: []sample.Node{}}},
			Pair: &[2]sample.Node{1: {Labels: wire.Some([2]string{"x", "y"})}}, Shape: &blob,
			Extra: &builtin.Any{TypeURL: "a/b", Value: []byte{1}},
		},
		Table: *table(20, 3),
		User:  sample.UserV3{FullName: wire.Some("Ada"), Tags: []string{"t"}},
	}
}

func table(rows, cols int) *sample.Table {
	t := &sample.Table{Name: "odd", Rows: make([]sample.Row, rows), Total: 7}
	for i := range t.Rows {
		t.Rows[i] = sample.Row{ID: uint32(i), Vector: make([]float32, cols), Weight: byte(i)}
		for j := range cols {
			t.Rows[i].Vector[j] = float32(i*cols + j)
		}
	}
	return t
}

func TestWireBytes(t *testing.T) {
	const id = "550e8400e29b41d4a716446655440000"
	for name, c := range map[string]struct {
		record wire.Record
		bytes  string
	}{
		"empty struct":  {&sample.Nothing{}, ""},
		"empty message": {&sample.Location{}, "01000000 00"},
		"zero is not absent": {
			&sample.Node{Weights: []float64{}, Next: &sample.Node{}}, "0c000000 01 0100000000 05 00000000 00"},
		"message": {
			&sample.Location{Name: wire.Some("HQ"), Pos: &sample.Coord{X: 1, Y: 2}, Alt: wire.Some[float32](100)},
			"17000000 01 02000000 485100 02 0000803f 00000040 03 0000c842 00"},
		"tags ascend": {
			&sample.UserV2{Tags: []string{}, Age: wire.Some[int32](1)}, "0b000000 02 01000000 04 00000000 00"},
		"union": {&sample.Shape{Branch: &sample.ShapeCircle{Radius: 5}}, "05000000 01 0000a040"},
		"scalars": {new(scalars()), `01 fe fe fdff 0201 fcffffff 04030201 fbffffffffffffff 0807060504030201
			faffffffffffffff ffffffffffffffff 0100000000000000 0200000000000000 003c 803f 0000803f 000000000000f03f
			03000000 61006200 ` + id + ` e803000000000000 ffc99a3b 18fcffff c4ffffffffffffff ffffffff 2c01`},
		"arrays": {new(arrays()), `02000000 0100  01000000 07  01000000 feffffffffffffff
			01000000 0100000000000000 0200000000000000  01000000 ` + id + `  01000000 2c01  01000000 0000803f 00000040
			01000000 0100000000000000 02000000  02000000 00000000 00 01000000 6100  0100 0200 0300 0400 0500 0600
			02000000 00000000 01000000 01000000  01000000 02000000  01000000 01000000 6b00 01000000 09000000
			02000000 01 64000000 02 c8000000`},
	} {
		t.Run(name, func(t *testing.T) {
			want, got := unhex(t, c.bytes), zeroOf(c.record)
			assert.Equal(t, want, marshal(t, c.record))
			require.NoError(t, wire.Unmarshal(want, got))
			assert.Equal(t, c.record, got)
		})
	}
}

// Readers accept more than writers produce.
func TestLenientReading(t *testing.T) {
	hq := sample.Location{Name: wire.Some("HQ"), Alt: wire.Some[float32](1)}
	for name, c := range map[string]struct {
		bytes string
		want  wire.Record
	}{
		"tags in any order":          {"0e000000 03 0000803f 01 02000000 485100 00", &hq},
		"the last of a repeated tag": {"13000000 03 00000000 01 02000000 485100 03 0000803f 00", &hq},
		"an unknown tag ends it":     {"0d000000 03 0000803f 09 ff 03 00000040 00", &sample.Location{Alt: hq.Alt}},
		"slack is passed over": {"0100 03000000 00 ff00 07000000 01 0000a040 ffff 0200",
			&sample.Sandwich{Before: 1, Shape: sample.Shape{Branch: &sample.ShapeCircle{Radius: 5}}, After: 2}},
		"an unknown enum value": {"04000000 03 0700 00", &sample.UserV1{Level: wire.Some[sample.Level](7)}},
	} {
		t.Run(name, func(t *testing.T) {
			got := zeroOf(c.want)
			require.NoError(t, wire.Unmarshal(unhex(t, c.bytes), got))
			assert.Equal(t, c.want, got)
		})
	}
}

func TestAnyNonZeroByteIsTrue(t *testing.T) {
	data := marshal(t, new(scalars()))
	data[0] = 2
	var s sample.Scalars
	require.NoError(t, wire.Unmarshal(data, &s))
	assert.Equal(t, marshal(t, new(scalars())), marshal(t, &s))

	data = marshal(t, new(arrays()))
	var a sample.Arrays
	require.NoError(t, wire.Unmarshal(data, &a))
	assert.True(t, within(data, a.Bools), "0 and 1 are viewed in place")
	data[4] = 0x80
	require.NoError(t, wire.Unmarshal(data, &a))
	assert.Equal(t, marshal(t, new(arrays())), marshal(t, &a))
	assert.EqualValues(t, 0x80, data[4], "the input is left alone")
}

func TestDecodingReplacesTheRecord(t *testing.T) {
	r := &everything().Node
	require.NoError(t, wire.Unmarshal(marshal(t, &sample.Node{}), r))
	assert.Equal(t, &sample.Node{}, r)
}

func TestEvolution(t *testing.T) {
	convert := func(from, to wire.Record) wire.Record {
		require.NoError(t, wire.Unmarshal(marshal(t, from), to))
		return to
	}
	v1 := sample.UserV1{Name: wire.Some("Ada"), Age: wire.Some[int32](36), Level: wire.Some(sample.Level(301))}
	v2 := sample.UserV2{FullName: v1.Name, Age: v1.Age, Level: wire.Some(sample.LevelV2Higher)}
	assert.Equal(t, &v2, convert(&v1, &sample.UserV2{}), "a renamed field, an added enum value")
	v2.Tags = []string{"new"}
	assert.Equal(t, &v1, convert(&v2, &sample.UserV1{}), "an added field")

	v3 := sample.UserV3{FullName: v2.FullName, Level: v2.Level, Tags: v2.Tags}
	assert.Equal(t, &v3, convert(&v2, &sample.UserV3{}), "a deprecated field is stepped over")
	withAge := v3
	withAge.Age = v2.Age //nolint:staticcheck // the deprecated field is the point
	assert.Equal(t, marshal(t, &v3), marshal(t, &withAge), "and never written")

	left := sample.LogV2{End: 9, Events: []sample.EventV2{{Branch: &sample.EventV2Left{Reason: "why"}}}}
	old := convert(&left, &sample.LogV1{}).(*sample.LogV1)
	assert.Equal(t, &sample.EventV1Unknown{Discriminator: 2, Data: []byte("\x03\x00\x00\x00why\x00")}, old.Events[0].Branch)
	assert.Equal(t, &left, convert(old, &sample.LogV2{}), "an added branch survives an old reader")

	joined := sample.LogV2{End: 9, Events: []sample.EventV2{{Branch: &sample.EventV2Joined{UserV2: v2}}}}
	assert.Equal(t, &sample.LogV1{End: 9, Events: []sample.EventV1{{Branch: &sample.EventV1Joined{UserV1: v1}}}},
		convert(&joined, &sample.LogV1{}), "fields after a message with an unknown tag")
}
