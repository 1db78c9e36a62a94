package columnar_test

import (
	"io/fs"
	"math/rand/v2"
	"path/filepath"
	"strconv"
	"testing"

	"github.com/apache/arrow-go/v18/arrow"
	"github.com/apache/arrow-go/v18/arrow/array"
	"github.com/apache/arrow-go/v18/arrow/memory"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/tensorbop/tensorbop/tensor/columnar"
	"github.com/tensorbop/tensorbop/tensor/repo"
	"github.com/tensorbop/tensorbop/tensor/store"
)

// randomRows has incompressible values, and nulls, for some keys.
func randomRows(t *testing.T, random *rand.Rand, kind arrow.DataType, keys []string) *columnar.Dataset {
	b := array.NewRecordBuilder(memory.DefaultAllocator, arrow.NewSchema([]arrow.Field{
		{Name: "id", Type: kind}, {Name: "score", Type: f64, Nullable: true}, {Name: "embedding", Type: arrow.FixedSizeListOf(8, f32)},
	}, nil))
	for _, k := range keys {
		require.NoError(t, b.Field(0).AppendValueFromString(k))
		b.Field(1).(*array.Float64Builder).AppendValues([]float64{random.NormFloat64()}, []bool{random.IntN(10) > 0})
		list := b.Field(2).(*array.FixedSizeListBuilder)
		list.Append(true)
		for range 8 {
			list.ValueBuilder().(*array.Float32Builder).Append(float32(random.NormFloat64()))
		}
	}
	return open(t, writeBatch(t, filepath.Join(t.TempDir(), "rows.arrow"), b.NewRecordBatch()))
}

func bytesIn(t *testing.T, path string) (total int64) {
	require.NoError(t, filepath.Walk(path, func(_ string, info fs.FileInfo, err error) error {
		if err == nil && !info.IsDir() {
			total += info.Size()
		}
		return err
	}))
	return total
}

func TestASmallUpdateReachesAFollowerAsASmallPatch(t *testing.T) {
	needArrow(t, "")
	const rows = 80_000 // of which each case changes 1%
	for name, c := range map[string]struct {
		kind           arrow.DataType
		added, deleted int
		opts           []columnar.Option
	}{
		"growing.tbop":   {i64, 400, 100, nil},
		"shrinking.tbop": {text, 100, 400, nil},
		"partitions":     {text, 250, 250, []columnar.Option{columnar.WithPartitions(4)}},
	} {
		t.Run(name, func(t *testing.T) {
			random, keys := rand.New(rand.NewPCG(1, 2)), make([]string, rows+c.added)
			for i := range keys {
				keys[i] = strconv.FormatInt(random.Int64()>>random.IntN(20), 10) // strings of many lengths
			}
			path, location := filepath.Join(t.TempDir(), name), t.TempDir()
			require.NoError(t, columnar.Convert(t.Context(), path, randomRows(t, random, c.kind, keys[:rows]), append(c.opts, byID)...))
			r, err := repo.Open(t.Context(), location)
			require.NoError(t, err)
			defer r.Close()
			old := openTable(t, path)
			_, err = r.Publish(t.Context(), old, nil)
			require.NoError(t, err)

			random.Shuffle(rows, func(i, j int) { keys[i], keys[j] = keys[j], keys[i] })
			next := filepath.Join(t.TempDir(), name)
			summary, err := columnar.Update(t.Context(), next, old, randomRows(t, random, c.kind, keys[rows-300:]), byID, columnar.WithDeletes(keys[:c.deleted]...))
			require.NoError(t, err)
			require.EqualValues(t, rows/100, summary.Replaced+summary.Added+summary.Deleted)

			follower := repo.NewFollower(r)
			for checkout, err := range follower.Versions(t.Context()) {
				require.NoError(t, err)
				if checkout.Version.Number == 1 {
					_, err = r.Publish(t.Context(), openTable(t, next), nil)
					require.NoError(t, err)
					continue
				}
				table := checkout.Files[0]
				if len(checkout.Files) > 1 {
					table, err = store.Join(checkout.Files...)
					require.NoError(t, err)
					defer table.Close()
				}
				want := get[[8]float32](t, openTable(t, next), "embedding", keys...)
				assert.Equal(t, want, get[[8]float32](t, table, "embedding", keys...))
				break
			}
			status := follower.Status()
			assert.EqualValues(t, max(len(old.Partitions()), 1), status.Patched)
			share := float64(status.PatchBytes) / float64(bytesIn(t, next))
			t.Logf("the follower fetched %.2f%% of the table's bytes", 100*share)
			assert.Less(t, share, 0.05)
		})
	}
}
