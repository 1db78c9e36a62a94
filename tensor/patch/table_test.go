package patch_test

import (
	"fmt"
	"math/rand/v2"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/tensorbop/tensorbop/tensor"
	"github.com/tensorbop/tensorbop/tensor/patch"
	"github.com/tensorbop/tensorbop/tensor/store"
)

// A row of a table has a key, and a seed that decides its values.
type row struct{ id, seed uint64 }

func newRows(r *rand.Rand, n int) []row {
	rows := make([]row, n)
	for i := range rows {
		rows[i] = row{r.Uint64(), r.Uint64()}
	}
	return rows
}

func (r row) key(kind store.KeyKind) string {
	switch kind {
	case store.Uint64Keys:
		return fmt.Sprint(r.id)
	case store.Int64Keys:
		return fmt.Sprint(int64(r.id))
	case store.UUIDKeys:
		return fmt.Sprintf("%08x-0000-4000-8000-%012x", r.id>>32, uint32(r.id))
	}
	return fmt.Sprintf("user%s%x", strings.Repeat("é", int(r.id%4)), r.id)
}

// saveTable writes a table of an embedding, and a score that is null if its seed is a multiple of 10.
func saveTable(t testing.TB, kind store.KeyKind, rows []row) *store.File {
	t.Helper()
	path := filepath.Join(t.TempDir(), "table.tbop")
	w, err := store.CreateTable(path, kind, []store.Column{{Name: "embedding", DType: tensor.F32, RowShape: tensor.Shape{4}}, {Name: "score", DType: tensor.I64}})
	require.NoError(t, err)
	defer w.Abort()
	keys, values := make([]string, len(rows)), make([]store.Values, 2)
	for i, r := range rows {
		keys[i] = r.key(kind)
		values[0].Data = le.AppendUint64(le.AppendUint64(values[0].Data, r.seed*3), r.seed*r.seed)
		values[1].Data, values[1].Nulls = le.AppendUint64(values[1].Data, r.seed), append(values[1].Nulls, r.seed%10 == 0)
	}
	require.NoError(t, store.AppendRows(w, keys, values))
	require.NoError(t, w.Commit())
	return open(t, path)
}

// update replaces, deletes and adds rows, and keeps the others in place where it can.
func update(r *rand.Rand, rows []row, replaced, deleted, added int) []row {
	rows = slices.Clone(rows)
	for range replaced {
		rows[r.IntN(len(rows))].seed = r.Uint64()
	}
	for range deleted {
		rows[r.IntN(len(rows))], rows = rows[len(rows)-1], rows[:len(rows)-1]
	}
	return append(rows, newRows(r, added)...)
}

func requireTablePatch(t *testing.T, base, result *store.File) []byte {
	t.Helper()
	data := diff(t, patch.File(base), patch.File(result))
	patched := patchFile(t, data, patch.File(base))
	require.Equal(t, digest(t, result), digest(t, patched))
	require.Equal(t, result.Tensors(), patched.Tensors())
	return data
}

func TestAnUpdateOfOnePercentOfATableTravelsInUnderTwoPercent(t *testing.T) {
	for _, kind := range []store.KeyKind{store.StringKeys, store.Uint64Keys, store.Int64Keys, store.UUIDKeys} {
		n := 70_000 // over one group of keys
		if testing.Short() && kind != store.StringKeys {
			continue
		}
		r := random(uint64(kind))
		first := newRows(r, n)
		second := update(r, first, 300, 100, 300)
		third := update(r, second, 300, 300, 100)
		files := []*store.File{saveTable(t, kind, first), saveTable(t, kind, second), saveTable(t, kind, third)}
		chain := patch.File(files[0])
		for i := range 2 {
			data := diff(t, chain, patch.File(files[i+1]))
			require.Less(t, len(data), n*(24+len(first[0].key(kind))/2)/50, kind)
			var err error
			chain, err = parse(t, data).On(t.Context(), chain)
			require.NoError(t, err)
		}
		path := filepath.Join(t.TempDir(), "patched.tbop")
		require.NoError(t, chain.Write(t.Context(), path))
		patched := open(t, path)
		require.NoError(t, patched.Verify())
		require.Equal(t, digest(t, files[2]), digest(t, patched))
		require.Equal(t, files[2].Tensors(), patched.Tensors())
	}
}

func TestKeysAndNullsComeAndGo(t *testing.T) {
	rows := []row{{1, 1}, {2, 2}, {3, 3}}
	files := []*store.File{
		save(t, "plain.tbop", model{noise(random(1), "score", tensor.I64, 3)}),
		saveTable(t, store.Uint64Keys, nil),
		saveTable(t, store.Uint64Keys, rows),
		saveTable(t, store.Uint64Keys, []row{{1, 10}, {2, 2}, {3, 3}}),
		saveTable(t, store.Uint64Keys, []row{{1, 1}, {2, 2}, {4, 3}}),
		saveTable(t, store.StringKeys, rows),
	}
	for _, base := range files {
		for _, result := range files {
			requireTablePatch(t, base, result)
		}
	}
	// In place, a row would silently get another key's values, or a null a value.
	for _, result := range files[3:] {
		requireRefused(t, parse(t, diff(t, patch.File(files[2]), patch.File(result))), load(t, patch.File(files[2])), patch.ErrLayout)
	}
}

func TestPaddedTablesAndLongKeys(t *testing.T) {
	padded := func(keys []string) *store.File {
		path := filepath.Join(t.TempDir(), "padded.tbop")
		w, err := store.Create(path, []store.Info{{Name: "x", DType: tensor.U8, Shape: tensor.Shape{50}, Keys: store.StringKeys}})
		require.NoError(t, err)
		x, err := w.Tensor("x")
		require.NoError(t, err)
		x.AllowPadding()
		_, err = x.Write(make([]byte, 50))
		require.NoError(t, err)
		require.NoError(t, store.AddKeys(x, keys...))
		require.NoError(t, w.Commit())
		return open(t, path)
	}
	long := []string{""}
	for i := range 40 {
		long = append(long, fmt.Sprintf("%65535d", i))
	}
	require.Equal(t, 2, kindsOf(requireTablePatch(t, padded([]string{"a", "b"}), padded(long)))[keysFrame])
	requireTablePatch(t, padded(long), padded(long[:3]))
}
