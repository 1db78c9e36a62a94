package wire_test

import (
	"os"
	"path/filepath"
	"reflect"
	"sync"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/tensorbop/tensorbop/arena"
	"github.com/tensorbop/tensorbop/internal/cast"
	"github.com/tensorbop/tensorbop/internal/checked"
	"github.com/tensorbop/tensorbop/internal/slab"
	"github.com/tensorbop/tensorbop/mmap"
	"github.com/tensorbop/tensorbop/wire"
	"github.com/tensorbop/tensorbop/wire/codec"
	"github.com/tensorbop/tensorbop/wire/internal/sample"
)

func within[T any](buffer []byte, view []T) bool {
	return cast.Addr(view)-cast.Addr(buffer) < uintptr(len(buffer))
}

func TestHalfFloatsPointIntoTheMapping(t *testing.T) {
	want := sample.Halves{Brain: []wire.BFloat16{wire.NewBFloat16(1.5), 2}, Half: []wire.Float16{wire.NewFloat16(-2), 3}}
	path := filepath.Join(t.TempDir(), "halves.bin")
	require.NoError(t, os.WriteFile(path, marshal(t, &want), 0o600))
	m, err := mmap.Open(path, mmap.WithMode(mmap.ModeMap))
	require.NoError(t, err)
	defer m.Close()

	var got sample.Halves
	require.NoError(t, wire.Unmarshal(m.Bytes(), &got))
	assert.Equal(t, want, got)
	// Other CPUs get a copy, since these arrays start at odd addresses.
	assert.Equal(t, codec.Native, cast.Addr(got.Brain) == cast.Addr(m.Bytes())+5)
	assert.Equal(t, codec.Native, cast.Addr(got.Half) == cast.Addr(m.Bytes())+13)
	if codec.Native && !checked.Enabled {
		assert.Zero(t, testing.AllocsPerRun(10, func() { _ = wire.Unmarshal(m.Bytes(), &got) }), "even without an arena")
	}
}

func TestAWarmArenaAllocatesNothing(t *testing.T) {
	if checked.Enabled {
		t.Skip("a checked build allocates")
	}
	data := marshal(t, everything())
	for _, align := range []int{0, 128} {
		d, r := wire.Decoder{Arena: arena.New(), Align: align, CheckUTF8: true}, new(sample.Everything)
		var err error
		decode := func() {
			d.Arena.Reset()
			err = d.Decode(data, r)
		}
		decode()
		assert.Zero(t, testing.AllocsPerRun(20, decode))
		require.NoError(t, err)
		assert.Equal(t, everything(), r)
	}
}

func TestAppendToAViewSparesItsNeighbour(t *testing.T) {
	data := marshal(t, new(arrays()))
	var r sample.Arrays
	require.NoError(t, (&wire.Decoder{Arena: arena.New()}).Decode(data, &r))
	_, _, _ = append(r.Bytes, 0xff), append(r.Longs, -1), append(r.Ragged[0], -1)
	assert.Equal(t, len(r.Texts), cap(r.Texts))
	assert.Equal(t, marshal(t, new(arrays())), data)
}

func TestAlignCopiesOnlyWhatLacksIt(t *testing.T) {
	want := &sample.Node{Next: &sample.Node{Weights: []float64{1, 2}}}
	const align, weightsAt = 64, 14
	for _, a := range []*arena.Arena{nil, arena.New()} {
		for shift := range align {
			block, err := arena.New().Alloc(3*align, align)
			require.NoError(t, err)
			data := append(block[shift:shift], marshal(t, want)...)
			var got sample.Node
			require.NoError(t, (&wire.Decoder{Align: align, Arena: a}).Decode(data, &got))
			require.Equal(t, want, &got)
			assert.Zero(t, cast.Addr(got.Next.Weights)%align)
			assert.Equal(t, cast.LittleEndian && shift == align-weightsAt, within(data, got.Next.Weights))
		}
	}
}

func TestAlignMustBeAPowerOfTwo(t *testing.T) {
	for _, align := range []int{-8, 3, 24} {
		err := (&wire.Decoder{Align: align}).Decode(make([]byte, 8), &sample.Coord{})
		assert.ErrorContains(t, err, "not a power of two")
	}
}

func TestOwnedRecordsSurviveTheirInput(t *testing.T) {
	data, a := marshal(t, everything()), arena.New()
	var borrowed, copied, unmarshalled sample.Everything
	require.NoError(t, (&wire.Decoder{Arena: a}).Decode(data, &borrowed))
	require.NoError(t, (&wire.Decoder{CopyStrings: true}).Decode(data, &copied))
	require.NoError(t, unmarshalled.UnmarshalBinary(data))
	clone := borrowed.Clone()
	assert.Equal(t, everything(), &borrowed, "cloning leaves the original alone")
	clear(data)
	a.Reset()

	assert.Equal(t, everything(), clone)
	assert.Equal(t, everything(), &unmarshalled)
	assert.NotEqual(t, scalars().Text, borrowed.Scalars.Text)
	assert.Equal(t, scalars().Text, copied.Scalars.Text)
	assert.Equal(t, "k", copied.Arrays.Index[0].Key)
	assert.Equal(t, "y", copied.Node.Pair[1].Labels.Value[1])
	assert.Nil(t, (*sample.Node)(nil).Clone())
}

func TestBatches(t *testing.T) {
	for _, rows := range []int{1, 2, 15, 16, 17, 100} {
		want := table(rows, 5)
		data := marshal(t, want)
		var got sample.Table
		require.NoError(t, wire.Unmarshal(data, &got))
		require.Equal(t, want, &got)
		if m, ok := got.RowsMatrix(data); codec.Native {
			require.True(t, ok)
			assert.Equal(t, []int{rows, 5, 29}, []int{m.Rows, m.Cols, m.Stride})
			for i := range rows {
				assert.Equal(t, want.Rows[i].Vector, m.Row(i))
				assert.True(t, within(data, m.Row(i)))
			}
			assert.Panics(t, func() { m.Row(rows) })
		}
		_, ok := got.Clone().RowsMatrix(data)
		assert.False(t, ok, "a copy is no view of data")
	}
}

// One row is longer and the next shorter, so that the total looks uniform.
func TestARaggedBatchIsNoMatrix(t *testing.T) {
	for i := range 39 {
		want := table(40, 2)
		want.Rows[i].Vector, want.Rows[i+1].Vector = []float32{1, 2, 3}, []float32{4}
		data := marshal(t, want)
		var got sample.Table
		require.NoError(t, wire.Unmarshal(data, &got))
		require.Equal(t, want, &got)
		_, ok := got.RowsMatrix(data)
		assert.False(t, ok)
	}
	_, ok := new(sample.Table).RowsMatrix(nil)
	assert.False(t, ok)
}

func TestValuesOfNoSizeInAnArena(t *testing.T) {
	want, got := &sample.Blanks{All: make([]sample.Blank, 3)}, new(sample.Blanks)
	require.NoError(t, (&wire.Decoder{Arena: arena.New()}).Decode(marshal(t, want), got))
	assert.Equal(t, want, got)
}

func TestOneDecoderServesManyGoroutines(t *testing.T) {
	d, data := &wire.Decoder{CheckUTF8: true}, marshal(t, everything())
	var group sync.WaitGroup
	for range 4 {
		group.Go(func() {
			got := new(sample.Everything)
			assert.NoError(t, d.Decode(data, got))
			assert.Equal(t, everything(), got)
		})
	}
	group.Wait()
}

// Package codec finds an arena's slabs at its address.
func TestDecodedValuesComeFromTheArena(t *testing.T) {
	require.Equal(t, reflect.TypeFor[slab.Table](), reflect.TypeFor[arena.Arena]().Field(0).Type)
	d, data := wire.Decoder{Arena: arena.New()}, marshal(t, table(100, 0))
	require.NoError(t, d.Decode(data, &sample.Table{}))
	assert.Equal(t, 100*cast.SizeOf[sample.Row](), d.Arena.Size())
	require.NoError(t, d.Arena.Close())
	assert.ErrorIs(t, d.Decode(data, &sample.Table{}), arena.ErrClosed)
}
