package store_test

import (
	"context"
	"encoding/binary"
	"fmt"
	"io/fs"
	"maps"
	"math/rand/v2"
	"os"
	"path/filepath"
	"runtime"
	"slices"
	"strconv"
	"sync"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/tensorbop/tensorbop/internal/checked"
	"github.com/tensorbop/tensorbop/internal/partition"
	"github.com/tensorbop/tensorbop/internal/testing/limittest"
	"github.com/tensorbop/tensorbop/internal/testing/testtable"
	"github.com/tensorbop/tensorbop/tensor"
	"github.com/tensorbop/tensorbop/tensor/store"
	"github.com/tensorbop/tensorbop/wire"
)

// A cell is a column's value in one row, or nil for a null.
type cell = []byte

// A plainTable is what a table must hold, as a map.
type plainTable struct {
	kind    store.KeyKind
	columns []store.Column
	rows    map[string][]cell
}

func randomKey(random *rand.Rand, kind store.KeyKind) string {
	n := random.Uint64() >> random.IntN(56)
	switch kind {
	case store.Int64Keys:
		return strconv.FormatInt(int64(n)*int64(1-2*random.IntN(2)), 10)
	case store.Uint64Keys:
		return strconv.FormatUint(n, 10)
	case store.UUIDKeys:
		var id wire.UUID
		binary.BigEndian.PutUint64(id[3:], n)
		return id.String()
	}
	return "ü" + strconv.FormatUint(n, 2+random.IntN(30))
}

func sizeOfRow(c store.Column) int {
	size, _ := c.DType.Size(c.RowShape)
	return int(size)
}

// writeRandomTable writes a table in batches of random sizes.
func writeRandomTable(t *testing.T, random *rand.Rand, path string, partitions int) plainTable {
	want := plainTable{kind: store.KeyKind(1 + random.IntN(4)), rows: map[string][]cell{}}
	shapes := []tensor.Shape{nil, nil, {3}, {2, 5}, {0}, {700}}
	var nullRates []float64
	for i := range 1 + random.IntN(4) {
		dtype := []tensor.DType{tensor.U8, tensor.I16, tensor.I32, tensor.I64}[random.IntN(4)]
		want.columns = append(want.columns, store.Column{Name: fmt.Sprint("c", i), DType: dtype, RowShape: shapes[random.IntN(len(shapes))]})
		nullRates = append(nullRates, []float64{0, 0.01, 0.5}[random.IntN(3)])
	}
	w, err := store.CreateTable(path, want.kind, want.columns, store.WithPartitions(partitions), store.WithLastRepeat(), store.WithMetadata(map[string]string{"day": "1"}))
	require.NoError(t, err)
	defer w.Abort()
	source := rand.NewChaCha8([32]byte{byte(random.Int())})
	for range random.IntN(6) {
		keys, values := make([]string, random.IntN(400)), make([]store.Values, len(want.columns))
		for i := range keys {
			keys[i] = randomKey(random, want.kind)
			row := make([]cell, len(values))
			for c := range values {
				value, null := make(cell, sizeOfRow(want.columns[c])), random.Float64() < nullRates[c]
				_, _ = source.Read(value)
				if values[c].Data, values[c].Nulls = append(values[c].Data, value...), append(values[c].Nulls, null); !null {
					row[c] = value
				}
			}
			want.rows[keys[i]] = row
		}
		require.NoError(t, store.AppendRows(w, keys, values))
	}
	require.NoError(t, w.Commit())
	return want
}

func (p plainTable) room(n int) []store.Values {
	dst := make([]store.Values, len(p.columns))
	for c := range dst {
		dst[c] = store.Values{Data: slices.Repeat([]byte{0xAA}, n*sizeOfRow(p.columns[c])), Nulls: slices.Repeat([]bool{true}, n)}
	}
	return dst
}

// expect returns what a lookup of keys gives.
func (p plainTable) expect(keys []string) (found []bool, values []store.Values) {
	found, values = make([]bool, len(keys)), p.room(len(keys))
	for i, key := range keys {
		row, ok := p.rows[key]
		found[i] = ok
		for c, v := range values {
			size := sizeOfRow(p.columns[c])
			clear(v.Data[i*size:][:size])
			if v.Nulls[i] = ok && row[c] == nil; ok {
				copy(v.Data[i*size:], row[c])
			}
		}
	}
	return found, values
}

func (p plainTable) check(t *testing.T, f *store.File, keys []string) {
	t.Helper()
	columns, err := f.Columns()
	require.NoError(t, err)
	found, got := make([]bool, len(keys)), p.room(len(keys))
	require.NoError(t, store.LookupColumns(columns, keys, found, got))
	wantFound, want := p.expect(keys)
	require.Equal(t, wantFound, found)
	require.Equal(t, want, got)

	// The calls for one column agree, and never give a null as a value.
	first, size := columns[0], sizeOfRow(p.columns[0])
	err = store.GatherKeys(first, got[0].Data, first.Info().DType, keys, found)
	if slices.Contains(want[0].Nulls, true) {
		require.ErrorIs(t, err, store.ErrNull)
		err = store.GatherKeys(first.Stored(), got[0].Data, first.Info().DType, keys, found)
	}
	require.NoError(t, err)
	require.Equal(t, want[0].Data, got[0].Data)
	for i, key := range keys[:min(len(keys), 30)] {
		if row, ok, err := store.Lookup(first, key); want[0].Nulls[i] {
			require.ErrorIs(t, err, store.ErrNull)
		} else if require.NoError(t, err); assert.Equal(t, wantFound[i], ok) && ok {
			require.Equal(t, string(want[0].Data[i*size:][:size]), string(row.Data))
		}
	}
}

// checkByNumber reads all of f in the order of its rows.
func (p plainTable) checkByNumber(t *testing.T, f *store.File) {
	t.Helper()
	columns, err := f.Columns()
	require.NoError(t, err)
	keys, rows := make([]string, columns[0].Rows()), make([]int64, columns[0].Rows())
	require.NoError(t, store.ReadKeys(columns[0].Keys(), keys, 0))
	require.Equal(t, slices.Sorted(maps.Keys(p.rows)), slices.Sorted(slices.Values(keys)))
	for i := range rows {
		rows[i] = int64(i)
	}
	_, want := p.expect(keys)
	got := p.room(len(rows))
	require.NoError(t, store.GatherColumns(columns, rows, got))
	require.Equal(t, want, got)
}

func TestRandomPartitioningsAgreeWithAMap(t *testing.T) {
	for seed := range uint64(40) {
		t.Run(fmt.Sprint("seed ", seed), func(t *testing.T) {
			random, dir := rand.New(rand.NewPCG(seed, 18)), t.TempDir()
			path, count := filepath.Join(dir, "table"), []int{1, 2, 3, 4, 7, 16}[random.IntN(6)]
			if seed%20 == 0 {
				count = 70 // more than are grouped in one pass
			}
			want := writeRandomTable(t, random, path, count)
			keys := slices.Sorted(maps.Keys(want.rows))
			for range 100 {
				keys = append(keys, randomKey(random, want.kind))
			}
			random.Shuffle(len(keys), func(i, j int) { keys[i], keys[j] = keys[j], keys[i] })

			f := openPartitioned(t, path)
			require.Len(t, f.Partitions(), count)
			require.Equal(t, map[string]string{"day": "1"}, f.Metadata())
			require.NoError(t, f.Verify())
			want.check(t, f, keys)
			want.checkByNumber(t, f)

			single := filepath.Join(dir, "single.tbop")
			require.NoError(t, store.Convert(context.Background(), single, f))
			want.check(t, openPartitioned(t, single), keys)

			held := random.Perm(count)[:1+random.IntN(count)]
			some := openPartitioned(t, path, store.WithHeldPartitions(held...))
			if len(held) == 1 {
				some = openPartitioned(t, filepath.Join(path, partition.FileName(held[0], count)))
			}
			if seed%3 == 0 { // a copy refuses the same keys
				require.NoError(t, store.Convert(context.Background(), single+".some.tbop", some))
				some = openPartitioned(t, single+".some.tbop")
				require.NoError(t, some.Verify())
			}
			columns, err := some.Columns()
			require.NoError(t, err)
			want.check(t, some, slices.DeleteFunc(keys, func(key string) bool {
				_, _, err := store.Find(columns[0].Keys(), key)
				if p, _ := partition.OfText(key, want.kind.String(), count); slices.Contains(held, p) {
					require.NoError(t, err)
					return false
				}
				require.ErrorIs(t, err, store.ErrNotHeld)
				require.ErrorIs(t, store.LookupColumns(columns, []string{key}, make([]bool, 1), want.room(1)), store.ErrNotHeld)
				return true
			}))
		})
	}
}

func openPartitioned(t *testing.T, path string, opts ...store.Option) *store.File {
	t.Helper()
	f, err := store.Open(path, opts...)
	require.NoError(t, err)
	t.Cleanup(func() { assert.NoError(t, f.Close()) })
	return f
}

func TestAFolderWithAMissingOrStalePartitionIsRefused(t *testing.T) {
	name := func(dir string, index int) string { return filepath.Join(dir, partition.FileName(index, 4)) }
	for text, spoil := range map[string]func(dir, other string) error{
		"lacks partition 2 of 4":           func(dir, _ string) error { return os.Remove(name(dir, 2)) },
		"are of different builds":          func(dir, other string) error { return os.Rename(name(other, 2), name(dir, 2)) },
		"holds partition 1 of 4, not what": func(dir, other string) error { return os.Rename(name(other, 1), name(dir, 2)) },
		"remove the stale ones": func(dir, other string) error {
			return os.Rename(name(other, 1), filepath.Join(dir, partition.FileName(1, 2)))
		},
		"not a partition": func(dir, _ string) error { return testtable.Write(name(dir, 2), 100, 1) },
	} {
		dir := testtable.Folder(t, 100, 1, 4)
		require.NoError(t, spoil(dir, testtable.Folder(t, 100, 2, 4)))
		_, err := store.Open(dir)
		assert.ErrorContains(t, err, text)
	}
	dir := testtable.Folder(t, 100, 1, 4)
	_, err := store.Open(dir, store.WithHeldPartitions(1, 4))
	assert.ErrorContains(t, err, "no partition 4")
	require.NoError(t, os.Remove(name(dir, 2)))
	assert.Equal(t, "0,3 of 4", openPartitioned(t, dir, store.WithHeldPartitions(3, 0)).Metadata()["tensorbop.held"])

	first := openPartitioned(t, name(dir, 0))
	_, err = store.Join(first, first)
	assert.ErrorContains(t, err, "are both partition 0")
	_, err = store.Join()
	assert.Error(t, err)
}

func TestVerifyFindsAKeyInTheWrongPartition(t *testing.T) {
	plain, labelled := filepath.Join(t.TempDir(), "plain.tbop"), filepath.Join(t.TempDir(), "labelled.tbop")
	require.NoError(t, testtable.Write(plain, 100, 1))
	label := partition.Label{Index: 0, Count: 2, Build: store.Digest{}.String()}
	require.NoError(t, store.Convert(t.Context(), labelled, openPartitioned(t, plain), store.WithMetadata(label.Metadata())))
	assert.ErrorContains(t, openPartitioned(t, labelled).Verify(), "belongs to partition 1")
}

func TestAFolderIsNeverSeenHalfReplaced(t *testing.T) {
	if runtime.GOOS != "linux" {
		t.Skip("elsewhere the folder is absent for an instant")
	}
	dir := testtable.Folder(t, 200, 1, 4)
	ctx, stop := context.WithCancel(t.Context())
	var writer sync.WaitGroup
	defer writer.Wait()
	writer.Go(func() {
		defer stop()
		for version := 2; version < 15; version++ {
			assert.NoError(t, testtable.Write(dir, 200, version, store.WithPartitions(3+version%3)))
		}
	})
	for ctx.Err() == nil {
		f, err := store.Open(dir)
		require.NoError(t, err)
		_, err = testtable.CheckFile(f, 200)
		require.NoError(t, err)
		require.NoError(t, f.Close())
	}
}

func TestTheBuildFollowsFromTheContent(t *testing.T) {
	build := func(version int, opts ...store.Option) string {
		dir := filepath.Join(t.TempDir(), "table")
		require.NoError(t, testtable.Write(dir, 100, version, append(opts, store.WithPartitions(2))...))
		p, ok := openPartitioned(t, dir).Partitions()[1].Partition()
		require.Equal(t, []any{1, 2, true}, []any{p.Index, p.Count, ok})
		return p.Build
	}
	assert.Equal(t, build(1), build(1))
	assert.NotEqual(t, build(1), build(2))
	assert.NotEqual(t, build(1), build(1, store.WithMetadata(map[string]string{"a": "b"})))
}

func TestAFailedPartitionedBuildNamesTheRowsAndLeavesNothing(t *testing.T) {
	parent := t.TempDir()
	w, err := store.CreateTable(filepath.Join(parent, "table"), store.Int64Keys, []store.Column{{Name: "a", DType: tensor.U8}}, store.WithPartitions(3))
	require.NoError(t, err)
	for _, keys := range [][]int64{{1, 2, 3, 4, 5, -6, 7}, {8, 9, -6, 10}} {
		require.NoError(t, store.AppendRows(w, keys, []store.Values{{Data: make([]byte, len(keys))}}))
	}
	assert.ErrorContains(t, store.AppendRows(w, []string{"1", "x"}, []store.Values{{Data: make([]byte, 2)}}), "row 12")
	var repeat *store.RepeatedKeyError
	require.ErrorAs(t, w.Commit(), &repeat)
	assert.Equal(t, store.RepeatedKeyError{Key: "-6", First: 5, Second: 9}, *repeat)
	assert.ErrorIs(t, w.Commit(), fs.ErrClosed)
	left, err := os.ReadDir(parent)
	require.NoError(t, err)
	assert.Empty(t, left)
}

func TestALookupInPartitionsAllocatesNothing(t *testing.T) {
	if checked.Enabled {
		t.Skip("the race detector empties pools")
	}
	columns, err := openPartitioned(t, testtable.Folder(t, 5000, 1, 4)).Columns()
	require.NoError(t, err)
	keys, found, dst := testtable.Keys(0, 256), make([]bool, 256), testtable.Room(256)
	assert.Zero(t, testing.AllocsPerRun(50, func() { require.NoError(t, store.LookupColumns(columns, keys, found, dst)) }))
}

func TestTheFrozenPartitionsStillOpen(t *testing.T) {
	f := openPartitioned(t, "testdata/partitions")
	require.NoError(t, f.Verify())
	version, err := testtable.CheckFile(f, 20)
	require.NoError(t, err)
	assert.Equal(t, 1, version)
}

func TestLimitOnPartitions(t *testing.T) {
	limittest.Run(t, 256<<20, func(t *testing.T) {
		atAndPast(t, 4096, "1 to 4096 partitions", func(n int) error {
			w, err := store.CreateTable(tempPath(t, "table"), store.Int64Keys, testtable.Columns, store.WithPartitions(n))
			if err == nil {
				w.Abort()
			}
			return err
		})
	}, "Partitions of a table")
}
