// Package gentest exercises generated records through reflection. The
// generator's tests compile it together with freshly generated packages.
package gentest

import (
	"bytes"
	"errors"
	"math/rand/v2"
	"reflect"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/tensorbop/tensorbop/arena"
	"github.com/tensorbop/tensorbop/schema"
	"github.com/tensorbop/tensorbop/wire"
	"github.com/tensorbop/tensorbop/wire/descriptor"
)

const (
	valuesPerType     = 8
	mutationsPerValue = 12
)

type record = descriptor.DescribedRecord

// Suite holds generated types.
type Suite struct {
	records    map[string][]record       // by package
	types      []reflect.Type            // pointers to all structs, among them the branches of unions
	deprecated map[reflect.Type][]string // folded names of fields, for each message
	branches   map[reflect.Type][]reflect.Type
	codecs     map[reflect.Type]*schema.Codec
}

// New takes a pointer to each struct type of each package.
func New(t *testing.T, packages map[string][]any) *Suite {
	s := &Suite{
		records: map[string][]record{}, deprecated: map[reflect.Type][]string{},
		branches: map[reflect.Type][]reflect.Type{}, codecs: map[reflect.Type]*schema.Codec{},
	}
	for name, values := range packages {
		for _, v := range values {
			typ := reflect.TypeOf(v)
			s.types = append(s.types, typ)
			if r, ok := v.(record); ok && !isWrapper(typ.Elem()) {
				s.records[name] = append(s.records[name], r)
				s.describe(t, r)
			}
		}
	}
	slices.SortFunc(s.types, func(a, b reflect.Type) int { return strings.Compare(a.String(), b.String()) })
	return s
}

func (s *Suite) describe(t *testing.T, r record) {
	def, set, err := descriptor.Of(r)
	require.NoError(t, err)
	typ := reflect.TypeOf(r).Elem()
	s.codecs[typ], err = schema.NewCodec(set.Schemas, r.BebopName())
	require.NoError(t, err)
	if def.MessageDef == nil {
		return
	}
	s.deprecated[typ] = nil
	for _, f := range def.MessageDef.Fields {
		for _, use := range f.Decorators {
			if use.FQN.Value == "bebop.deprecated" {
				s.deprecated[typ] = append(s.deprecated[typ], fold(f.Name.Value))
			}
		}
	}
}

func zero(r record) record { return reflect.New(reflect.TypeOf(r).Elem()).Interface().(record) }

// each calls f with random values of each record of a package, and their encodings.
func (s *Suite) each(t *testing.T, pkg string, f func(t *testing.T, random *rand.Rand, r record, data []byte)) {
	for i, typ := range s.records[pkg] {
		t.Run(pkg+"/"+typ.BebopName(), func(t *testing.T) {
			random := rand.New(rand.NewPCG(uint64(i), 1))
			for range valuesPerType {
				r := zero(typ)
				(&filler{s, random, 150}).fill(reflect.ValueOf(r).Elem())
				data, err := wire.Marshal(r)
				require.NoError(t, err)
				f(t, random, r, data)
			}
		})
	}
}

// Check tests the records of every package alone, and against the codec that
// their descriptors drive.
func (s *Suite) Check(t *testing.T) {
	// One arena serves all, so that its slabs are full of stale values.
	a := arena.New()
	for pkg := range s.records {
		s.each(t, pkg, func(t *testing.T, random *rand.Rand, r record, data []byte) {
			roundTrip(t, a, r, data)
			codec := s.codecs[reflect.TypeOf(r).Elem()]
			value, err := codec.Decode(data, nil)
			require.NoError(t, err)
			require.NoError(t, agree(reflect.ValueOf(r), value))
			again, err := codec.Encode(value)
			require.NoError(t, err)
			require.Equal(t, string(data), string(again))
			for i := 0; i < mutationsPerValue && len(data) > 0; i++ {
				require.Error(t, wire.Unmarshal(data[:random.IntN(len(data))], zero(r)), "a strict prefix")
				agreeOnDamage(t, a, codec, zero(r), damage(random, data))
			}
		})
	}
}

func roundTrip(t *testing.T, a *arena.Arena, r record, data []byte) {
	require.Len(t, data, r.SizeBebop())
	e := wire.Encoder{MinBorrow: 2}
	b, err := e.Append(nil, r)
	require.NoError(t, err)
	require.Equal(t, string(data), string(bytes.Join(e.Buffers(nil, b), nil)), "gathered")

	for _, d := range []*wire.Decoder{nil, {Arena: a}, {Arena: a, Align: 32, CopyStrings: true, CheckUTF8: true}} {
		got, input := zero(r), bytes.Clone(data)
		require.NoError(t, d.Decode(input, got))
		require.Equal(t, r, got)
		clone := reflect.ValueOf(got).MethodByName("Clone").Call(nil)[0].Interface()
		clear(input)
		a.Reset()
		require.Equal(t, r, clone, "a clone")
	}
}

func damage(random *rand.Rand, data []byte) []byte {
	data = bytes.Clone(data)
	at := random.IntN(len(data))
	data[at] = [...]byte{0, 1, data[at] + 1, data[at] - 1, byte(random.Uint32())}[random.IntN(5)]
	return data
}

// agreeOnDamage checks that both decoders refuse data, or read the same from it.
func agreeOnDamage(t *testing.T, a *arena.Arena, codec *schema.Codec, r record, data []byte) {
	defer a.Reset()
	d := &wire.Decoder{MaxEmptyCount: 1000}
	value, dynamicErr := codec.Decode(data, d)
	d.Arena = a
	err := d.Decode(data, r)
	if err != nil || dynamicErr != nil {
		require.True(t, err != nil && dynamicErr != nil, "%x: only one fails: %v", data, errors.Join(err, dynamicErr))
		return
	}
	require.NoError(t, agree(reflect.ValueOf(r), value), "%x", data)
}

// Reads checks that what one version of a package writes, another reads with
// nothing lost that both know.
func (s *Suite) Reads(t *testing.T, reader, writer string) {
	require.NotEmpty(t, s.records[writer])
	s.each(t, writer, func(t *testing.T, _ *rand.Rand, r record, data []byte) {
		i := slices.IndexFunc(s.records[reader], func(x record) bool { return x.BebopName() == r.BebopName() })
		if i < 0 {
			return // only the writer has this type
		}
		got := zero(s.records[reader][i])
		require.NoError(t, wire.Unmarshal(data, got))
		require.NoError(t, s.received(reflect.ValueOf(got), reflect.ValueOf(r)))
		value, err := s.codecs[reflect.TypeOf(got).Elem()].Decode(data, nil)
		require.NoError(t, err)
		require.NoError(t, agree(reflect.ValueOf(got), value))
	})
}
