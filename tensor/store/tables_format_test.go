package store_test

import (
	"bytes"
	"crypto/sha256"
	"errors"
	"fmt"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/tensorbop/tensorbop/tensor"
	"github.com/tensorbop/tensorbop/tensor/store"
	"github.com/tensorbop/tensorbop/tensor/store/internal/tbop"
	"github.com/tensorbop/tensorbop/wire"
)

// The file never changes: every release must read it.
const storedTable = "testdata/v2-table.tbop"

var storedKeys = []int64{-1 << 63, -3, -2, -1, 0, 1, 2, 3, 1<<63 - 1}

func storedValues() []store.Values {
	return []store.Values{
		{Data: []byte{10, 0, 12, 0, 14, 15, 16, 17, 0}, Nulls: []bool{false, true, false, false, false, false, false, false, true}},
		{Data: []byte{1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15, 16, 17, 18}, Nulls: make([]bool, 9)},
	}
}

func TestAStoredTableOpensAndIsWrittenAlike(t *testing.T) {
	path := tempPath(t, "f.tbop")
	columns := []store.Column{{Name: "age", DType: tensor.U8}, {Name: "xy", DType: tensor.I8, RowShape: tensor.Shape{2}}}
	w, err := store.CreateTable(path, store.Int64Keys, columns, store.WithMetadata(map[string]string{"day": "monday"}))
	require.NoError(t, err)
	require.NoError(t, store.AppendRows(w, storedKeys, storedValues()))
	require.NoError(t, w.Commit())
	assert.Equal(t, readFile(t, storedTable), readFile(t, path))
	require.Equal(t, "36f30cc575861e37", fmt.Sprintf("%.8x", sha256.Sum256(readFile(t, storedTable))), "%s has been rewritten", storedTable)

	f := open(t, storedTable)
	require.NoError(t, f.Verify())
	assert.Equal(t, []store.Info{
		{Name: "age", DType: tensor.U8, Shape: tensor.Shape{9}, Keys: store.Int64Keys, KeyGroup: 1, Nulls: true},
		{Name: "xy", DType: tensor.I8, Shape: tensor.Shape{9, 2}, Keys: store.Int64Keys, KeyGroup: 1},
	}, f.Tensors())
	got, err := lookUpAll(f, storedKeys)
	require.NoError(t, err)
	assert.Equal(t, storedValues(), got)
}

// lookUpAll looks keys up in every column, of which it reads none whose rows are large.
func lookUpAll(f *store.File, keys []int64) (dst []store.Values, err error) {
	columns, err := f.Columns()
	for i := 0; i < len(columns) && err == nil; i++ {
		var size int64
		size, err = columns[i].RowSize(columns[i].Info().DType)
		dst = append(dst, store.Values{Data: make([]byte, min(size, 1024)*int64(len(keys))), Nulls: make([]bool, len(keys))})
	}
	if err != nil {
		return nil, err
	}
	return dst, store.LookupColumns(columns, keys, make([]bool, len(keys)), dst)
}

func TestNoDamagedByteOfATableGivesAWrongAnswer(t *testing.T) {
	path := tempFile(t, "f.tbop", readFile(t, storedTable))
	for at := range int64(len(readFile(t, path))) {
		flip(t, path, at, 0x02)
		f, err := store.Open(path)
		if err == nil {
			if got, err := lookUpAll(f, storedKeys); err == nil {
				require.Equal(t, storedValues(), got, "byte %d", at)
			}
			err = errors.Join(f.Verify(), f.Close())
		}
		require.ErrorIs(t, err, store.ErrCorrupt, "byte %d", at)
		flip(t, path, at, 0x02)
	}
}

func TestADamagedBitmapIsNamed(t *testing.T) {
	path, keys, _ := featureTable(t, 100)
	flip(t, path, int64(readIndex(t, readFile(t, path)).Nulls[1].Offset), 1)
	_, err := lookUpAll(open(t, path), keys)
	assert.ErrorIs(t, err, store.ErrCorrupt)
	assert.ErrorContains(t, err, `the nulls of tensor "age"`)
}

func TestATablesIndexThatLies(t *testing.T) {
	for want, change := range map[string]func(x *tbop.Index){
		"bitmap of 1 bytes does not suit 9 rows": func(x *tbop.Index) { x.Nulls[0].Size-- },
		`the nulls of tensor "age" lies outside`: func(x *tbop.Index) { x.Nulls[0].Offset = 1 << 40 },
		`the nulls of tensor "xy" overlaps`:      func(x *tbop.Index) { x.Nulls[1] = tbop.Span{Offset: x.Nulls[0].Offset + 1, Size: 2} },
		"digest of other":                        func(x *tbop.Index) { x.Nulls[0], x.Nulls[1] = x.Nulls[1], x.Nulls[0] },
		"overlaps what precedes":                 func(x *tbop.Index) { x.Tensors[1].Keys.Seed++ },
		"but have 9 and 18 rows":                 func(x *tbop.Index) { x.Tensors[1].Shape = []int64{18, 1} },
		"1 null bitmaps for 2":                   func(x *tbop.Index) { x.Nulls, x.Tensors[1].Name = x.Nulls[:1], "xy and 16 bytes..." },
	} {
		data := readFile(t, storedTable)
		index := readIndex(t, data)
		change(index)
		_, err := wire.Append(data[:40], index)
		require.NoError(t, err)
		f, err := store.Open(tempFile(t, "f", reseal(data)))
		if err == nil {
			err = errors.Join(f.Verify(), f.Close())
		}
		assert.ErrorContains(t, err, want)
	}

	data := readFile(t, storedTable)
	data[8] = 1
	_, err := store.Open(tempFile(t, "f", reseal(data)))
	assert.ErrorContains(t, err, "overlaps", "version 1 has no shared keys")
}

func FuzzTable(f *testing.F) {
	f.Add(readFile(f, storedTable))
	f.Add(readFile(f, "testdata/v2-padded.tbop"))
	f.Fuzz(func(t *testing.T, data []byte) {
		if len(data) < tbop.HeaderSize {
			return
		}
		file, err := store.Open(tempFile(t, "f.tbop", reseal(bytes.Clone(data))), store.WithChecks(store.CheckNever))
		if err != nil {
			return
		}
		defer file.Close()
		got, err := lookUpAll(file, storedKeys)
		for i := 0; err == nil && i < len(got); i++ {
			for row, null := range got[i].Nulls {
				size := len(got[i].Data) / len(storedKeys)
				require.True(t, !null || bytes.Count(got[i].Data[row*size:][:size], []byte{0}) == size, "a null is zeros")
			}
		}
		for _, info := range file.Tensors() {
			_, _ = file.Tensor(info.Name)
			keys := table(t, file, info.Name).Keys()
			_ = store.ReadKeys(keys, make([]string, min(keys.Len(), 100)), 0)
		}
		_ = file.Verify()
	})
}
