package columnar

import (
	"bytes"
	"context"
	"errors"
	"os"
	"path/filepath"
	"runtime"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/tensorbop/tensorbop/internal/cast"
	"github.com/tensorbop/tensorbop/tensor/columnar/internal/column"
	"github.com/tensorbop/tensorbop/tensor/store"
)

// inMemory is a source that does not lend, so that reading outside it panics.
type inMemory []byte

func (m inMemory) Size() int64                         { return int64(len(m)) }
func (inMemory) Stamp(context.Context) (string, error) { return "", nil }
func (inMemory) Close() error                          { return nil }
func (m inMemory) ReadAt(_ context.Context, p []byte, offset int64) error {
	copy(p, slices.Clip(m)[offset:offset+int64(len(p))])
	return nil
}

var errEnough = errors.New("enough")

// readAll returns the bytes of every column that can be read, up to a few megabytes.
func readAll(ctx context.Context, data []byte) (all []byte, err error) {
	p := &part{path: "in.parquet", name: "in.parquet", piped: inMemory(data)}
	d := &Dataset{name: p.name, parts: []*part{p}, byName: map[string]*field{}}
	if err := p.parse(ctx, column.Limits{Header: 1 << 20, Decoded: 16 << 20}); err != nil {
		return nil, err
	}
	if err := d.addColumns(d.parts); err != nil {
		return nil, err
	}
	if err := d.measure(ctx); err != nil {
		return nil, err
	}
	fields := slices.DeleteFunc(slices.Clone(d.fields), func(f *field) bool { return f.Kind == column.Other })
	rows := 0
	err = d.scan(ctx, fields, func(b *batch) error {
		for i, block := range b.blocks {
			if f := fields[i]; f.Kind == column.Text && len(block.Ends) != b.rows || f.Kind != column.Text && len(block.Data) != b.rows*f.RowSize() {
				panic("a block does not have its batch's rows")
			}
			all = append(append(all, block.Data...), cast.Bytes(block.Nulls)...)
		}
		if rows += b.rows; len(all) > 4<<20 || rows > 1<<20 {
			return errEnough
		}
		return nil
	})
	if errors.Is(err, errEnough) {
		err = nil
	}
	return all, err
}

func checkRefusal(t testing.TB, err error) {
	t.Helper()
	kinds := []error{store.ErrFormat, store.ErrCorrupt, store.ErrLimit, ErrValue, errors.ErrUnsupported}
	if !slices.ContainsFunc(kinds, func(kind error) bool { return errors.Is(err, kind) }) || !strings.HasPrefix(err.Error(), "in.parquet: ") {
		t.Fatalf("an error of no known kind, or without the file's name: %v", err)
	}
}

func sampleFiles(t testing.TB) map[string][]byte {
	paths, err := filepath.Glob("testdata/*.*")
	require.NoError(t, err)
	files := map[string][]byte{}
	for _, path := range paths {
		if filepath.Ext(path) == ".parquet" || cast.LittleEndian && filepath.Ext(path) != ".py" {
			files[filepath.Base(path)], err = os.ReadFile(path)
			require.NoError(t, err)
		}
	}
	return files
}

func TestEveryCutIsRefused(t *testing.T) {
	for name, data := range sampleFiles(t) {
		for size := range data {
			_, err := readAll(t.Context(), data[:size])
			require.ErrorIs(t, err, store.ErrFormat, "%s cut to %d bytes", name, size)
			checkRefusal(t, err)
		}
	}
}

func TestDamageCostsLittleMemory(t *testing.T) {
	step := 3
	if testing.Short() {
		step = 61
	}
	for name, data := range sampleFiles(t) {
		var before, after runtime.MemStats
		refused := 0
		for at := 0; at < len(data); at += step {
			damaged := bytes.Clone(data)
			copy(damaged[at:], [][]byte{{0xFF, 0xFF, 0xFF, 0x7F}, {data[at] ^ 0x40}}[at/step%2])
			runtime.ReadMemStats(&before)
			_, err := readAll(t.Context(), damaged)
			runtime.ReadMemStats(&after)
			require.Less(t, after.TotalAlloc-before.TotalAlloc, uint64(256<<20), "%s damaged at %d", name, at)
			if err != nil {
				checkRefusal(t, err)
				refused++
			}
		}
		assert.Greater(t, refused, len(data)/step/4, name)
	}
}

func TestPageChecksumsAreChecked(t *testing.T) {
	data := sampleFiles(t)["checksums.parquet"]
	want, err := readAll(t.Context(), data)
	require.NoError(t, err)
	failed := 0
	for at := range len(data) - 8 - int(data[len(data)-8]) - 256*int(data[len(data)-7]) { // up to the footer
		damaged := bytes.Clone(data)
		damaged[at] ^= 0x80
		if got, err := readAll(t.Context(), damaged); err == nil {
			require.Equal(t, want, got, "damaged at %d", at)
		} else if errors.Is(err, store.ErrCorrupt) {
			failed++
		}
	}
	assert.Greater(t, failed, 1000)
}

func TestAnArrowVectorShorterThanTheSchemaNeeds(t *testing.T) {
	data := sampleFiles(t)["lz4.feather"]
	if data == nil {
		t.Skip("Arrow is read only on little-endian CPUs")
	}
	data[786] = 100 // the counts of the views' buffers become an empty vector, with a huge number after it
	_, err := readAll(t.Context(), data)
	require.ErrorIs(t, err, store.ErrFormat)
}

func fuzz(f *testing.F, parquet bool) {
	for name, data := range sampleFiles(f) {
		if strings.HasSuffix(name, ".parquet") == parquet {
			f.Add(data)
		}
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		if _, err := readAll(t.Context(), data); err != nil {
			checkRefusal(t, err)
		}
	})
}

func FuzzParquet(f *testing.F) { fuzz(f, true) }
func FuzzArrow(f *testing.F)   { fuzz(f, false) }
