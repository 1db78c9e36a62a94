package columnar_test

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"math"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/apache/arrow-go/v18/arrow"
	"github.com/apache/arrow-go/v18/arrow/array"
	"github.com/apache/arrow-go/v18/arrow/ipc"
	"github.com/apache/arrow-go/v18/arrow/memory"
	"github.com/parquet-go/parquet-go/encoding/thrift"
	"github.com/parquet-go/parquet-go/format"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/tensorbop/tensorbop/internal/testing/limittest"
	"github.com/tensorbop/tensorbop/tensor/columnar"
	"github.com/tensorbop/tensorbop/tensor/store"
)

// A forgery is a Parquet file of one column, x, and one page, whose every claim can be set.
type forgery struct {
	schema []format.SchemaElement // below the root
	rows   int64
	values int32
	codec  format.CompressionCodec
	size   int32 // of the page when decompressed; 0 for the truth
	page   []byte
}

func element(repetition format.FieldRepetitionType, children int32) format.SchemaElement {
	e := format.SchemaElement{Name: "x", RepetitionType: thrift.New(repetition), NumChildren: thrift.New(children)}
	if children == 0 {
		e.Type = thrift.New(format.Int64)
	}
	return e
}

func marshal(t testing.TB, v any) []byte {
	data, err := thrift.Marshal(new(thrift.CompactProtocol), v)
	require.NoError(t, err)
	return data
}

func writeParquet(t testing.TB, pages, footer []byte) string {
	path := filepath.Join(t.TempDir(), "forged.parquet")
	data := slices.Concat([]byte("PAR1"), pages, footer, binary.LittleEndian.AppendUint32(nil, uint32(len(footer))), []byte("PAR1"))
	require.NoError(t, os.WriteFile(path, data, 0o600))
	return path
}

func (f forgery) write(t testing.TB) string {
	if f.schema == nil {
		f.schema = []format.SchemaElement{element(format.Required, 0)}
	}
	pages := append(marshal(t, format.PageHeader{
		UncompressedPageSize: max(f.size, int32(len(f.page))), CompressedPageSize: int32(len(f.page)),
		DataPageHeader: thrift.New(format.DataPageHeader{NumValues: f.values, DefinitionLevelEncoding: format.RLE, RepetitionLevelEncoding: format.RLE}),
	}), f.page...)
	chunk := format.ColumnChunk{MetaData: format.ColumnMetaData{
		Type: format.Int64, Codec: f.codec, NumValues: max(f.rows, int64(f.values)), TotalCompressedSize: int64(len(pages)), DataPageOffset: 4,
	}}
	return writeParquet(t, pages, marshal(t, format.FileMetaData{
		Schema:  append([]format.SchemaElement{element(format.Required, 1)}, f.schema...),
		NumRows: f.rows, RowGroups: []format.RowGroup{{Columns: []format.ColumnChunk{chunk}, NumRows: f.rows}},
	}))
}

// levels encodes runs, each a count and a level, with their size before them.
func levels(runs ...uint64) []byte {
	var data []byte
	for run := range slices.Chunk(runs, 2) {
		data = append(binary.AppendUvarint(data, run[0]<<1), byte(run[1]))
	}
	return append(binary.LittleEndian.AppendUint32(nil, uint32(len(data))), data...)
}

func convertAny(t *testing.T, source string, opts ...columnar.Option) error {
	d, err := columnar.Open(t.Context(), source, opts...)
	if err == nil {
		err = columnar.Convert(t.Context(), out(t), d)
	}
	if err != nil {
		assert.ErrorContains(t, err, source)
	}
	return err
}

func TestParquetLimits(t *testing.T) {
	limittest.Run(t, 96<<20, func(t *testing.T) {
		one := forgery{rows: 1, values: 1, page: make([]byte, 8)}
		require.NoError(t, convertAny(t, one.write(t)))
		nested := func(depth int) forgery {
			f := one
			f.schema = append(slices.Repeat([]format.SchemaElement{element(format.Required, 1)}, depth-1), element(format.Required, 0))
			return f
		}
		require.NoError(t, convertAny(t, nested(64).write(t)))
		row := func(length uint64) forgery {
			page := slices.Concat(levels(1, 0, length-1, 1), levels(length, 1))
			return forgery{schema: []format.SchemaElement{element(format.Repeated, 0)}, rows: 1, values: int32(length), page: page}
		}
		for want, f := range map[string]forgery{
			"nested over 64 deep":               nested(65),
			"fewer than 2^40 rows":              {rows: 1 << 40, values: 1, page: one.page},
			"fewer rows than its row group":     {rows: 1 << 39, values: 1, page: one.page},
			"fewer values than it announces":    {rows: math.MaxInt32, values: math.MaxInt32, page: one.page},
			"Snappy data cannot hold":           {rows: 1, values: 1, page: one.page, codec: format.Snappy, size: math.MaxInt32},
			"a row has over 67108864 bytes":     row(8<<20 + 1),
			"limit exceeded: a row has over 67": row(math.MaxInt32),
		} {
			assert.ErrorContains(t, convertAny(t, f.write(t)), want)
		}
		bomb := forgery{rows: 1, values: 1, page: make([]byte, 1<<16), codec: format.Zstd, size: math.MaxInt32}
		assert.ErrorContains(t, convertAny(t, bomb.write(t), columnar.WithMaxDecodedSize(1<<30)), "columnar.WithMaxDecodedSize")
		assert.ErrorContains(t, convertAny(t, one.write(t), columnar.WithMaxHeaderSize(20)), "columnar.WithMaxHeaderSize")

		// The schema, field 2, as a list of many empty structs; and an unknown field of structs within structs.
		many := append(binary.AppendUvarint([]byte{0x29, 0xFC}, 1<<20+1), make([]byte, 1<<20+2)...)
		assert.ErrorIs(t, convertAny(t, writeParquet(t, nil, many)), store.ErrLimit)
		assert.ErrorContains(t, convertAny(t, writeParquet(t, nil, bytes.Repeat([]byte{0xFC}, 20<<20))), "nested too deeply")
	}, "A Parquet footer, or the metadata of an Arrow message", "Memory for the pages of a Parquet file, or for an Arrow record batch",
		"Columns, and row groups, of a Parquet file", "Nesting of a Parquet or Arrow schema", "Bytes of one row of Parquet or Arrow data")
}

func zeros(rows int) arrow.RecordBatch {
	data := array.NewData(i64, rows, []*memory.Buffer{nil, memory.NewBufferBytes(make([]byte, 8*rows))}, nil, 0, 0)
	return array.NewRecordBatch(arrow.NewSchema([]arrow.Field{{Name: "x", Type: i64}}, nil), []arrow.Array{array.MakeFromData(data)}, int64(rows))
}

func TestArrowAndFolderLimits(t *testing.T) {
	needArrow(t, "")
	limittest.Run(t, 128<<20, func(t *testing.T) {
		path := writeBatch(t, filepath.Join(t.TempDir(), "zeros.arrow"), zeros(1<<17), ipc.WithZstd())
		require.NoError(t, convertAny(t, path, columnar.WithMaxDecodedSize(1<<20+8)))
		assert.ErrorIs(t, convertAny(t, path, columnar.WithMaxDecodedSize(1<<20)), store.ErrLimit)
		assert.ErrorIs(t, convertAny(t, path, columnar.WithMaxHeaderSize(100)), store.ErrLimit)

		// Each four bytes in turn as a huge count, and as an offset that leads back to an earlier table.
		data, err := os.ReadFile(writeArrow(t, path, col{"x", arrow.StructOf(arrow.Field{Name: "y", Type: arrow.ListOf(i8)}), `[{"y": [1]}]`}))
		require.NoError(t, err)
		for at := 0; at+4 <= len(data); at += 4 {
			for _, value := range []int32{math.MaxInt32, 1 << 27, -16, -20, -24, -28, -32, -36} {
				forged := bytes.Clone(data)
				binary.LittleEndian.PutUint32(forged[at:], uint32(value))
				require.NoError(t, os.WriteFile(path, forged, 0o600))
				d, err := columnar.Open(t.Context(), path)
				if err == nil {
					err = d.Read(t.Context(), nil, func(int, []store.Values) error { return nil })
				}
				if err != nil {
					require.ErrorContains(t, err, path)
				}
			}
		}

		deep := i8
		for range 64 {
			deep = arrow.ListOf(deep)
		}
		schema := arrow.NewSchema([]arrow.Field{{Name: "x", Type: deep}}, nil)
		var stream bytes.Buffer
		require.NoError(t, ipc.NewWriter(&stream, ipc.WithSchema(schema)).Close())
		require.NoError(t, os.WriteFile(path, stream.Bytes(), 0o600))
		assert.ErrorContains(t, convertAny(t, path), "nested over 64 deep")

		dir := t.TempDir()
		writeBatch(t, filepath.Join(dir, strings.Repeat("a/", 33), "x.arrow"), zeros(1))
		assert.ErrorContains(t, convertAny(t, dir), "nested over 32 deep")
		assert.NoError(t, convertAny(t, filepath.Join(dir, "a")))

		long := dataset(t, col{"id", text, []string{"a", strings.Repeat("k", 65536)}}, col{"x", i8, "[1, 2]"})
		assert.ErrorContains(t, columnar.Convert(t.Context(), out(t), long, byID), `column "id", row 1: limit exceeded`)
	}, "Depth of a folder of Parquet or Arrow files")
}

func TestMemoryDoesNotGrowWithTheRows(t *testing.T) {
	limittest.Run(t, 48<<20, func(t *testing.T) {
		const rows = 1 << 24 // in one page, and 128 MiB when decoded
		nulls := forgery{schema: []format.SchemaElement{element(format.Optional, 0)}, rows: rows, values: rows, page: levels(rows, 0)}
		total := 0
		require.NoError(t, open(t, nulls.write(t)).Read(t.Context(), []string{"x"}, func(n int, values []store.Values) error {
			if total += n; slices.Contains(values[0].Nulls, false) || len(values[0].Nulls) != n {
				return fmt.Errorf("a value before row %d", total)
			}
			return nil
		}))
		assert.Equal(t, rows, total)
	})
}
