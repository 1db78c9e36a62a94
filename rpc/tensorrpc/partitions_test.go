package tensorrpc_test

import (
	"context"
	"fmt"
	"math/rand/v2"
	"path/filepath"
	"slices"
	"strconv"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/tensorbop/tensorbop/arena"
	"github.com/tensorbop/tensorbop/internal/partition"
	"github.com/tensorbop/tensorbop/internal/testing/testtable"
	"github.com/tensorbop/tensorbop/rpc"
	"github.com/tensorbop/tensorbop/rpc/tensorrpc"
	"github.com/tensorbop/tensorbop/tensor"
	"github.com/tensorbop/tensorbop/tensor/store"
)

const tableRows = 600

// A holder is a server of some partitions.
type holder struct {
	*site
	held []int
}

func (h holder) load(t *testing.T, dir string, count int) {
	t.Helper()
	var paths []string
	for _, p := range h.held {
		paths = append(paths, filepath.Join(dir, partition.FileName(p, count)))
	}
	require.NoError(t, h.Load(paths...))
}

// holders starts a server for each list of partitions, and a client of them all.
func holders(t *testing.T, dir string, count int, held ...[]int) (all []holder, client *tensorrpc.Client) {
	var urls []string
	for _, partitions := range held {
		h := holder{newSite(t, "tcp://127.0.0.1:0"), partitions}
		h.load(t, dir, count)
		all, urls = append(all, h), append(urls, h.url)
	}
	return all, dial(t, urls[0], urls[1:]...)
}

func keysOf(p, count int) []int64 {
	return slices.DeleteFunc(testtable.Keys(0, tableRows+50), func(key int64) bool { return partition.OfInteger(uint64(key), count) != p })
}

func TestRandomPlacementsOfPartitionsAnswerEveryKey(t *testing.T) {
	for seed := range uint64(8) {
		random := rand.New(rand.NewPCG(seed, 3))
		count, held := 1+random.IntN(9), make([][]int, 2+random.IntN(4))
		for p := range count {
			for _, server := range random.Perm(len(held))[:1+random.IntN(2)] {
				held[server] = append(held[server], p)
			}
		}
		held = slices.DeleteFunc(held, func(list []int) bool { return list == nil })
		_, client := holders(t, testtable.Folder(t, tableRows, 1, count), count, held...)
		memory := arena.New()
		for _, size := range []int{0, 1, 2, 50, 1000} {
			keys := make([]int64, size)
			for i := range keys {
				keys[i] = testtable.Key(random.IntN(tableRows + 100))
			}
			for _, opts := range [][]tensorrpc.Option{nil, {tensorrpc.WithArena(memory), tensorrpc.WithChecksums()}} {
				_, err := testtable.CheckLookup(within(t), client, keys, tableRows, opts...)
				require.NoError(t, err, "seed %d, placement %v", seed, held)
			}
		}
	}
}

func TestAKeyOfAnotherServersPartitionIsNeverMissing(t *testing.T) {
	all, both := holders(t, testtable.Folder(t, tableRows, 1, 4), 4, []int{0}, []int{1, 3})
	for _, h := range all {
		_, err := testtable.CheckLookup(within(t), h.client, keysOf(h.held[0], 4), tableRows)
		require.NoError(t, err)
		query := tensorrpc.Query{Tensor: "version", Keys: []string{strconv.FormatInt(keysOf(2, 4)[0], 10)}}
		_, err = h.client.Gather(within(t), query)
		require.ErrorIs(t, err, store.ErrNotHeld)
		assert.Equal(t, rpc.OutOfRange, rpc.CodeOf(err))
		assert.ErrorContains(t, err, "belongs to partition 2 of 4")
	}
	_, err := testtable.CheckLookup(within(t), both, slices.Concat(keysOf(0, 4), keysOf(3, 4)), tableRows)
	require.NoError(t, err)
	_, err = testtable.CheckLookup(within(t), both, testtable.Keys(0, 100), tableRows)
	require.ErrorIs(t, err, store.ErrNotHeld)
	assert.ErrorContains(t, err, "no server holds partition 2 of 4")
}

func TestRoutedQueriesOfEveryForm(t *testing.T) {
	_, client := holders(t, testtable.Folder(t, tableRows, 7, 2), 2, []int{0}, []int{1})
	var texts []string
	for _, key := range testtable.Keys(tableRows-10, 11) {
		texts = append(texts, strconv.FormatInt(key, 10))
	}
	rows, err := client.Gather(within(t), tensorrpc.Query{Tensor: "version", Keys: texts})
	require.NoError(t, err)
	versions, err := tensor.View[int32](rows.Tensor)
	require.NoError(t, err)
	assert.Equal(t, append(slices.Repeat([]int32{7}, 10), 0), versions)
	assert.Equal(t, []int{10}, rows.Missing)

	got, err := client.Lookup(within(t), tensorrpc.LookupQuery{Columns: []string{"embedding", "score"}, IDs: []uint64{2000, 10000, 1 << 63}, DType: tensor.F16})
	require.NoError(t, err)
	assert.Equal(t, []any{tensor.F16, tensor.Shape{3, 4}, []int{1}, []int{2}}, []any{got.Columns[0].DType, got.Columns[0].Shape, got.Columns[1].Nulls, got.Missing})

	for text, q := range map[string]tensorrpc.LookupQuery{
		`"x" is not an int64`:   {Keys: []string{"0", "x"}},
		`no such tensor: "age"`: {Columns: []string{"score", "age"}, Keys: texts},
		"look up keys":          {Rows: []int64{0}},
		"takes one of":          {Keys: texts, IDs: []uint64{1}},
	} {
		_, err := client.Lookup(within(t), q)
		assert.ErrorContains(t, err, text)
	}
	_, err = client.Gather(within(t), tensorrpc.Query{Tensor: "score", Keys: texts})
	assert.Error(t, err, "a null is never a value")
}

func TestAServerRefusesPartitionsOfTwoBuilds(t *testing.T) {
	name := func(version, p int) string {
		return filepath.Join(testtable.Folder(t, tableRows, version, 2), partition.FileName(p, 2))
	}
	assert.ErrorContains(t, newSite(t, "tcp://127.0.0.1:0").Load(name(1, 0), name(2, 1)), "different builds")
}

// Each partition has one holder, so between two swaps only the old build is whole.
func TestLookupsSucceedWhileServersSwapAtDifferentMoments(t *testing.T) {
	t.Parallel()
	skipIfMappingsLockFiles(t)
	all, client := holders(t, testtable.Folder(t, tableRows, 1, 3), 3, []int{0}, []int{1}, []int{2})
	ctx, stop := context.WithCancel(t.Context())
	var (
		callers sync.WaitGroup
		seen    atomic.Int64
	)
	defer callers.Wait()
	defer stop()
	for range 3 {
		callers.Go(func() {
			for ctx.Err() == nil && !t.Failed() {
				version, err := testtable.CheckLookup(t.Context(), client, testtable.Keys(rand.IntN(tableRows-20), 60), tableRows)
				assert.NoError(t, err)
				seen.Store(int64(version))
				time.Sleep(time.Millisecond)
			}
		})
	}
	reaches := func(version int) {
		require.Eventually(t, func() bool { return seen.Load() == int64(version) }, time.Minute, time.Millisecond, fmt.Sprint("version ", version))
	}
	reaches(1)
	// One server runs several versions ahead, and still keeps the one in use.
	for version := 2; version <= 5; version++ {
		all[0].load(t, testtable.Folder(t, tableRows, version, 3), 3)
		for range 5 { // more than were under way
			seen.Store(0)
			reaches(1)
		}
	}
	for _, h := range all[1:] {
		h.load(t, testtable.Folder(t, tableRows, 5, 3), 3)
	}
	reaches(5)

	// The next version has more partitions, and the one after that has none.
	wider := testtable.Folder(t, tableRows, 6, 6)
	for i, h := range all {
		h.held = []int{i, i + 3}
		h.load(t, wider, 6)
		time.Sleep(20 * time.Millisecond)
	}
	reaches(6)
	whole := filepath.Join(t.TempDir(), "whole.tbop")
	require.NoError(t, testtable.Write(whole, tableRows, 7))
	for _, h := range all {
		require.NoError(t, h.Load(whole))
		time.Sleep(20 * time.Millisecond)
	}
	reaches(7)
}

func TestAPartitionedTableIsPulledAsOne(t *testing.T) {
	dir, pulled := testtable.Folder(t, tableRows, 1, 3), filepath.Join(t.TempDir(), "pulled.tbop")
	_, err := serve(t, dir).client.PullFile(within(t), pulled)
	require.NoError(t, err)
	_, err = testtable.CheckFile(open(t, pulled), tableRows)
	require.NoError(t, err)
}
