package columnar_test

import (
	"bytes"
	"fmt"
	"maps"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/apache/arrow-go/v18/arrow"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/tensorbop/tensorbop/tensor"
	"github.com/tensorbop/tensorbop/tensor/columnar"
	"github.com/tensorbop/tensorbop/tensor/store"
)

func update(t *testing.T, table *store.File, changes *columnar.Dataset, opts ...columnar.Option) (*store.File, columnar.Summary) {
	t.Helper()
	path := out(t)
	summary, err := columnar.Update(t.Context(), path, table, changes, append(opts, byID)...)
	require.NoError(t, err)
	return openTable(t, path), summary
}

// A model is what a table should hold: for each key the values of columns n and e.
type model[K comparable] map[K][2]any

func TestRandomUpdatesAgreeWithAMap(t *testing.T) {
	needArrow(t, "")
	seeds := uint64(8)
	if testing.Short() {
		seeds = 2
	}
	for seed := range seeds {
		t.Run(fmt.Sprint(seed), func(t *testing.T) {
			t.Parallel()
			checkUpdates(t, seed, i64, func(i int) int64 { return int64(i-50) * 1e15 })
			checkUpdates(t, seed+100, u64, func(i int) uint64 { return uint64(i) << 57 })
			checkUpdates(t, seed+200, text, func(i int) string { return strings.Repeat("é", i%5) + fmt.Sprint(i) })
		})
	}
}

func checkUpdates[K int64 | uint64 | string](t *testing.T, seed uint64, kind arrow.DataType, keyOf func(int) K) {
	random, dir, want := rand.New(rand.NewPCG(seed, 1)), t.TempDir(), model[K]{}
	all := make([]K, 100)
	for i := range all {
		all[i] = keyOf(i)
	}
	// draw makes random changes, which may repeat keys and lack a column, and applies them to want.
	draw := func(columns []int) (*columnar.Dataset, []K) {
		keys, values, before := []K{}, [2][]any{{}, {}}, maps.Clone(want)
		for range random.IntN(1 << random.IntN(8)) {
			k := all[random.IntN(len(all))]
			row := before[k]
			for _, c := range columns {
				if row[c] = []any{random.Int32(), [2]int8{int8(random.Int()), 1}}[c]; random.IntN(4) == 0 {
					row[c] = nil
				}
				values[c] = append(values[c], row[c])
			}
			keys, want[k] = append(keys, k), row
		}
		cols := []col{{"id", kind, keys}}
		for _, c := range columns {
			cols = append(cols, []col{{"n", i32, values[0]}, {"e", arrow.FixedSizeListOf(2, i8), values[1]}}[c])
		}
		return dataset(t, cols...), keys
	}
	var table *store.File
	partitions := 0
	for step := range 5 {
		opts, before, moved := []columnar.Option{byID, columnar.WithLastRepeat()}, maps.Clone(want), false
		if moved = random.IntN(4) == 0; moved {
			partitions = 1 + random.IntN(5)
			opts = append(opts, columnar.WithPartitions(partitions))
		}
		path := filepath.Join(dir, fmt.Sprint(step))
		if partitions == 0 {
			path += ".tbop"
		}
		if step == 0 {
			rows, _ := draw([]int{0, 1})
			require.NoError(t, columnar.Convert(t.Context(), path, rows, opts...))
		} else {
			changes, changed := draw([][]int{{0, 1}, {1, 0}, {0}, {1}}[random.IntN(4)])
			deleted, share := int64(0), random.Float64()*1.2
			for _, k := range all {
				if _, had := want[k]; random.Float64() < share*share && !slices.Contains(changed, k) {
					opts = append(opts, columnar.WithDeletes(fmt.Sprint(k), fmt.Sprint(k)))
					if delete(want, k); had {
						deleted++
					}
				}
			}
			summary, err := columnar.Update(t.Context(), path, table, changes, opts...)
			require.NoError(t, err)
			added := int64(len(want)-len(before)) + deleted
			distinct := int64(len(slices.Compact(slices.Sorted(slices.Values(changed)))))
			assert.Equal(t, columnar.Summary{Replaced: distinct - added, Added: added, Deleted: deleted, Rows: int64(len(want))}, summary)
		}
		next := openTable(t, path)
		require.NoError(t, next.Verify())
		require.Len(t, next.Partitions(), partitions)
		got, e := model[K]{}, get[[2]int8](t, next, "e", all...)
		for i, n := range get[int32](t, next, "n", all...) {
			if n != missing {
				got[all[i]] = [2]any{n, e[i]}
			}
		}
		require.Equal(t, want, got, "step %d", step)
		if table != nil && !moved {
			checkRowsStay[K](t, table, next)
		}
		table = next
	}
}

// checkRowsStay checks that a surviving row has moved only if its number is past the end.
func checkRowsStay[K int64 | uint64 | string](t *testing.T, before, after *store.File) {
	keysOf := func(f *store.File) (parts [][]K) {
		files := f.Partitions()
		if files == nil {
			files = []*store.File{f}
		}
		for _, file := range files {
			columns, err := file.Columns()
			require.NoError(t, err)
			keys := make([]K, columns[0].Rows())
			require.NoError(t, store.ReadKeys(columns[0].Keys(), keys, 0))
			parts = append(parts, keys)
		}
		return parts
	}
	old := keysOf(before)
	for p, keys := range keysOf(after) {
		for row, k := range keys {
			if was := slices.Index(old[p], k); was >= 0 && was < len(keys) {
				require.Equal(t, was, row, "key %v", k)
			}
		}
	}
}

func micros(values string) col { return col{"at", arrow.FixedWidthTypes.Timestamp_us, values} }

func TestChangesOfOtherTypes(t *testing.T) {
	list := func(values string) col { return col{"e", arrow.ListOf(f32), values} }
	table := convert(t, dataset(t, col{"id", u64, "[1, 2]"}, col{"n", i8, "[1, 2]"}, col{"x", f32, "[1, 2]"}, micros("[1, 2]"), list("[[1, 2], [3, 4]]")), byID)
	nanos := func(values string) col { return col{"at", arrow.FixedWidthTypes.Timestamp_ns, values} }

	var warnings []string
	changes := dataset(t, col{"id", i8, "[2, 3]"}, col{"n", f64, "[-128.0, null]"}, col{"x", i64, "[7, 8]"}, nanos("[5000, -1000]"), col{"extra", i8, "[0, 0]"})
	f, _ := update(t, table, changes, collect(&warnings))
	keys := []uint64{1, 2, 3}
	assert.Equal(t, []any{int8(1), int8(-128), nil}, get[int8](t, f, "n", keys...))
	assert.Equal(t, []any{float32(1), float32(7), float32(8)}, get[float32](t, f, "x", keys...))
	assert.Equal(t, []any{int64(1), int64(5), int64(-1)}, get[int64](t, f, "at", keys...))
	assert.Equal(t, []any{[2]float32{1, 2}, [2]float32{3, 4}, nil}, get[[2]float32](t, f, "e", keys...))
	assert.Equal(t, table.Metadata(), f.Metadata())
	require.Len(t, warnings, 2)
	assert.Contains(t, warnings[0], `it lacks column "e"`)
	assert.Contains(t, warnings[1], `left out column "extra"`)

	one := col{"id", i64, "[1]"}
	f, _ = update(t, table, dataset(t, one, list("[null]"), col{"n", arrow.Null, "[null]"}))
	assert.Equal(t, []any{nil, [2]float32{3, 4}}, get[[2]float32](t, f, "e", keys[:2]...))
	assert.Equal(t, []any{nil, int8(2)}, get[int8](t, f, "n", keys[:2]...))

	for want, cols := range map[string][]col{
		`column "n", row 0: unusable value: the table's I8 column cannot hold 128`: {one, {"n", i64, "[128]"}},
		"cannot hold 18446744073709551615":                                         {one, {"n", u64, "[18446744073709551615]"}},
		"cannot hold the float 1.5":                                                {one, {"n", f32, "[1.5]"}},
		"cannot hold 1500 ns in us":                                                {one, nanos("[1500]")},
		"cannot hold 9000000000000000 s in us":                                     {one, {"at", arrow.FixedWidthTypes.Timestamp_s, "[9000000000000000]"}},
		"is int64, and the table's is a time in us":                                {one, {"at", i64, "[1]"}},
		"is timestamp[us], and the table's is a plain":                             {one, {"x", arrow.FixedWidthTypes.Timestamp_us, "[1]"}},
		"is string, and the table's is F32":                                        {one, {"x", text, `["1"]`}},
		"is bool, and the table's is I8":                                           {one, {"n", arrow.FixedWidthTypes.Boolean, "[true]"}},
		"have the shape [3], and the table's [2]":                                  {one, list("[[1, 2, 3]]")},
		"ragged":                      {one, list("[[]]")},
		"none of the table's columns": {one, {"y", i8, "[1]"}},
		"is string, and the table has uint64 keys":     {{"id", text, `["1"]`}, {"n", i8, "[1]"}},
		"row 0: bad key: -1 is negative":               {{"id", i8, "[-1]"}, {"n", i8, "[1]"}},
		`row 1: bad key: "1" repeats the key of row 0`: {{"id", i8, "[1, 1]"}, {"n", i8, "[1, 2]"}},
		`"2" is to be deleted, and is also in`:         {{"id", i8, "[2]"}, {"n", i8, "[1]"}},
	} {
		dir := t.TempDir()
		_, err := columnar.Update(t.Context(), filepath.Join(dir, "out.tbop"), table, dataset(t, cols...), byID, columnar.WithDeletes("2"))
		assert.ErrorContains(t, err, want)
		left, err := os.ReadDir(dir)
		require.NoError(t, err)
		assert.Empty(t, left, want)
	}
}

func TestUpdateRefusesWhatIsNoWholeTable(t *testing.T) {
	d, parts := open(t, "testdata/snappy.parquet"), filepath.Join(t.TempDir(), "parts")
	_, err := columnar.Update(t.Context(), out(t), convert(t, d), d, byID)
	require.ErrorIs(t, err, store.ErrKey)

	require.NoError(t, columnar.Convert(t.Context(), parts, d, byID, columnar.WithPartitions(2), columnar.WithDType(tensor.BF16)))
	_, err = columnar.Update(t.Context(), out(t), openTable(t, filepath.Join(parts, "part-00001-of-00002.tbop")), d, byID)
	assert.ErrorContains(t, err, "update the whole folder")
}

func deleteFile(t testing.TB, content string) columnar.Option {
	path := filepath.Join(t.TempDir(), "gone.txt")
	require.NoError(t, os.WriteFile(path, []byte(content), 0o600))
	return columnar.WithDeleteFile(path)
}

func TestDeleteFiles(t *testing.T) {
	x := col{"x", i8, "[1, 2, 3, 4]"}
	numbers := convert(t, dataset(t, col{"id", i64, "[-1, 2, 3, 4]"}, x), byID)
	for _, content := range []string{"-1\n3\n", "\ufeff-1\r\n\r\n3", "ID\r\"-1\"\r 3 ,\r3\r", "-1.0\n3.0\n", "\xff\xfe-\x001\x00\n\x003\x00"} {
		f, summary := update(t, numbers, nil, deleteFile(t, content))
		assert.Equal(t, []any{missing, int8(2), missing, int8(4)}, get[int8](t, f, "x", int64(-1), 2, 3, 4), "%q", content)
		assert.Equal(t, columnar.Summary{Deleted: 2, Rows: 2}, summary)
	}

	var warnings []string
	words := convert(t, dataset(t, col{"id", text, `["id", "a", "a ", "b"]`}, x), byID)
	f, _ := update(t, words, nil, deleteFile(t, "id\na \nc\n"), collect(&warnings))
	assert.Equal(t, []any{missing, int8(2), missing, int8(4)}, get[int8](t, f, "x", "id", "a", "a ", "b"))
	require.Len(t, warnings, 1)
	assert.Contains(t, warnings[0], `the table lacks 1 of the keys to delete, such as "c"`)

	for _, c := range []struct {
		table         *store.File
		content, want string
	}{
		{numbers, "2\n\nthree\n", `gone.txt: line 3: bad key: "three" is not an int64`},
		{numbers, "1.2E+15\n", "line 1"},
		{words, "a\n\"b\"\n", `line 2: bad key: the table has no key "\"b\"", but has "b"`},
		{words, "0,b\n", `but has "b"`},
		{words, "caf\xe9\n", "is not UTF-8"},
		{words, "a\x00\n\x00", "not text"},
		{words, strings.Repeat("a", 70000), "line 1: bad key: it has over 65535 bytes"},
	} {
		_, err := columnar.Update(t.Context(), out(t), c.table, nil, deleteFile(t, c.content))
		assert.ErrorContains(t, err, c.want)
	}
}

func FuzzDeleteFile(f *testing.F) {
	table := convert(f, open(f, "testdata/snappy.parquet"), byID)
	f.Add([]byte("id\r\n7\n\"-14\"\n"))
	f.Add([]byte("\xff\xfe7\x00"))
	f.Fuzz(func(t *testing.T, content []byte) {
		summary, err := columnar.Update(t.Context(), out(t), table, nil, deleteFile(t, string(content)))
		if err != nil {
			require.ErrorIs(t, err, store.ErrKey)
		}
		require.LessOrEqual(t, summary.Deleted, int64(1+bytes.Count(content, []byte("\n"))+bytes.Count(content, []byte("\r"))))
	})
}
