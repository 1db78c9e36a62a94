package columnar_test

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/apache/arrow-go/v18/arrow"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/tensorbop/tensorbop/internal/testing/mockstore"
	"github.com/tensorbop/tensorbop/mmap"
	"github.com/tensorbop/tensorbop/tensor"
	"github.com/tensorbop/tensorbop/tensor/columnar"
	_ "github.com/tensorbop/tensorbop/tensor/remote"
	_ "github.com/tensorbop/tensorbop/tensor/remote/s3"
	"github.com/tensorbop/tensorbop/tensor/store"
)

// checkSample compares a table with the rows of testdata/make.py.
func checkSample[K store.TableKey](t *testing.T, f *store.File, keyOf func(i int) K) {
	t.Helper()
	unless := func(null bool, v any) []any {
		if null {
			v = nil
		}
		return []any{v}
	}
	for i := range 40 {
		k := keyOf(i)
		assert.Equal(t, unless(i%5 == 0, float64(i)/4), get[float64](t, f, "score", k))
		assert.Equal(t, []any{int8(-i)}, get[int8](t, f, "small", k))
		assert.Equal(t, unless(i == 9, i%3 == 0), get[bool](t, f, "flag", k))
		assert.Equal(t, unless(i%7 == 0, [3]float32{float32(i), float32(i) + 0.5, -1}), get[[3]float32](t, f, "embedding", k))
		assert.Equal(t, []any{[2][3]int32{{int32(i), 1, 2}, {3, 4, 5}}}, get[[2][3]int32](t, f, "grid", k))
		assert.Equal(t, []any{float64(i-9) / 100}, get[float64](t, f, "price", k))
		assert.Equal(t, unless(i == 3, int64(1000*i)), get[int64](t, f, "last.seen", k))
	}
	assert.Equal(t, []any{missing}, get[int8](t, f, "small", keyOf(40)))
	assert.Equal(t, map[string]string{"last.seen.unit": "ms"}, f.Metadata())
}

func sampleID(i int) int64    { return int64(7 * (i - 20)) }
func sampleName(i int) string { return fmt.Sprint("customer-number-", i) }

func TestEveryLayoutGivesTheSameTable(t *testing.T) {
	for _, name := range samples {
		t.Run(name, func(t *testing.T) {
			needArrow(t, name)
			d := open(t, filepath.Join("testdata", name))
			var warnings []string
			checkSample(t, convert(t, d, byID, collect(&warnings)), sampleID)
			assert.Equal(t, []string{d.Name() + `: left out column "name", which is not numeric (string)`}, warnings)
			checkSample(t, convert(t, d, columnar.WithKeyColumn("name")), sampleName)
			assert.Contains(t, d.Columns(), columnar.Column{Name: "grid", Type: "list<list<int32>>", DType: tensor.I32, RowShape: tensor.Shape{2, 3}})

			parts := filepath.Join(t.TempDir(), "parts")
			require.NoError(t, columnar.Convert(t.Context(), parts, d, byID, columnar.WithPartitions(3)))
			checkSample(t, openTable(t, parts), sampleID)
		})
	}
}

func TestRemoteSources(t *testing.T) {
	server := mockstore.Start(t)
	server.Setenv(t)
	server.PutDir(t, "all/", "testdata")
	for _, name := range samples {
		t.Run(name, func(t *testing.T) {
			needArrow(t, name)
			checkSample(t, convert(t, open(t, server.WebURL("all/"+name)), columnar.WithKeyColumn("name")), sampleName)
		})
	}
	server.Put("spark.parquet/_SUCCESS", nil)
	server.Put("spark.parquet/part-0.parquet", server.Get("all/paged.parquet"))
	d := open(t, "s3://bucket/spark.parquet")
	checkSample(t, convert(t, d, byID), sampleID)

	server.Put("spark.parquet/part-0.parquet", server.Get("all/delta.parquet"))
	assert.ErrorIs(t, columnar.Convert(t.Context(), out(t), d, byID), mmap.ErrChanged)
}

func TestWithoutKeysRowsHaveNumbers(t *testing.T) {
	d := open(t, "testdata/paged.parquet") // whose first row group ends within a byte of the bitmaps
	columns, rows := []*store.Table{nil}, make([]int64, 40)
	var err error
	columns[0], err = convert(t, d).Table("score")
	require.NoError(t, err)
	want := make([]any, 40)
	for i := range rows {
		if rows[i] = int64(i); i%5 != 0 {
			want[i] = float64(i) / 4
		}
	}
	values := store.Values{Data: make([]byte, 8*40), Nulls: make([]bool, 40)}
	require.NoError(t, store.GatherColumns(columns, rows, []store.Values{values}))
	assert.Equal(t, want, decode[float64](t, values, 40))

	path := filepath.Join(t.TempDir(), "out.safetensors")
	err = columnar.Convert(t.Context(), path, d)
	require.ErrorIs(t, err, store.ErrNull)
	assert.ErrorContains(t, err, `column "score", row 0`)
	assert.NoFileExists(t, path)

	require.NoError(t, columnar.Convert(t.Context(), path, d, columnar.WithFilter(func(name string) bool { return name == "id" })))
	ids, err := openTable(t, path).Tensor("id")
	require.NoError(t, err)
	assert.Equal(t, sampleID(39), decode[int64](t, store.Values{Data: ids.Data}, 40)[39])
}

func TestDTypeConvertsOnlyFloats(t *testing.T) {
	var warnings []string
	d := dataset(t, col{"id", i32, "[-1, 2]"}, col{"n", i64, "[9007199254740993, null]"}, col{"x", f64, "[1e9, null]"}, col{"tiny", f32, "[1e-30, 0]"})
	f := convert(t, d, byID, columnar.WithDType(tensor.F16), collect(&warnings))
	assert.Equal(t, []any{int64(9007199254740993), nil}, get[int64](t, f, "n", int64(-1), 2))
	assert.Equal(t, []any{uint16(0x7C00), nil}, get[uint16](t, f, "x", int64(-1), 2))
	require.Len(t, warnings, 2)
	assert.Contains(t, warnings[0], `"x" has values too large for F16`)
	assert.Contains(t, warnings[1], `"tiny" became all zeros`)
}

func TestRefusalsNameTheColumnAndTheRow(t *testing.T) {
	ids, x := col{"id", i64, "[1, 2, 3]"}, col{"x", f32, "[1, 2, 3]"}
	for want, c := range map[string]struct {
		kind error
		cols []col
	}{
		`column "e", row 2: unusable value: the rows are ragged`:     {columnar.ErrValue, []col{ids, {"e", arrow.ListOf(f32), "[[1, 2], null, [3]]"}}},
		`column "e", row 0: unusable value: the rows are ragged`:     {columnar.ErrValue, []col{ids, {"e", arrow.LargeListOf(f32), "[[], [1], [2]]"}}},
		`column "e", row 1: unusable value: a null inside a list`:    {columnar.ErrValue, []col{ids, {"e", arrow.FixedSizeListOf(2, f32), "[[1, 2], [3, null], null]"}}},
		`column "d", row 1: unusable value: the whole number`:        {columnar.ErrValue, []col{ids, {"d", &arrow.Decimal128Type{Precision: 38}, `["1", "9223372036854775808", "1"]`}}},
		`column "id", row 1: bad key: the key is null`:               {store.ErrKey, []col{{"id", text, `["a", null, "c"]`}, x}},
		`column "id", row 2: bad key: "-5" repeats the key of row 0`: {store.ErrKey, []col{{"id", i8, "[-5, 2, -5]"}, x}},
		`column "id", row 0: bad key: "\xff" is not UTF-8`:           {store.ErrKey, []col{{"id", arrow.BinaryTypes.Binary, `["/w==", "", "YQ=="]`}, x}},
		`column "id" is float64`:                                     {store.ErrKey, []col{{"id", f64, "[1, 2, 3]"}, x}},
		`no column "id", only "x"`:                                   {store.ErrNoTensor, []col{x}},
		`no numeric column is left`:                                  {store.ErrNoTensor, []col{ids, {"s", text, `["a", "b", "c"]`}}},
	} {
		d, dir := dataset(t, c.cols...), t.TempDir()
		for path, opts := range map[string][]columnar.Option{"out.tbop": {byID}, "parts": {byID, columnar.WithPartitions(4)}} {
			err := columnar.Convert(t.Context(), filepath.Join(dir, path), d, opts...)
			require.ErrorIs(t, err, c.kind, want)
			assert.ErrorContains(t, err, d.Name()+": ")
			assert.ErrorContains(t, err, want)
		}
		left, err := os.ReadDir(dir)
		require.NoError(t, err)
		assert.Empty(t, left, want)
	}
}

func TestFolders(t *testing.T) {
	needArrow(t, "")
	dir := t.TempDir()
	write := func(name string, cols ...col) { writeArrow(t, filepath.Join(dir, name), cols...) }
	write("day=2024-01-02/zone=7/a.arrow", col{"id", i64, "[1, 2]"}, col{"e", arrow.ListOf(f32), "[null, null]"}, col{"x", arrow.Null, "[null, null]"})
	write("day=2024-01-02/zone=7/empty.arrow", col{"id", text, "[]"})
	write("day=2024-01-03/zone=__HIVE_DEFAULT_PARTITION__/000000_0", col{"e", arrow.ListOf(f32), "[[1, 2], [3, 4]]"}, col{"id", i64, "[3, 1]"}, col{"x", i8, "[5, 6]"}, col{"new", i8, "[8, 9]"})
	write("_temporary/0/a.arrow", col{"id", i64, "[99]"})
	for name, content := range map[string]string{"_SUCCESS": "", ".a.arrow.crc": "crc", "README.md": "hello", "zero.parquet": ""} {
		require.NoError(t, os.WriteFile(filepath.Join(dir, name), []byte(content), 0o600))
	}
	var warnings []string
	d := open(t, dir, collect(&warnings))
	require.Len(t, warnings, 2)
	assert.Contains(t, warnings[0], "README.md: left out")
	assert.Contains(t, warnings[1], "zero.parquet: left out, as it is empty")

	err := columnar.Convert(t.Context(), out(t), d, byID)
	assert.ErrorContains(t, err, `000000_0: column "id", row 1: bad key: "1" repeats the key of row 0 of `+filepath.Join(dir, "day=2024-01-02/zone=7/a.arrow"))

	f, keys := convert(t, d, byID, columnar.WithLastRepeat()), []int64{1, 2, 3, 99}
	assert.Equal(t, []any{[2]float32{3, 4}, nil, [2]float32{1, 2}, missing}, get[[2]float32](t, f, "e", keys...))
	assert.Equal(t, []any{int8(6), nil, int8(5), missing}, get[int8](t, f, "x", keys...))
	assert.Equal(t, []any{int8(9), nil, int8(8), missing}, get[int8](t, f, "new", keys...))
	assert.Equal(t, []any{nil, int32(7), nil, missing}, get[int32](t, f, "zone", keys...))
	assert.Equal(t, []any{int32(19725), int32(19724), int32(19725), missing}, get[int32](t, f, "day", keys...))
	assert.Equal(t, map[string]string{"day.unit": "days"}, f.Metadata())

	write("other.arrow", col{"id", i64, "[4]"}, col{"x", f32, "[1]"})
	_, err = columnar.Open(t.Context(), dir)
	assert.ErrorContains(t, err, `other.arrow: tensor: wrong dtype: column "x" is float32 here, and int8 in `)

	write("_delta_log/0.arrow", col{"id", i64, "[4]"})
	_, err = columnar.Open(t.Context(), dir)
	assert.ErrorContains(t, err, "Delta Lake")

	for _, source := range []string{t.TempDir(), "doc.go"} {
		_, err = columnar.Open(t.Context(), source)
		assert.ErrorIs(t, err, columnar.ErrNotColumnar)
	}
}

func TestNoRowsMakeAnEmptyTable(t *testing.T) {
	var warnings []string
	f := convert(t, dataset(t, col{"id", text, "[]"}, col{"x", f32, "[]"}, col{"e", arrow.ListOf(f32), "[]"}), byID, collect(&warnings))
	assert.Equal(t, []any{missing}, get[float32](t, f, "x", "a"))
	assert.Contains(t, strings.Join(warnings, ""), `left out column "e"`)
}

func TestCancellingAndMisplacedOptions(t *testing.T) {
	d, path := open(t, "testdata/paged.parquet"), out(t)
	ctx, cancel := context.WithCancel(t.Context())
	require.ErrorIs(t, columnar.Convert(ctx, path, d, byID, columnar.WithProgress(func(_, _ int64) { cancel() })), context.Canceled)
	assert.NoFileExists(t, path)
	for _, opt := range []columnar.Option{columnar.WithDeletes("1"), columnar.WithPartitions(2), columnar.WithDType(tensor.I8)} {
		assert.ErrorIs(t, columnar.Convert(t.Context(), path, d, opt), errors.ErrUnsupported)
	}
}
