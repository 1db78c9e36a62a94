package store_test

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/tensorbop/tensorbop/internal/checked"
	"github.com/tensorbop/tensorbop/tensor"
	"github.com/tensorbop/tensorbop/tensor/store"
)

func TestKeys(t *testing.T) {
	for _, rows := range []int{0, 1, 2, 5, 65, 40_000} {
		testKeys(t, rows, store.StringKeys, stringKey)
		testKeys(t, rows, store.Uint64Keys, uint64Key)
		testKeys(t, rows, store.UUIDKeys, uuidKey)
	}
}

func testKeys[K store.Key](t *testing.T, rows int, kind store.KeyKind, key func(int) K) {
	t.Run(fmt.Sprint(kind, "/", rows), func(t *testing.T) {
		path, data := tempPath(t, "f.tbop"), counting("w", rows, 3, 1)
		require.NoError(t, writeKeyed(path, data, kind, keysOf(rows, key)))
		f := open(t, path)
		tbl := table(t, f, "w")
		assert.Equal(t, kind, tbl.Info().Keys)

		// A third of the keys have no row.
		order := rand.Perm(rows + rows/2 + 1)
		keys := keysOf(len(order), func(i int) K { return key(order[i]) })
		texts := keysOf(len(order), func(i int) string { return fmt.Sprint(keys[i]) })
		wantRows, wantFound, wantData := make([]int64, len(keys)), make([]bool, len(keys)), make([]byte, 12*len(keys))
		for i, row := range order {
			if wantRows[i] = store.Missing; row < rows {
				wantRows[i], wantFound[i] = int64(row), true
				copy(wantData[12*i:], rowOf(data, row))
			}
		}

		gotRows, gotFound, gotData := make([]int64, len(keys)), make([]bool, len(keys)), bytes.Repeat([]byte{0xaa}, len(wantData))
		require.NoError(t, store.GatherKeys(tbl, gotData, tensor.F32, keys, gotFound))
		assert.Equal(t, wantFound, gotFound)
		assert.Equal(t, wantData, gotData)
		require.NoError(t, store.FindAll(tbl.Keys(), gotRows, texts))
		assert.Equal(t, wantRows, gotRows)

		for i := range min(len(keys), 300) {
			n, found, err := store.Find(tbl.Keys(), keys[i])
			require.NoError(t, err)
			require.Equal(t, []any{wantRows[i], wantFound[i]}, []any{n, found})
			row, found, err := store.Lookup(tbl, keys[i])
			require.NoError(t, err)
			require.Equal(t, wantFound[i], found)
			if found {
				require.Equal(t, tensor.Tensor{Name: "w", DType: tensor.F32, Shape: tensor.Shape{3}, Data: rowOf(data, order[i])}, row)
				back, err1 := store.KeyAt[K](tbl.Keys(), n)
				text, err2 := store.KeyAt[string](tbl.Keys(), n)
				require.NoError(t, errors.Join(err1, err2))
				require.Equal(t, []any{keys[i], texts[i]}, []any{back, text})
			}
		}
		assert.NoError(t, f.Verify())
	})
}

func TestGatherConverts(t *testing.T) {
	tbl := table(t, open(t, keyedFile(t, counting("w", 4, 2, 0))), "w")
	want, err := tensor.New("", tensor.Shape{6}, []float64{6, 7, 0, 1, 6, 7})
	require.NoError(t, err)
	byRow, byKey := make([]byte, 48), make([]byte, 48)
	require.NoError(t, tbl.Gather(byRow, tensor.F64, []int64{3, 0, 3}))
	require.NoError(t, store.GatherKeys(tbl, byKey, tensor.F64, []string{stringKey(3), stringKey(0), stringKey(3)}, nil))
	assert.Equal(t, want.Data, byRow)
	assert.Equal(t, want.Data, byKey)
}

func TestLookupErrors(t *testing.T) {
	tbl, dst := table(t, open(t, keyedFile(t, counting("w", 4, 2, 0))), "w"), make([]byte, 16)
	two := []string{stringKey(1), "nobody"}
	err := store.GatherKeys(tbl, dst, tensor.F32, two, nil)
	assert.ErrorIs(t, err, store.ErrNoKey)
	assert.ErrorContains(t, err, `"nobody"`)
	assert.ErrorIs(t, store.GatherKeys(tbl, dst[:15], tensor.F32, two, make([]bool, 2)), io.ErrShortBuffer)
	assert.ErrorIs(t, store.GatherKeys(tbl, dst, tensor.F32, two, make([]bool, 1)), io.ErrShortBuffer)
	assert.ErrorIs(t, store.GatherKeys(tbl, dst, tensor.I32, two[1:], make([]bool, 1)), errors.ErrUnsupported)
	assert.ErrorIs(t, store.GatherKeys(tbl, dst, tensor.F32, []uint64{1}, nil), store.ErrKey)
	assert.ErrorIs(t, store.FindAll(tbl.Keys(), nil, two), io.ErrShortBuffer)
	assert.ErrorIs(t, tbl.Gather(dst, tensor.F32, []int64{0, 4}), tensor.ErrRange)
	_, err = tbl.Row(store.Missing)
	assert.ErrorIs(t, err, tensor.ErrRange)
	_, err = store.KeyAt[string](tbl.Keys(), 4)
	assert.ErrorIs(t, err, tensor.ErrRange)
	_, err = store.KeyAt[uint64](tbl.Keys(), 0)
	assert.ErrorIs(t, err, store.ErrKey)
	for _, span := range [][2]int64{{-1, 1}, {0, -1}, {0, 33}, {33, 0}, {1, 1<<63 - 1}} {
		_, err = tbl.Bytes(span[0], span[1])
		assert.ErrorIs(t, err, tensor.ErrRange)
	}

	path := tempPath(t, "f.tbop")
	require.NoError(t, store.Write(path, []tensor.Tensor{noise("scalar", tensor.F32)}))
	f := open(t, path)
	_, err = f.Tensor("other")
	assert.ErrorIs(t, err, store.ErrNoTensor)
	scalar := table(t, f, "scalar")
	_, err = scalar.Row(0)
	assert.Error(t, err)
	_, _, err = store.Lookup(scalar, "a")
	assert.ErrorIs(t, err, store.ErrKey)
	_, _, err = store.Find(scalar.Keys(), "a")
	assert.ErrorIs(t, err, store.ErrKey)
}

func TestLookupsDoNotAllocate(t *testing.T) {
	if checked.Enabled {
		t.Skip("checked builds allocate")
	}
	testNoAllocs(t, store.StringKeys, stringKey)
	testNoAllocs(t, store.Uint64Keys, uint64Key)
	testNoAllocs(t, store.UUIDKeys, uuidKey)
	testNoAllocs(t, store.UUIDKeys, func(row int) string { return uuidKey(row).String() })
}

func testNoAllocs[K store.Key](t *testing.T, kind store.KeyKind, key func(int) K) {
	path, keys := tempPath(t, "f.tbop"), keysOf(300, key)
	require.NoError(t, writeKeyed(path, counting("w", 200, 8, 0), kind, keys[:200]))
	live, err := store.OpenLive(path)
	require.NoError(t, err)
	defer live.Close()
	dst, found, rows := make([]byte, 300*16), make([]bool, 300), make([]int64, 300)
	assert.Zero(t, testing.AllocsPerRun(10, func() {
		f, _ := live.Acquire()
		defer f.Release()
		tbl, _ := f.Table("w")
		_, _, err1 := store.Lookup(tbl, keys[7])
		_, _, err2 := store.Find(tbl.Keys(), keys[299])
		_, err3 := tbl.Row(3)
		err = errors.Join(err1, err2, err3, store.GatherKeys(tbl, dst, tensor.BF16, keys, found),
			store.FindAll(tbl.Keys(), rows, keys), tbl.Gather(dst, tensor.F16, rows[:200]))
	}), kind)
	assert.NoError(t, err)
}
