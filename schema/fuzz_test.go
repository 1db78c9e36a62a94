package schema_test

import (
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/tensorbop/tensorbop/internal/testing/workloads"
	"github.com/tensorbop/tensorbop/schema"
	"github.com/tensorbop/tensorbop/schema/internal/model"
	"github.com/tensorbop/tensorbop/wire"
	"github.com/tensorbop/tensorbop/wire/descriptor"
)

func FuzzSchema(f *testing.F) {
	for _, seed := range []string{
		untidy, released, documented, holder("map[uuid, U[2]]"), paperRange + paperIndexed + "struct A { @range(1, 2) @indexed x: int32; }",
		`const timestamp T = "2024-01-15T10:30:00+12:00:01.133"; const duration D = "1h0.5s"; const string S = '\u{41}$(HOST)';`,
		"struct R {} service A { M(R): R; } service B with A {} readonly message Old { [x] 1 -> int32 y; }",
	} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, text string) {
		if formatted, err := schema.Format("a.bop", []byte(text)); err == nil {
			checkFormat(t, text, formatted)
		}
		set, err := try(text)
		if err != nil {
			require.ErrorAs(t, err, new(schema.Diagnostics))
			require.Contains(t, err.Error(), "a.bop:")
			return
		}
		require.Empty(t, schema.Breaking(set, set))
		for d := range model.Definitions(set.Schemas) {
			if d.StructDef != nil || d.MessageDef != nil || d.UnionDef != nil {
				_, err := schema.NewCodec(set.Schemas, d.FQN.Value)
				require.NoError(t, err)
			}
		}
	})
}

func FuzzLua(f *testing.F) {
	f.Add(`local t = { [2] = 1 } for w in ("a b"):gmatch("%f[%w](%w+)()") do t[#t + 1] = w .. 1 end table.sort(t) return { n = #t }`)
	f.Add(`function f(...) return ("%5s"):format(...):gsub("[^%s-]?%b()", "%1") end warn(f("x"), { off = 1, len = 2 })`)
	f.Fuzz(func(t *testing.T, lua string) {
		if _, err := try(exporting(lua)); err != nil {
			require.ErrorAs(t, err, new(schema.Diagnostics))
		}
	})
}

// formCodecs returns a codec for each of jsonForms.
func formCodecs(f *testing.F) (codecs []*schema.Codec) {
	for _, c := range jsonForms {
		codecs = append(codecs, newCodec(f, holder(c.typ), "H"))
	}
	return codecs
}

func FuzzRecord(f *testing.F) {
	codecs := formCodecs(f)
	for i, c := range jsonForms {
		f.Add(uint8(i), unhex(f, c.bytes))
	}
	f.Fuzz(func(t *testing.T, which uint8, record []byte) {
		codec := codecs[int(which)%len(codecs)]
		value, err := codec.Decode(record, &wire.Decoder{MaxEmptyCount: 100})
		if err != nil {
			require.ErrorAs(t, err, new(*wire.Error))
			return
		}
		canonical, err := codec.Encode(value)
		require.NoError(t, err)
		require.LessOrEqual(t, len(canonical), len(record))
		roundTrip(t, codec, canonical)
	})
}

// FuzzRecordAgainstGenerated requires the two decoders to accept the same bytes and make the same of them.
func FuzzRecordAgainstGenerated(f *testing.F) {
	var codecs []*schema.Codec
	var zeros []wire.Record
	for _, w := range workloads.All() {
		if w.Size < 7000 {
			record, err := wire.Marshal(w.Record())
			require.NoError(f, err)
			f.Add(uint8(len(codecs)), record)
			codecs, zeros = append(codecs, workloadCodec(f, w)), append(zeros, w.Zero())
		}
	}
	f.Fuzz(func(t *testing.T, which uint8, record []byte) {
		codec, generated := codecs[int(which)%len(codecs)], zeros[int(which)%len(codecs)]
		value, err := codec.Decode(record, nil)
		require.Equal(t, wire.Unmarshal(record, generated) == nil, err == nil, err)
		if err == nil {
			want, err := wire.Marshal(generated)
			require.NoError(t, err)
			got, err := codec.Encode(value)
			require.NoError(t, err)
			require.Equal(t, want, got)
		}
	})
}

func FuzzJSON(f *testing.F) {
	codecs := formCodecs(f)
	for i, c := range jsonForms {
		f.Add(uint8(i), `{"v":`+c.json+`}`)
	}
	f.Fuzz(func(t *testing.T, which uint8, text string) {
		codec := codecs[int(which)%len(codecs)]
		if record, err := codec.FromJSON([]byte(text)); err == nil {
			roundTrip(t, codec, record)
		}
	})
}

func FuzzDescriptors(f *testing.F) {
	seed, err := wire.Marshal(&compile(f, holder("map[byte, U[1]][]")).Schemas[1])
	require.NoError(f, err)
	f.Add(seed, unhex(f, "01000000 01000000 07 06000000 03 01000000 00"))
	f.Fuzz(func(t *testing.T, described, record []byte) {
		schemas := make([]descriptor.SchemaDescriptor, 1)
		if wire.Unmarshal(described, &schemas[0]) != nil {
			return
		}
		codec, err := schema.NewCodec(schemas, "H")
		if err != nil {
			return
		}
		if text, err := codec.ToJSON(record, &wire.Decoder{MaxMemory: 1 << 16}); err == nil {
			_, err = codec.FromJSON(text)
			require.NoError(t, err, "%s", text)
		}
	})
}
