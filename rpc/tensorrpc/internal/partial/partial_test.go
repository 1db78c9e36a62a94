package partial_test

import (
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/tensorbop/tensorbop/rpc/tensorrpc/internal/partial"
)

func TestGapsAreTheUnitsThatAreNotWhole(t *testing.T) {
	rng := rand.New(rand.NewPCG(1, 2))
	for range 500 {
		var set partial.Set
		unit := 1 + rng.Int64N(4)
		have := make([]bool, unit*(1+rng.Int64N(30)))
		size := int64(len(have))
		for range rng.IntN(12) {
			start := rng.Int64N(size)
			end := min(start+1+rng.Int64N(12), size)
			for set.Add(7, start, end-start); start < end; start++ {
				have[start] = true
			}
		}
		missing, last := make([]bool, size), int64(-1)
		for start, end := range set.Gaps(7, size, unit) {
			require.True(t, last < start && start < end)
			for last = end; start < end; start++ {
				missing[start] = true
			}
		}
		for i := range size {
			require.Equal(t, slices.Contains(have[i/unit*unit:][:unit], false), missing[i])
		}
	}
}

var (
	identity = partial.Identity{1, 2, 3}
	tensors  = [][]byte{[]byte("the first tensor"), []byte("the second")}
)

// check returns the ranges that a journal vouches for, as tensor, offset and size.
func check(t *testing.T, journal []byte, tensors [][]byte) (intact [][3]int64, damaged int) {
	dir := t.TempDir()
	require.NoError(t, os.WriteFile(filepath.Join(dir, "journal"), journal, 0o600))
	j, err := partial.Open(dir, identity)
	require.NoError(t, err)
	defer j.Close(true)
	damaged, err = j.Check(t.Context(), []int64{int64(len(tensors[0])), int64(len(tensors[1]))},
		func(tensor int, p []byte, offset int64) error { copy(p, tensors[tensor][offset:][:len(p)]); return nil },
		func(tensor int, offset, size int64) { intact = append(intact, [3]int64{int64(tensor), offset, size}) })
	require.NoError(t, err)
	return intact, damaged
}

func TestBytesAreRecordedWithinASecond(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		dir, tensors := t.TempDir(), [][]byte{nil, make([]byte, 9<<20)}
		j, err := partial.Open(dir, identity)
		require.NoError(t, err)
		defer j.Close(true)
		require.NoError(t, j.Note(1, 5, tensors[1][5:8]))
		require.NoError(t, j.Note(1, 8, tensors[1][8:]))
		time.Sleep(time.Second)
		synctest.Wait()
		journal, err := os.ReadFile(filepath.Join(dir, "journal")) // as a kill would leave it
		require.NoError(t, err)
		intact, _ := check(t, journal, tensors)
		require.Equal(t, [][3]int64{{1, 5, 4 << 20}, {1, 5 + 4<<20, 4 << 20}, {1, 5 + 8<<20, 1<<20 - 5}}, intact)
	})
}

func frozen(t testing.TB) []byte {
	journal, err := os.ReadFile("testdata/journal-1")
	require.NoError(t, err)
	return journal
}

func TestAJournalOfVersion1IsRead(t *testing.T) {
	intact, damaged := check(t, append(frozen(t), "torn"...), tensors)
	require.Equal(t, [][3]int64{{0, 4, 5}, {1, 0, 10}}, intact)
	require.Zero(t, damaged)
	intact, damaged = check(t, frozen(t), [][]byte{[]byte("the fiRst tensor"), tensors[1]})
	require.Equal(t, [][3]int64{{1, 0, 10}}, intact)
	require.Equal(t, 1, damaged)
}

func FuzzJournal(f *testing.F) {
	f.Add(frozen(f))
	f.Fuzz(func(t *testing.T, journal []byte) {
		intact, _ := check(t, journal, tensors)
		require.Subset(t, [][3]int64{{0, 4, 5}, {1, 0, 10}}, intact)
	})
}
