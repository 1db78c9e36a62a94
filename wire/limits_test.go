package wire_test

import (
	"bytes"
	"encoding/binary"
	"math/bits"
	"slices"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/tensorbop/tensorbop/arena"
	"github.com/tensorbop/tensorbop/internal/cast"
	"github.com/tensorbop/tensorbop/internal/testing/limittest"
	"github.com/tensorbop/tensorbop/wire"
	"github.com/tensorbop/tensorbop/wire/internal/sample"
)

func chain(depth int) wire.Record {
	n := &sample.Node{}
	for range depth - 1 {
		n = &sample.Node{Next: n}
	}
	return n
}

func nothings(n int) wire.Record {
	return &sample.Arrays{Nothings: [][]sample.Nothing{make([]sample.Nothing, n/2), make([]sample.Nothing, n-n/2)}}
}

func texts(n int) wire.Record { return &sample.Arrays{Texts: make([]string, n)} }

func bulk(n int) wire.Record { return &sample.Bulk{Items: make([]sample.Bulky, n)} }

func halves(n int) wire.Record { return &sample.Halves{Half: make([]wire.Float16, n)} }

func count(n int) []byte { return binary.LittleEndian.AppendUint32(nil, uint32(n)) }

func assertOver(t *testing.T, err error, limit string) {
	t.Helper()
	assert.ErrorIs(t, err, wire.ErrLimit, limit)
	assert.ErrorContains(t, err, limit)
}

// assertLimit decodes the record of the given size, and the next larger.
func assertLimit(t *testing.T, limit string, d *wire.Decoder, record func(n int) wire.Record, most int) {
	t.Helper()
	fits, over := record(most), record(most+1)
	assert.NoError(t, d.Decode(marshal(t, fits), fits), limit)
	assertOver(t, d.Decode(marshal(t, over), over), limit)
}

func TestLimitsCanBeChanged(t *testing.T) {
	assertLimit(t, "MaxDepth", &wire.Decoder{MaxDepth: 3}, chain, 3)
	assertLimit(t, "MaxEmptyCount", &wire.Decoder{MaxEmptyCount: 5}, nothings, 5)
	assertLimit(t, "MaxCount", &wire.Decoder{MaxCount: 5}, texts, 5)
	assertLimit(t, "MaxMemory", &wire.Decoder{MaxMemory: 25_000}, bulk, 3)
	assertLimit(t, "MaxMemory", &wire.Decoder{MaxMemory: 25_000, Arena: arena.New()}, bulk, 3)
	assertLimit(t, "arena.WithMaxSize", &wire.Decoder{Arena: arena.New(arena.WithMaxSize(25_000))}, bulk, 3)
}

func TestTheInputHasNoLimitUnlessOneIsSet(t *testing.T) {
	limittest.Run(t, 1200<<20, func(t *testing.T) {
		data := make([]byte, 1<<30) // untouched but for its start
		copy(data, append(count(len(data)-4), 99))
		assert.NoError(t, wire.Unmarshal(data, &sample.Blank{}))
		assertLimit(t, "MaxSize", &wire.Decoder{MaxSize: 19}, halves, 5)
	}, "Bytes of one record to decode")
}

func TestDefaultDepthAndEmptyCount(t *testing.T) {
	limittest.Run(t, 64<<20, func(t *testing.T) {
		assertLimit(t, "MaxDepth", nil, chain, 1000)
		assertLimit(t, "MaxEmptyCount", nil, nothings, 1<<20)
	}, "Nesting of messages and unions", "Empty structs in the arrays of one record")
}

func TestDefaultCount(t *testing.T) {
	limittest.Run(t, 256<<20, func(t *testing.T) {
		const most = 1 << 26
		data := make([]byte, 4+most+1)
		var r sample.Switches
		copy(data, count(most))
		require.NoError(t, wire.Unmarshal(data[:4+most], &r))
		require.Equal(t, most, len(r.All)) //nolint:testifylint // Len would print them all
		copy(data, count(most+1))
		assertOver(t, wire.Unmarshal(data, &r), "MaxCount")
	}, "Elements of one array or map that is not a view")
}

func TestDefaultMemory(t *testing.T) {
	limittest.Run(t, 128<<20, func(t *testing.T) {
		const n = 4096
		enough := (n*cast.SizeOf[sample.Bulky]() - 16<<20) / 32
		padded := func(size int) []byte { // the last message holds an unknown field
			data := append(count(n), bytes.Repeat([]byte{1, 0, 0, 0, 0}, n-1)...)
			rest := size - len(data) - 4
			return slices.Concat(data, count(rest), []byte{99}, make([]byte, rest-1))
		}
		assert.NoError(t, wire.Unmarshal(padded(enough), &sample.Bulk{}))
		assertOver(t, wire.Unmarshal(padded(enough-1), &sample.Bulk{}), "MaxMemory")
	}, "Memory allocated to decode one record")
}

// megabytes returns a record that takes n MiB and a little on the wire, and one in memory.
func megabytes(n int) *sample.Arrays {
	return &sample.Arrays{Ragged: slices.Repeat([][]int32{make([]int32, 1<<18-1)}, n)}
}

func TestMaxRecordSize(t *testing.T) {
	limittest.Run(t, 64<<20, func(t *testing.T) {
		if bits.UintSize < 64 || !cast.LittleEndian {
			t.Skip("needs 64-bit sizes and arrays left in place")
		}
		r := megabytes(4095)
		r.Bytes = make([]byte, wire.MaxRecordSize-uint(r.SizeBebop()))
		var e wire.Encoder
		_, err := e.Append(nil, r)
		require.NoError(t, err)

		r.Bytes = append(r.Bytes, 0)
		_, err = e.Append(nil, r)
		assertOver(t, err, "the record takes 4294967296 bytes")
		_, err = wire.Marshal(r)
		assertOver(t, err, "the record takes 4294967296 bytes")
	}, "Bytes of one encoded record")
}

func TestMarshalRefusesWhatNoSliceCanHold(t *testing.T) {
	if bits.UintSize == 64 {
		t.Skip("needs a 32-bit int")
	}
	_, err := wire.Marshal(megabytes(2048))
	assertOver(t, err, "32-bit")
}
