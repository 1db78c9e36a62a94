package store_test

import (
	"context"
	"encoding/binary"
	"errors"
	"io"
	"io/fs"
	"math"
	"math/rand/v2"
	"path/filepath"
	"slices"
	"strconv"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/tensorbop/tensorbop/internal/checked"
	"github.com/tensorbop/tensorbop/internal/testing/sourcetest"
	"github.com/tensorbop/tensorbop/tensor"
	"github.com/tensorbop/tensorbop/tensor/store"
)

// features has a column for each way in which rows are copied.
var features = []store.Column{
	{Name: "flag", DType: tensor.Bool},
	{Name: "age", DType: tensor.I16},
	{Name: "score", DType: tensor.F32},
	{Name: "seen", DType: tensor.I64},
	{Name: "embedding", DType: tensor.F16, RowShape: tensor.Shape{3}},
	{Name: "long", DType: tensor.U8, RowShape: tensor.Shape{2, 300}},
	{Name: "empty", DType: tensor.F32, RowShape: tensor.Shape{0}},
}

// A featureRow has the bytes of each of the features, or nil for a null.
type featureRow [][]byte

func featureSize(c store.Column) int {
	size, _ := c.DType.Size(c.RowShape)
	return int(size)
}

// randomRow never has a null in the column "seen".
func randomRow(random *rand.Rand, nullsIn100 int) (row featureRow) {
	for _, c := range features {
		value := make([]byte, featureSize(c))
		for i := range value {
			value[i] = byte(1 + random.IntN(60))
		}
		if c.Name != "seen" && random.IntN(100) < nullsIn100 {
			value = nil
		}
		row = append(row, value)
	}
	return row
}

// valuesOf puts junk in the places of nulls.
func valuesOf(rows []featureRow) []store.Values {
	values := make([]store.Values, len(features))
	for i, c := range features {
		for _, row := range rows {
			value := row[i]
			if value == nil {
				value = slices.Repeat([]byte{0x55}, featureSize(c))
			}
			values[i].Data, values[i].Nulls = append(values[i].Data, value...), append(values[i].Nulls, row[i] == nil)
		}
		if !slices.Contains(values[i].Nulls, true) {
			values[i].Nulls = nil
		}
	}
	return values
}

// roomFor returns destinations that are full of junk.
func roomFor(rows int) (dst []store.Values) {
	for _, c := range features {
		dst = append(dst, store.Values{Data: slices.Repeat([]byte{0xaa}, rows*featureSize(c)), Nulls: slices.Repeat([]bool{true}, rows)})
	}
	return dst
}

func checkLookups[K store.TableKey](t *testing.T, f *store.File, keys []K, want map[K]featureRow) {
	t.Helper()
	columns, err := f.Columns()
	require.NoError(t, err)
	found, dst := make([]bool, len(keys)), roomFor(len(keys))
	require.NoError(t, store.LookupColumns(columns, keys, found, dst))
	for i, key := range keys {
		row, ok := want[key]
		require.Equal(t, ok, found[i], "key %v", key)
		for j, c := range features {
			size := featureSize(c)
			value := make([]byte, size)
			if ok {
				copy(value, row[j])
			}
			if !slices.Equal(value, dst[j].Data[i*size:][:size]) || dst[j].Nulls[i] != (ok && row[j] == nil) {
				t.Fatalf("key %v, column %s: got %v, null %v; want %v", key, c.Name, dst[j].Data[i*size:][:size], dst[j].Nulls[i], row)
			}
		}
	}
	rows, byRow := make([]int64, len(keys)), roomFor(len(keys))
	require.NoError(t, store.FindRows(columns[0].Keys(), rows, keys))
	require.NoError(t, store.GatherColumns(columns, rows, byRow))
	require.Equal(t, dst, byRow)
}

// featureTable writes rows with the keys -rows/2 and up, of which a fifth are null in each column.
func featureTable(t testing.TB, count int) (path string, keys []int64, want map[int64]featureRow) {
	path, want = tempPath(t, "table.tbop"), map[int64]featureRow{}
	random := rand.New(rand.NewPCG(1, 2))
	var rows []featureRow
	for i := range count {
		keys, rows = append(keys, int64(i-count/2)), append(rows, randomRow(random, 20))
		want[keys[i]] = rows[i]
	}
	w, err := store.CreateTable(path, store.Int64Keys, features, store.WithMetadata(map[string]string{"day": "monday"}))
	require.NoError(t, err)
	require.NoError(t, store.AppendRows(w, keys, valuesOf(rows)))
	require.NoError(t, w.Commit())
	return path, keys, want
}

func TestTablesAgreeWithAMap(t *testing.T) {
	for seed := range uint64(12) {
		agreeWithAMap(t, seed, store.Int64Keys, func(n int) int64 { return int64(n-1000) * 0x1234567890123 })
		agreeWithAMap(t, seed, store.StringKeys, stringKey)
	}
	agreeWithAMap(t, 3, store.Uint64Keys, uint64Key)
	agreeWithAMap(t, 3, store.UUIDKeys, uuidKey)
	agreeWithAMap(t, 3, store.Int64Keys, func(n int) string { return strconv.Itoa(-n) })
}

func agreeWithAMap[K store.TableKey](t *testing.T, seed uint64, kind store.KeyKind, key func(int) K) {
	const distinct = 2000
	random, path := rand.New(rand.NewPCG(seed, 0)), tempPath(t, "f.tbop")
	w, err := store.CreateTable(path, kind, features, store.WithLastRepeat())
	require.NoError(t, err)
	want, order := map[K]featureRow{}, []K{}
	for batch := range int(seed) {
		var keys []K
		var rows []featureRow
		for range random.IntN([]int{3, 20, 700}[random.IntN(3)]) {
			k, row := key(random.IntN(distinct)), randomRow(random, batch%3*10)
			keys, rows, want[k] = append(keys, k), append(rows, row), row
			order = append(slices.DeleteFunc(order, func(other K) bool { return other == k }), k)
		}
		require.NoError(t, store.AppendRows(w, keys, valuesOf(rows)))
	}
	require.NoError(t, w.Commit())
	assert.Equal(t, []string{"f.tbop"}, fileNames(t, filepath.Dir(path)))

	f := open(t, path)
	all := make([]K, distinct)
	for i := range all {
		all[i] = key(i)
	}
	checkLookups(t, f, all, want)
	require.NoError(t, f.Verify())
	stored := make([]K, len(want))
	require.NoError(t, store.ReadKeys(table(t, f, "age").Keys(), stored, 0))
	assert.Equal(t, order, stored)
	for i, info := range f.Tensors() {
		assert.Equal(t, slices.ContainsFunc(order, func(k K) bool { return want[k][i] == nil }), info.Nulls, info.Name)
	}
}

func TestALookupOfColumnsAllocatesNothing(t *testing.T) {
	if checked.Enabled {
		t.Skip("the race detector's instrumentation allocates")
	}
	path, keys, _ := featureTable(t, 300)
	columns, err := open(t, path).Columns()
	require.NoError(t, err)
	keys = append(keys, 1e9)
	found, dst := make([]bool, len(keys)), roomFor(len(keys))
	dst[2].DType = tensor.F16
	assert.Zero(t, testing.AllocsPerRun(10, func() { err = store.LookupColumns(columns, keys, found, dst) }))
	assert.NoError(t, err)
}

func TestNoCallReadsANullAsAValue(t *testing.T) {
	path, keys, want := featureTable(t, 100)
	f := open(t, path)
	score := table(t, f, "score")
	for row, key := range keys {
		value, text, row := want[key][2], strconv.FormatInt(key, 10), int64(row)
		dst := make([]byte, 4)
		_, rowErr := score.Row(row)
		_, bytesErr := score.Bytes(row*4+1, 2)
		_, _, lookupErr := store.Lookup(score, text)
		for _, err := range []error{
			rowErr, bytesErr, lookupErr, score.Gather(dst, tensor.F32, []int64{row}),
			store.GatherKeys(score, dst, tensor.F32, []string{text}, make([]bool, 1)),
			store.LookupColumns([]*store.Table{score}, []int64{key}, nil, []store.Values{{Data: dst}}),
		} {
			if value == nil {
				require.ErrorIs(t, err, store.ErrNull)
				require.ErrorContains(t, err, "row "+strconv.FormatInt(row, 10)+` of tensor "score"`)
			} else {
				require.NoError(t, err)
			}
		}
		stored, err := score.Stored().Row(row)
		require.NoError(t, err)
		require.Equal(t, append(value, 0, 0, 0, 0)[:4], stored.Data)
	}
	_, err := f.Tensor("score")
	assert.ErrorIs(t, err, store.ErrNull)
	_, err = f.Tensor("seen")
	assert.NoError(t, err)
	for _, name := range []string{"f.safetensors", "f.npy"} {
		err := store.Convert(context.Background(), tempPath(t, name), f, store.WithFilter(func(name string) bool { return name == "score" }))
		assert.ErrorIs(t, err, store.ErrNull)
		assert.ErrorContains(t, err, `"score"`)
	}
}

func TestConvertKeepsATable(t *testing.T) {
	path, keys, want := featureTable(t, 100)
	f, out := open(t, path), tempPath(t, "copy.tbop")
	require.NoError(t, store.Convert(context.Background(), out, f))
	assert.Equal(t, readFile(t, path), readFile(t, out))

	keep := func(name string) bool { return name == "score" || name == "seen" }
	require.NoError(t, store.Convert(context.Background(), out, f, store.WithFilter(keep), store.WithDType(tensor.F64)))
	converted := open(t, out)
	require.NoError(t, converted.Verify())
	columns, err := converted.Columns()
	require.NoError(t, err)
	assert.Same(t, columns[0].Keys(), columns[1].Keys())
	dst := roomFor(100)[2:4]
	dst[0].DType = tensor.F32
	require.NoError(t, store.LookupColumns(columns, keys, nil, dst))
	for i, key := range keys {
		assert.Equal(t, want[key][2] == nil, dst[0].Nulls[i])
		assert.Equal(t, append(want[key][2], 0, 0, 0, 0)[:4], dst[0].Data[4*i:][:4])
	}
}

func bytesTable[K store.TableKey](t *testing.T, kind store.KeyKind, keys []K, nulls []bool, names ...string) string {
	path := tempPath(t, "f.tbop")
	var columns []store.Column
	var values []store.Values
	for _, name := range names {
		columns = append(columns, store.Column{Name: name, DType: tensor.U8})
		values = append(values, store.Values{Data: make([]byte, len(keys)), Nulls: nulls})
	}
	w, err := store.CreateTable(path, kind, columns)
	require.NoError(t, err)
	require.NoError(t, store.AppendRows(w, keys, values))
	require.NoError(t, w.Commit())
	return path
}

func TestOnlyAFileThatNeedsVersion2HasIt(t *testing.T) {
	keys := []uint64{7, 8}
	plain, old := bytesTable(t, store.Uint64Keys, keys, []bool{false, false}, "a"), tempPath(t, "old.tbop")
	require.NoError(t, writeKeyed(old, tensor.Tensor{Name: "a", DType: tensor.U8, Shape: tensor.Shape{2}, Data: []byte{0, 0}}, store.Uint64Keys, keys))
	assert.Equal(t, readFile(t, old), readFile(t, plain))
	assert.EqualValues(t, 1, readFile(t, plain)[8])

	digests := map[store.Digest]bool{digestOf(t, open(t, plain)): true}
	for _, path := range []string{
		bytesTable(t, store.Int64Keys, keys, nil, "a"),
		bytesTable(t, store.Uint64Keys, keys, nil, "a", "b"),
		bytesTable(t, store.Uint64Keys, keys, []bool{true, false}, "a"),
		bytesTable(t, store.Uint64Keys, keys, []bool{false, true}, "a"),
	} {
		assert.EqualValues(t, 2, readFile(t, path)[8])
		digests[digestOf(t, open(t, path))] = true
	}
	assert.Len(t, digests, 5)
}

func TestIntegerKeysGoByValue(t *testing.T) {
	rows := make([]int64, 3)
	signed := table(t, open(t, bytesTable(t, store.Int64Keys, []int64{-1, 5, math.MinInt64}, nil, "a")), "a").Keys()
	require.NoError(t, store.FindAll(signed, rows, []uint64{math.MaxUint64, 5, 1 << 63}))
	assert.Equal(t, []int64{store.Missing, 1, store.Missing}, rows)
	_, found, err := store.Find(signed, uint64(math.MaxUint64))
	assert.False(t, found || err != nil)
	require.NoError(t, store.FindAll(signed, rows, []string{"-9223372036854775808", "-1", "-5"}))
	assert.Equal(t, []int64{2, 0, store.Missing}, rows)
	_, err = store.KeyAt[uint64](signed, 0)
	assert.ErrorIs(t, err, store.ErrKey)

	unsigned := table(t, open(t, bytesTable(t, store.Uint64Keys, []uint64{math.MaxUint64, 5}, nil, "a")), "a").Keys()
	require.NoError(t, store.FindRows(unsigned, rows, []int64{-1, 5, 6}))
	assert.Equal(t, []int64{store.Missing, 1, store.Missing}, rows)
	assert.ErrorIs(t, store.ReadKeys(unsigned, rows[:1], 0), store.ErrKey)
	assert.ErrorIs(t, store.ReadKeys(unsigned, rows[:2], 1), tensor.ErrRange)
}

func TestTableWriterRefusesBadRows(t *testing.T) {
	path := tempPath(t, "f.tbop")
	column := []store.Column{{Name: "a", DType: tensor.F32}}
	for want, create := range map[string]func() (*store.TableWriter, error){
		"only a .tbop":   func() (*store.TableWriter, error) { return store.CreateTable("f.npy", store.Int64Keys, column) },
		"a kind of key":  func() (*store.TableWriter, error) { return store.CreateTable(path, store.NoKeys, column) },
		"unknown kind":   func() (*store.TableWriter, error) { return store.CreateTable(path, 9, column) },
		"needs a column": func() (*store.TableWriter, error) { return store.CreateTable(path, store.Int64Keys, nil) },
		"twice": func() (*store.TableWriter, error) {
			return store.CreateTable(path, store.Int64Keys, slices.Repeat(column, 2))
		},
	} {
		_, err := create()
		assert.ErrorContains(t, err, want)
	}

	w, err := store.CreateTable(path, store.Uint64Keys, column)
	require.NoError(t, err)
	two := []store.Values{{Data: make([]byte, 8)}}
	require.NoError(t, store.AppendRows(w, []int64{1, 2}, two))
	assert.ErrorContains(t, store.AppendRows(w, []int64{3, -4}, two), "row 3: bad key: -4 is out of the range of uint64")
	assert.ErrorContains(t, store.AppendRows(w, []int64{3}, two), `column "a"`)
	assert.ErrorIs(t, store.AppendRows(w, []int64{3, 4}, nil), tensor.ErrShape)
	assert.ErrorIs(t, store.AppendRows(w, []int64{3, 4}, []store.Values{{Data: make([]byte, 8), Nulls: []bool{true}}}), tensor.ErrShape)
	assert.ErrorIs(t, store.AppendRows(w, []int64{3, 4}, []store.Values{{DType: tensor.I32, Data: make([]byte, 8)}}), errors.ErrUnsupported)
	require.NoError(t, store.AppendRows(w, []int64{3, 2}, two))
	assert.EqualValues(t, 4, w.Rows())

	err = w.Commit()
	repeat, _ := errors.AsType[*store.RepeatedKeyError](err)
	assert.Equal(t, &store.RepeatedKeyError{Key: "2", First: 1, Second: 3}, repeat)
	assert.ErrorIs(t, err, store.ErrKey)
	assert.ErrorIs(t, w.Commit(), fs.ErrClosed)
	assert.Empty(t, fileNames(t, filepath.Dir(path)))
}

func TestTableWriterConvertsFloats(t *testing.T) {
	path := tempPath(t, "f.tbop")
	w, err := store.CreateTable(path, store.Int64Keys, []store.Column{{Name: "a", DType: tensor.BF16}})
	require.NoError(t, err)
	data := binary.LittleEndian.AppendUint64(nil, math.Float64bits(1))
	require.NoError(t, store.AppendRows(w, []int64{1, 2}, []store.Values{{DType: tensor.F64, Data: slices.Repeat(data, 2), Nulls: []bool{true, false}}}))
	require.NoError(t, w.Commit())
	stored, err := table(t, open(t, path), "a").Stored().Bytes(0, 4)
	require.NoError(t, err)
	assert.Equal(t, []byte{0, 0, 0x80, 0x3f}, stored)
}

func TestCreateSharesKeysAndWantsNulls(t *testing.T) {
	info := func(name string, rows int64, group int) store.Info {
		return store.Info{Name: name, DType: tensor.U8, Shape: tensor.Shape{rows}, Keys: store.Uint64Keys, KeyGroup: group}
	}
	write := func(group int, nulls bool, second ...uint64) (*store.Writer, string) {
		path, b := tempPath(t, "f.tbop"), info("b", 2, group)
		b.Nulls = nulls
		w, err := store.Create(path, []store.Info{info("a", 2, group), b})
		require.NoError(t, err)
		t.Cleanup(w.Abort)
		require.NoError(t, fill(w, tensor.Tensor{Name: "a", Data: []byte{1, 2}}, []uint64{7, 8}))
		require.NoError(t, fill(w, tensor.Tensor{Name: "b", Data: []byte{0, 4}}, second))
		return w, path
	}
	var digests []store.Digest
	for _, c := range []struct {
		group  int
		second []uint64
	}{{0, []uint64{7, 8}}, {5, []uint64{7, 8}}, {5, nil}} {
		w, path := write(c.group, false, c.second...)
		require.NoError(t, w.Commit())
		f := open(t, path)
		_, err := f.Columns()
		assert.Equal(t, c.group == 0, errors.Is(err, store.ErrKey))
		digests = append(digests, digestOf(t, f))
	}
	assert.Len(t, slices.Compact(digests), 1)

	w, _ := write(1, false, 8, 7)
	assert.ErrorContains(t, w.Commit(), `"b" shares the keys of "a", but was given others`)
	_, err := store.Create(tempPath(t, "f.tbop"), []store.Info{info("a", 2, 1), info("b", 3, 1)})
	assert.ErrorIs(t, err, store.ErrKey)

	w, path := write(1, true)
	require.ErrorIs(t, w.Commit(), store.ErrIncomplete)
	b, err := w.Tensor("b")
	require.NoError(t, err)
	_, err = b.Nulls().Write([]byte{1})
	require.NoError(t, err)
	require.NoError(t, w.Commit())
	_, _, err = store.Lookup(table(t, open(t, path), "b"), uint64(7))
	assert.ErrorIs(t, err, store.ErrNull)
}

func TestLookupColumnsChecksItsArguments(t *testing.T) {
	path, keys, _ := featureTable(t, 10)
	columns, err := open(t, path).Columns()
	require.NoError(t, err)
	other, err := open(t, path).Columns("age")
	require.NoError(t, err)
	shortNulls := roomFor(10)
	shortNulls[3].Nulls = shortNulls[3].Nulls[:9]
	assert.ErrorIs(t, store.LookupColumns(nil, keys, nil, nil), store.ErrNoTensor)
	assert.ErrorIs(t, store.LookupColumns(columns, keys, nil, roomFor(9)), io.ErrShortBuffer)
	assert.ErrorIs(t, store.LookupColumns(columns, keys, nil, roomFor(10)[:2]), io.ErrShortBuffer)
	assert.ErrorIs(t, store.LookupColumns(columns, keys, nil, shortNulls), io.ErrShortBuffer)
	assert.ErrorIs(t, store.LookupColumns(columns, keys, make([]bool, 9), roomFor(10)), io.ErrShortBuffer)
	assert.ErrorIs(t, store.LookupColumns(columns, []int64{-99}, nil, roomFor(1)), store.ErrNoKey)
	assert.ErrorIs(t, store.LookupColumns(columns, []string{"x"}, nil, roomFor(1)), store.ErrKey)
	assert.ErrorIs(t, store.LookupColumns(append(columns[:1:1], other...), keys, nil, roomFor(10)), store.ErrKey)
	assert.ErrorIs(t, store.GatherColumns(columns, []int64{10}, roomFor(1)), tensor.ErrRange)
	assert.ErrorIs(t, store.GatherColumns(columns, []int64{-2}, roomFor(1)), tensor.ErrRange)
}

func TestATableInASourceThatDoesNotLend(t *testing.T) {
	path, keys, want := featureTable(t, 3000)
	var counter sourcetest.Counter
	f := open(t, path, counter.Option(t.Context()))
	checkLookups(t, f, []int64{7, 1e9, -1500}, want)
	assert.Less(t, counter.Bytes(), int64(len(readFile(t, path))/4))
	checkLookups(t, f, append(keys[1000:1300:1300], 1e9), want)
	_, err := f.Tensor("age")
	assert.ErrorIs(t, err, store.ErrNull)
	require.NoError(t, f.Verify())

	out := tempPath(t, "copy.tbop")
	require.NoError(t, store.Convert(t.Context(), out, f))
	assert.True(t, slices.Equal(readFile(t, path), readFile(t, out)))
}
