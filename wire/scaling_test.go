package wire_test

import (
	"bytes"
	"slices"
	"strconv"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/tensorbop/tensorbop/internal/testing/limittest"
	"github.com/tensorbop/tensorbop/wire"
	"github.com/tensorbop/tensorbop/wire/internal/sample"
)

// roundTrips decodes a record with every check and copy, and encodes it.
func roundTrips(record func(n int) wire.Record) func(testing.TB, int) func() {
	return func(tb testing.TB, n int) func() {
		r := record(n)
		data, d := marshal(tb, r), wire.Decoder{Align: 16, CopyStrings: true, CheckUTF8: true}
		return func() {
			require.NoError(tb, d.Decode(data, r))
			require.True(tb, bytes.Equal(data, marshal(tb, r)))
		}
	}
}

func keyed(n int) (m wire.Map[string, []int32]) {
	for i := range n {
		m = append(m, wire.Entry[string, []int32]{Key: strconv.Itoa(i / 2), Value: []int32{1}})
	}
	return m
}

var scaling = []limittest.Case{
	{Name: "strings", N: 10_000, Prepare: roundTrips(texts)},
	{Name: "depth", N: 100, Prepare: roundTrips(chain)},
	{Name: "map entries", N: 5000, Prepare: roundTrips(func(n int) wire.Record { return &sample.Arrays{Index: keyed(n)} })},
	{Name: "a batch whose last row is longer", N: 5000, Prepare: roundTrips(func(n int) wire.Record {
		t := table(n, 2)
		t.Rows[n-1].Vector = make([]float32, 3)
		return t
	})},
	{Name: "tags that fall and repeat", N: 10_000, Prepare: func(tb testing.TB, n int) func() {
		fields := bytes.Repeat(unhex(tb, "05 00000000 02 00000000 01 0100000000"), n)
		data := slices.Concat(count(len(fields)+1), fields, []byte{0})
		return func() { require.NoError(tb, wire.Unmarshal(data, &sample.Node{})) }
	}},
	{Name: "keys of a map, each twice", N: 2000, Prepare: func(tb testing.TB, n int) func() {
		m := keyed(n)
		return func() {
			keys := 0
			for range m.All() {
				keys++
			}
			require.Equal(tb, n/2, keys)
		}
	}},
}

func TestScaling(t *testing.T) { limittest.Linear(t, scaling) }

func BenchmarkScaling(b *testing.B) { limittest.Scaling(b, scaling) }
