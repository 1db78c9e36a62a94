package main

import (
	"os"
	"path/filepath"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/tensorbop/tensorbop/internal/partition"
	"github.com/tensorbop/tensorbop/internal/testing/mockstore"
	"github.com/tensorbop/tensorbop/internal/testing/testtable"
	"github.com/tensorbop/tensorbop/tensor/store"
)

// someKeys has keys of every partition, a null and a missing key.
const someKeys = "--keys=0,-1000,2000,-3000,4000,-5000,6000,-7000,8000,-9000,10000,-11000,5"

func TestEveryCommandTakesAFolderOfPartitions(t *testing.T) {
	bucket := mockstore.Start(t)
	bucket.Setenv(t)
	dir, single := testtable.Folder(t, 300, 1, 4), filepath.Join(t.TempDir(), "single.tbop")
	require.NoError(t, testtable.Write(single, 300, 1))
	// The second table replaces the first, which has other files.
	require.NoError(t, testtable.Write("s3://bucket/users/", 10, 2, store.WithPartitions(3)))
	require.NoError(t, testtable.Write("s3://bucket/users/", 300, 1, store.WithPartitions(4)))
	require.Len(t, bucket.Keys(), 4)

	want := succeed(t, "get", single, "*", someKeys)
	for _, source := range []string{dir, dir + "/", "s3://bucket/users/"} {
		assert.Equal(t, listed(t, dir), listed(t, source))
		assert.Contains(t, succeed(t, "ls", source), "[300, 4]")
		assert.Contains(t, succeed(t, "verify", source), "ok")
		merged := filepath.Join(t.TempDir(), "merged.tbop")
		succeed(t, "convert", source, merged)
		for _, from := range []string{source, merged, servingTCP(t, source)} {
			assert.Equal(t, want, succeed(t, "get", from, "*", someKeys), from)
		}
	}
	require.NoError(t, os.Remove(filepath.Join(dir, partition.FileName(1, 4))))
	assert.Contains(t, fail(t, 1, "ls", dir), "lacks partition 1 of 4")
}

func TestGetAsksTheServersThatHoldTheKeys(t *testing.T) {
	dir := testtable.Folder(t, 300, 1, 4)
	byFlag := servingTCP(t, dir, "--hold", "0,2-3")
	byName := servingTCP(t, filepath.Join(dir, partition.FileName(1, 4)), filepath.Join(dir, partition.FileName(2, 4)))
	for _, columns := range [][]string{{"*"}, {"score"}, {"score,version"}, {"embedding", "score"}} {
		want := succeed(t, append([]string{"get", someKeys, dir}, columns...)...)
		assert.Equal(t, want, succeed(t, append([]string{"get", someKeys, byFlag, byName}, columns...)...))
		assert.Contains(t, fail(t, 1, append([]string{"get", someKeys, byFlag}, columns...)...), "partition 1 of 4, and this holds only 0,2-3")
	}
	assert.Contains(t, succeed(t, "ls", byName), "1-2 of 4")

	assert.Contains(t, fail(t, 1, "serve", dir, "--hold", "4"), "no partition 4")
	assert.Contains(t, fail(t, 2, "serve", dir, "--hold", "2-1"), "--hold")
	assert.Contains(t, fail(t, 2, "serve", smallModel(t), "--hold", "0"), "needs a folder of partitions")
}
