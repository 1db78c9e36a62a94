package columnar_test

import (
	"encoding/binary"
	"encoding/json"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/apache/arrow-go/v18/arrow"
	"github.com/apache/arrow-go/v18/arrow/array"
	"github.com/apache/arrow-go/v18/arrow/ipc"
	"github.com/apache/arrow-go/v18/arrow/memory"
	"github.com/stretchr/testify/require"

	"github.com/tensorbop/tensorbop/internal/cast"
	"github.com/tensorbop/tensorbop/tensor/columnar"
	"github.com/tensorbop/tensorbop/tensor/store"
)

// samples are written by testdata/make.py, and all have the same rows.
var samples = []string{"snappy.parquet", "paged.parquet", "delta.parquet", "checksums.parquet", "plain.arrow", "lz4.feather", "zstd.arrows"}

func needArrow(t testing.TB, name string) {
	if !cast.LittleEndian && !strings.HasSuffix(name, ".parquet") {
		t.Skip("Arrow is read only on little-endian CPUs")
	}
}

// A col is a column to write. Its values are a JSON array, as text or as a Go slice.
type col struct {
	name   string
	kind   arrow.DataType
	values any
}

var (
	i8, i32, i64 = arrow.PrimitiveTypes.Int8, arrow.PrimitiveTypes.Int32, arrow.PrimitiveTypes.Int64
	u64          = arrow.PrimitiveTypes.Uint64
	f32, f64     = arrow.PrimitiveTypes.Float32, arrow.PrimitiveTypes.Float64
	text         = arrow.BinaryTypes.String
)

func writeArrow(t require.TestingT, path string, cols ...col) string {
	var fields []arrow.Field
	var arrays []arrow.Array
	for _, c := range cols {
		values, isText := c.values.(string)
		if !isText {
			data, err := json.Marshal(c.values)
			require.NoError(t, err)
			values = string(data)
		}
		a, _, err := array.FromJSON(memory.DefaultAllocator, c.kind, strings.NewReader(values))
		require.NoError(t, err)
		fields, arrays = append(fields, arrow.Field{Name: c.name, Type: c.kind, Nullable: true}), append(arrays, a)
	}
	return writeBatch(t, path, array.NewRecordBatch(arrow.NewSchema(fields, nil), arrays, int64(arrays[0].Len())))
}

func writeBatch(t require.TestingT, path string, batch arrow.RecordBatch, opts ...ipc.Option) string {
	require.NoError(t, os.MkdirAll(filepath.Dir(path), 0o700))
	file, err := os.Create(path)
	require.NoError(t, err)
	defer file.Close()
	w, err := ipc.NewFileWriter(file, append(opts, ipc.WithSchema(batch.Schema()))...)
	require.NoError(t, err)
	require.NoError(t, w.Write(batch))
	require.NoError(t, w.Close())
	return path
}

func dataset(t *testing.T, cols ...col) *columnar.Dataset {
	t.Helper()
	needArrow(t, "")
	return open(t, writeArrow(t, filepath.Join(t.TempDir(), "in.arrow"), cols...))
}

func open(t testing.TB, source string, opts ...columnar.Option) *columnar.Dataset {
	t.Helper()
	d, err := columnar.Open(t.Context(), source, opts...)
	require.NoError(t, err)
	return d
}

func openTable(t testing.TB, path string) *store.File {
	t.Helper()
	f, err := store.Open(path)
	require.NoError(t, err)
	t.Cleanup(func() { _ = f.Close() })
	return f
}

func out(t testing.TB) string { return filepath.Join(t.TempDir(), "out.tbop") }

var byID = columnar.WithKeyColumn("id")

func convert(t testing.TB, d *columnar.Dataset, opts ...columnar.Option) *store.File {
	t.Helper()
	path := out(t)
	require.NoError(t, columnar.Convert(t.Context(), path, d, opts...))
	return openTable(t, path)
}

func collect(warnings *[]string) columnar.Option {
	return columnar.WithWarnings(func(w string) { *warnings = append(*warnings, w) })
}

const missing = "missing"

// get returns what a column of Ts has for each key: a T, nil for a null, or missing.
func get[T any, K store.TableKey](t require.TestingT, f *store.File, name string, keys ...K) []any {
	columns, err := f.Columns(name)
	require.NoError(t, err)
	size := binary.Size(new(T))
	found, values := make([]bool, len(keys)), store.Values{Data: make([]byte, size*len(keys)), Nulls: make([]bool, len(keys))}
	require.NoError(t, store.LookupColumns(columns, keys, found, []store.Values{values}))
	rows := decode[T](t, values, len(keys))
	for i := range rows {
		if !found[i] {
			rows[i] = missing
		}
	}
	return rows
}

func decode[T any](t require.TestingT, v store.Values, count int) []any {
	typed, rows := make([]T, count), make([]any, count)
	n, err := binary.Decode(v.Data, binary.LittleEndian, typed)
	require.NoError(t, err)
	require.Len(t, v.Data, n)
	for i := range rows {
		if v.Nulls == nil || !v.Nulls[i] {
			rows[i] = typed[i]
		}
	}
	return rows
}
