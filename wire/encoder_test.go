package wire_test

import (
	"bytes"
	"slices"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/tensorbop/tensorbop/internal/cast"
	"github.com/tensorbop/tensorbop/internal/checked"
	"github.com/tensorbop/tensorbop/wire"
	"github.com/tensorbop/tensorbop/wire/internal/sample"
)

func TestGatheredOutputEqualsTheCopy(t *testing.T) {
	r := everything()
	one := append([]byte("header"), marshal(t, r)...)
	for _, e := range []*wire.Encoder{nil, {}, {MinBorrow: 1}, {MinBorrow: 12}, {MinBorrow: 16}} {
		var b []byte
		for range 2 {
			var err error
			b, err = e.Append(append(b, "header"...), r)
			require.NoError(t, err)
		}
		pieces := e.Buffers(nil, b)
		assert.Equal(t, bytes.Repeat(one, 2), bytes.Join(pieces, nil))
		assert.Equal(t, 2*len(one), len(b)+e.Borrowed())
		assert.False(t, slices.ContainsFunc(pieces, func(p []byte) bool { return len(p) == 0 }))
	}
}

func TestLargeArraysStayInPlace(t *testing.T) {
	if !cast.LittleEndian {
		t.Skip("numbers must be swapped")
	}
	large := make([]float32, wire.DefaultMinBorrow/4)
	r := &sample.Node{
		Next:    &sample.Node{Shape: &sample.Shape{Branch: &sample.ShapeBlob{Data: large}}},
		Weights: make([]float64, wire.DefaultMinBorrow/8-1),
	}
	var e wire.Encoder
	var b []byte
	var pieces [][]byte
	encode := func() {
		e.Reset()
		b, _ = e.Append(b[:0], r)
		pieces = e.Buffers(pieces[:0], b)
	}
	encode()
	require.Len(t, pieces, 3)
	assert.Equal(t, cast.Addr(large), cast.Addr(pieces[1]))
	assert.Equal(t, marshal(t, r), bytes.Join(pieces, nil))
	if !checked.Enabled {
		assert.Zero(t, testing.AllocsPerRun(10, encode))
	}
}

func TestAppendOverwritesAllOfADirtyBuffer(t *testing.T) {
	want := marshal(t, everything())
	for room := range len(want) + 2 {
		dirty := bytes.Repeat([]byte{0xaa}, room+40)
		got, err := wire.Append(dirty[:0:room], everything())
		require.NoError(t, err)
		require.Equal(t, want, got)
		require.Equal(t, bytes.Repeat([]byte{0xaa}, 40), dirty[room:], "bytes past the capacity")
	}
}

func TestValuesThatCannotBeEncoded(t *testing.T) {
	after := func(s sample.Shape) wire.Record {
		return &sample.Node{Next: &sample.Node{Weights: []float64{1}}, Shape: &s}
	}
	for r, text := range map[wire.Record]string{
		after(sample.Shape{}): "wire: Shape: invalid: a union has no branch",
		after(sample.Shape{Branch: (*sample.ShapeCircle)(nil)}):             "a union has no branch",
		after(sample.Shape{Branch: &sample.ShapeUnknown{Discriminator: 1}}): "belongs to a known one",
		&sample.Scalars{When: wire.Timestamp{Nanos: -1}}:                    "Scalars.when: invalid: a timestamp",
		&sample.Arrays{Spans: []wire.Duration{{Seconds: 1, Nanos: -1}}}:     "Arrays.spans: invalid: a duration",
	} {
		_, err := wire.Marshal(r)
		assert.ErrorIs(t, err, wire.ErrInvalid)
		assert.ErrorContains(t, err, text)

		e := wire.Encoder{MinBorrow: 1}
		b, err := e.Append(e.AppendBytes([]byte("kept "), []byte("too")), r)
		assert.ErrorContains(t, err, text)
		assert.Equal(t, "kept too", string(bytes.Join(e.Buffers(nil, b), nil)))
		assert.Equal(t, 3, e.Borrowed())
	}
}
