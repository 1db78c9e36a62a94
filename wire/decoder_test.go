package wire_test

import (
	"bytes"
	"encoding/binary"
	"runtime"
	"slices"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/tensorbop/tensorbop/arena"
	"github.com/tensorbop/tensorbop/wire"
	"github.com/tensorbop/tensorbop/wire/internal/sample"
)

func TestErrorsSayWhatAndWhere(t *testing.T) {
	patched := func(r wire.Record, at int, bytes string) []byte {
		data := marshal(t, r)
		copy(data[at:], unhex(t, bytes))
		return data
	}
	for _, c := range []struct {
		record wire.Record
		data   []byte
		kind   error
		text   string
	}{
		{&sample.Coord{}, make([]byte, 7), wire.ErrTruncated,
			"wire: Coord.x..y at byte 0: truncated: needs 8 bytes, and the input has 7 left"},
		{&sample.Coord{}, make([]byte, 9), wire.ErrInvalid,
			"wire: Coord at byte 8: invalid: the record ends here, but the input has 9 bytes"},
		{&sample.Halves{}, unhex(t, "00 00000000 ffffffff"), wire.ErrTruncated,
			"wire: Halves.half at byte 9: truncated: needs 8589934590 bytes, and the input has 0 left"},
		{&sample.Bulk{}, unhex(t, "ffffff7f"), wire.ErrTruncated, "Bulk.items at byte 4"},
		{&sample.Location{}, unhex(t, "09000000 01 02000000 4851 21 00"), wire.ErrInvalid,
			"wire: Location.name at byte 11: invalid: a string does not end in a NUL"},
		{&sample.Location{}, unhex(t, "05000000 03 0000803f"), wire.ErrInvalid, "at byte 9: invalid: a message has no end marker"},
		{&sample.Location{}, unhex(t, "02000000 09 01"), wire.ErrInvalid, "no end marker"},
		{&sample.Location{}, unhex(t, "01000000 09"), wire.ErrInvalid, "no end marker"},
		{&sample.Location{}, unhex(t, "00000000 00"), wire.ErrInvalid, "a length of 0"},
		{&sample.Shape{}, unhex(t, "00000000"), wire.ErrInvalid, "a length of 0"},
		{&sample.Sandwich{}, unhex(t, "0000 0100000000 03000000 01 0000 0000 0000"), wire.ErrTruncated,
			"Shape.Circle at byte 12: truncated: needs 4 bytes, and the enclosing message or union has 2 left"},
		{&sample.Scalars{}, patched(new(scalars()), 111, "00ca9a3b"), wire.ErrInvalid, "Scalars.when at byte 103: invalid: a timestamp"},
		{&sample.Scalars{}, patched(new(scalars()), 115, "015c2605"), wire.ErrInvalid, "offset within a day"},
		{&sample.Scalars{}, patched(new(scalars()), 127, "01000000"), wire.ErrInvalid, "Scalars.span at byte 119: invalid: a duration"},
	} {
		err := wire.Unmarshal(c.data, c.record)
		assert.ErrorIs(t, err, c.kind, c.text)
		assert.ErrorContains(t, err, c.text)
		assert.ErrorAs(t, err, new(*wire.Error))
	}
}

func TestEveryStrictPrefixIsAnError(t *testing.T) {
	data := marshal(t, everything())
	for n := range data {
		require.ErrorIs(t, wire.Unmarshal(data[:n:n], &sample.Everything{}), wire.ErrTruncated, "%d bytes", n)
	}
}

func TestPaddingCountsAsMemory(t *testing.T) {
	r := &sample.Arrays{Ragged: slices.Repeat([][]int32{{1}}, 100)}
	d := wire.Decoder{Align: 4096, MaxMemory: 100_000}
	assert.ErrorContains(t, d.Decode(marshal(t, r), r), "MaxMemory")
}

func allocatedBy(f func()) uint64 {
	var before, after runtime.MemStats
	runtime.ReadMemStats(&before)
	f()
	runtime.ReadMemStats(&after)
	return after.TotalAlloc - before.TotalAlloc
}

func TestHostileInputCannotAmplifyMemory(t *testing.T) {
	const n = 100_000
	// Each empty message would take 8 KiB.
	sparse := append(binary.LittleEndian.AppendUint32(nil, n), bytes.Repeat([]byte{1, 0, 0, 0, 0}, n)...)
	// Each level claims all the remaining bytes for its own children.
	nested := make([]byte, 5*n)
	for at := 0; at < 900*9; at += 9 {
		binary.LittleEndian.PutUint32(nested[at:], uint32(len(nested)-at-4))
		nested[at+4] = 2
		binary.LittleEndian.PutUint32(nested[at+5:], uint32(len(nested)-at-9)/5)
	}
	for r, data := range map[wire.Record][]byte{&sample.Bulk{}: sparse, &sample.Node{}: nested} {
		var err error
		assert.Less(t, allocatedBy(func() { err = wire.Unmarshal(data, r) }), uint64(17<<20+32*len(data)))
		assert.ErrorContains(t, err, "raise wire.Decoder.MaxMemory")
	}
}

func TestDroppedRecordsCountAsMemory(t *testing.T) {
	nested := func(depth int) []byte {
		data := unhex(t, "15000000 03 0000803f 0000803f 0000803f 0000803f 04 0507 00")
		for range depth {
			data = slices.Concat(binary.LittleEndian.AppendUint32(nil, uint32(len(data)+4)), []byte{1}, data, []byte{5, 9, 0})
		}
		return data
	}
	var r sample.Retired
	require.NoError(t, wire.Unmarshal(nested(0), &r))
	assert.Equal(t, sample.Retired{Kept: wire.Some[byte](7)}, r)
	require.NoError(t, wire.Unmarshal(nested(3), &r))
	assert.Equal(t, sample.Retired{Kept: wire.Some[byte](9)}, r)
	assert.ErrorContains(t, wire.Unmarshal(nested(300), &r), "raise wire.Decoder.MaxMemory")
}

func TestCheckUTF8(t *testing.T) {
	r := &sample.Node{Next: &sample.Node{Labels: wire.Some([2]string{"é", "\xff"})}}
	data := marshal(t, r)
	require.NoError(t, wire.Unmarshal(data, r))
	d := wire.Decoder{CheckUTF8: true}
	assert.EqualError(t, d.Decode(data, r), "wire: Node.labels at byte 21: invalid: a string is not UTF-8")
	assert.NoError(t, d.Decode(marshal(t, everything()), &sample.Everything{}))
	assert.ErrorIs(t, d.Decode(marshal(t, &sample.Scalars{Text: "\xff"}), &sample.Scalars{}), wire.ErrInvalid)
}

func FuzzDecode(f *testing.F) {
	records := []wire.Record{everything(), new(scalars()), new(arrays()), &everything().Node, &everything().Sandwich, table(17, 1), &sample.Halves{}}
	for i, r := range records {
		f.Add(uint8(i), marshal(f, r))
	}
	a := arena.New()
	f.Fuzz(func(t *testing.T, which uint8, data []byte) {
		r := zeroOf(records[int(which)%len(records)])
		err := wire.Unmarshal(data, r)

		a.Reset()
		other, careful := zeroOf(r), wire.Decoder{Arena: a, Align: 16, CopyStrings: true}
		require.Equal(t, err, careful.Decode(data, other))
		if err != nil {
			require.ErrorAs(t, err, new(*wire.Error))
			return
		}
		// Bytes are compared, since a NaN differs from itself.
		canonical := marshal(t, r)
		require.LessOrEqual(t, len(canonical), len(data))
		require.Equal(t, canonical, marshal(t, other))
		require.NoError(t, wire.Unmarshal(canonical, other))
		require.Equal(t, canonical, marshal(t, other))
	})
}
