package store_test

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"sync"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/tensorbop/tensorbop/internal/testing/limittest"
	"github.com/tensorbop/tensorbop/tensor"
	"github.com/tensorbop/tensorbop/tensor/store"
)

func filesIn(t *testing.T, dir string) (names []string) {
	entries, err := os.ReadDir(dir)
	require.NoError(t, err)
	for _, e := range entries {
		names = append(names, e.Name())
	}
	return names
}

// filledWith returns tensors of one byte, which is the same in each.
func filledWith(value byte, count int) (tensors []tensor.Tensor) {
	for i := range count {
		tensors = append(tensors, tensor.Tensor{Name: fmt.Sprint(i), DType: tensor.U8, Shape: tensor.Shape{1}, Data: []byte{value}})
	}
	return tensors
}

func TestAFolderOfShardsIsWrittenAsTransformersDoes(t *testing.T) {
	dir := filepath.Join(t.TempDir(), "new", "model") + "/"
	tensors := []tensor.Tensor{counting("a", 1, 5, 0), counting("b\"\n", 1, 5, 1), counting("large", 1, 11, 2), counting("empty", 0, 4, 0), counting("c", 1, 1, 3)}
	require.NoError(t, store.Write(dir, tensors, store.WithMaxShardSize(40), store.WithMetadata(map[string]string{"k": "v"})))
	assert.JSONEq(t, `{"metadata": {"total_size": 88}, "weight_map": {
		"a": "model-00001-of-00003.safetensors", "b\"\n": "model-00001-of-00003.safetensors",
		"large": "model-00002-of-00003.safetensors", "empty": "model-00002-of-00003.safetensors",
		"c": "model-00003-of-00003.safetensors"}}`, string(readFile(t, dir+"model.safetensors.index.json")))
	f := open(t, dir)
	assert.Equal(t, byName(tensors...), contents(t, f))
	assert.Equal(t, map[string]string{"format": "pt", "k": "v"}, f.Metadata())

	shard := open(t, dir+"model-00003-of-00003.safetensors")
	assert.ErrorIs(t, store.Convert(t.Context(), dir, shard), fs.ErrExist)
	require.NoError(t, os.WriteFile(dir+"config.json", nil, 0o600))
	require.NoError(t, store.Convert(t.Context(), dir, f))
	assert.Equal(t, []string{"config.json", "model.safetensors"}, filesIn(t, dir))
	assert.Equal(t, byName(tensors...), contents(t, open(t, dir)))

	assert.ErrorIs(t, store.Write(dir+"m.safetensors", tensors, store.WithMaxShardSize(40)), errors.ErrUnsupported)
	assert.ErrorContains(t, store.Write("hf://org/name/", tensors), "a path or an s3:// URL")
}

func TestAFailedFolderLeavesWhatWasThere(t *testing.T) {
	parent := t.TempDir()
	w, err := store.Create(parent+"/a/b/", []store.Info{{Name: "w", DType: tensor.U8, Shape: tensor.Shape{1}}})
	require.NoError(t, err)
	assert.ErrorIs(t, w.Commit(), store.ErrIncomplete)
	w.Abort()
	assert.Empty(t, filesIn(t, parent))

	dir := parent + "/"
	require.NoError(t, store.Write(dir, filledWith(1, 2), store.WithMaxShardSize(1)))
	require.NoError(t, os.Mkdir(dir+"model-00003-of-00003.safetensors", 0o700)) // the last shard cannot be moved there
	before := filesIn(t, dir)
	require.Error(t, store.Write(dir, filledWith(2, 3), store.WithMaxShardSize(1)))
	assert.Equal(t, before, filesIn(t, dir))
	assert.Equal(t, byName(filledWith(1, 2)...), contents(t, open(t, dir)))
}

func TestASnapshotInTheHubsCacheIsNotWritten(t *testing.T) {
	repo := filepath.Join(t.TempDir(), "models--org--name")
	blob, snapshot := filepath.Join(repo, "blobs", "hash"), filepath.Join(repo, "snapshots", "commit")
	require.NoError(t, errors.Join(os.MkdirAll(filepath.Dir(blob), 0o700), os.MkdirAll(snapshot, 0o700), os.WriteFile(blob, nil, 0o600)))
	if err := os.Symlink(blob, filepath.Join(snapshot, "model.safetensors")); err != nil {
		t.Skip(err)
	}
	assert.ErrorIs(t, store.Write(snapshot+"/", filledWith(1, 2)), fs.ErrPermission)
	assert.Equal(t, []string{"model.safetensors"}, filesIn(t, snapshot))
}

func TestAReaderOfAFolderNeverGetsShardsOfTwoModels(t *testing.T) {
	dir, done := t.TempDir()+"/", make(chan struct{})
	var writers sync.WaitGroup
	for writer := range byte(2) {
		writers.Go(func() {
			for round := range byte(15) {
				assert.NoError(t, store.Write(dir, filledWith(2*round+writer, 8), store.WithMaxShardSize(1)))
			}
		})
	}
	go func() { writers.Wait(); close(done) }()
	for last := false; !last; {
		select {
		case <-done:
			last = true
		default:
		}
		f, err := store.Open(dir)
		if err != nil { // the folder is between two models
			assert.False(t, last, err)
			continue
		}
		first, err := f.Tensor("0")
		if assert.NoError(t, err) {
			assert.Equal(t, byName(filledWith(first.Data[0], 8)...), contents(t, f))
		}
		assert.NoError(t, f.Close())
	}
	assert.Len(t, filesIn(t, dir), 9)
}

func TestLimitOnShards(t *testing.T) {
	limittest.Run(t, 256<<20, func(t *testing.T) {
		err := store.Write(t.TempDir()+"/", filledWith(1, 100_000), store.WithMaxShardSize(1))
		require.ErrorIs(t, err, store.ErrLimit)
		require.ErrorContains(t, err, "more than 99999")
	}, "Shards of a folder being written")
}
