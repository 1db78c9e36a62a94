package store_test

import (
	"errors"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/tensorbop/tensorbop/tensor"
	"github.com/tensorbop/tensorbop/tensor/store"
	"github.com/tensorbop/tensorbop/tensor/store/internal/sample"
)

// The two files in testdata are of format version 1, which every release must
// read. Never regenerate them.

func TestVersion1TensorsOpenForGood(t *testing.T) {
	f := open(t, "testdata/v1.tbop")
	require.NoError(t, f.Verify())
	assert.Equal(t, "db9fdd9b03a2e05091d6b3534c2747b7", digestOf(t, f).String())
	assert.Equal(t, map[string]string{"version": "1"}, f.Metadata())
	words, ids, uuids := counting("words", 20, 60, 0), counting("ids", 7, 2, 100), counting("uuids", 3, 1, 200)
	scalar := tensor.Tensor{Name: "scalar", DType: tensor.BF16, Data: []byte{0x80, 0x3f}}
	empty := tensor.Tensor{Name: "empty", DType: tensor.I64, Shape: tensor.Shape{0, 4}}
	assert.Equal(t, byName(words, ids, uuids, scalar, empty), contents(t, f))

	a, b, c := make([]byte, len(words.Data)), make([]byte, len(ids.Data)), make([]byte, len(uuids.Data))
	require.NoError(t, errors.Join(
		store.GatherKeys(table(t, f, "words"), a, tensor.F32, keysOf(20, stringKey), nil),
		store.GatherKeys(table(t, f, "ids"), b, tensor.F32, keysOf(7, uint64Key), nil),
		store.GatherKeys(table(t, f, "uuids"), c, tensor.F32, keysOf(3, uuidKey), nil),
	))
	assert.Equal(t, [][]byte{words.Data, ids.Data, uuids.Data}, [][]byte{a, b, c})
}

func TestVersion1RecordsOpenForGood(t *testing.T) {
	f := open(t, "testdata/v1-records.tbop")
	require.NoError(t, f.Verify())
	assert.Equal(t, "032731fed237555a08b644854d2e623b", digestOf(t, f).String())
	for n, dims := range []int{2, 20, 1} {
		var got sample.Event
		_, err := store.LookupRecord(records(t, f), stringKey(n), &got, nil)
		require.NoError(t, err)
		assert.Equal(t, event(n, dims), &got)
	}
}
