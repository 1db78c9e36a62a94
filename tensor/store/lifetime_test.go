package store_test

import (
	"bytes"
	"io/fs"
	"os"
	"runtime"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/tensorbop/tensorbop/internal/storeseam"
	"github.com/tensorbop/tensorbop/mmap"
	"github.com/tensorbop/tensorbop/tensor"
	"github.com/tensorbop/tensorbop/tensor/store"
)

func truncate(t *testing.T, path string, size int64) {
	if runtime.GOOS == "windows" {
		t.Skip("Windows does not truncate a mapped file")
	}
	require.NoError(t, os.Truncate(path, size))
}

func TestARequestOutlivesClose(t *testing.T) {
	data := counting("w", 10, 4, 0)
	f := open(t, keyedFile(t, data))
	tbl := table(t, f, "w")
	require.True(t, f.Retain())
	require.NoError(t, f.Close())
	require.NoError(t, f.Close())
	row, _, err := store.Lookup(tbl, stringKey(9))
	require.NoError(t, err)
	assert.Equal(t, rowOf(data, 9), row.Data)

	f.Release()
	assert.False(t, f.Retain())
	_, _, err = store.Lookup(tbl, stringKey(9))
	assert.ErrorIs(t, err, fs.ErrClosed)
	_, err = f.Tensor("w")
	assert.ErrorIs(t, err, fs.ErrClosed)
	assert.ErrorIs(t, f.Verify(), fs.ErrClosed)
	assert.Equal(t, []store.Info{infoOf(data, store.StringKeys)}, f.Tensors())
	assert.Panics(t, f.Release)
}

func TestAShrunkenFileGivesErrors(t *testing.T) {
	for _, checks := range []store.Checks{store.CheckOnTouch, store.CheckOnOpen, store.CheckNever} {
		path := keyedFile(t, counting("w", 10_000, 16, 0))
		f := open(t, path, store.WithChecks(checks))
		tbl, dst := table(t, f, "w"), make([]byte, 64)
		truncate(t, path, 4096)
		_, _, err := store.Lookup(tbl, stringKey(9999))
		for _, err := range []error{
			err, f.Verify(), tbl.Gather(dst, tensor.F16, []int64{9999}),
			store.GatherKeys(tbl, dst, tensor.F32, []string{stringKey(9999)}, nil),
		} {
			assert.ErrorIs(t, err, mmap.ErrFault)
		}
		assert.ErrorIs(t, f.Unchanged(), mmap.ErrChanged)
		assert.ErrorIs(t, storeseam.Of(tbl).Unchanged(t.Context()), mmap.ErrChanged)
	}
}

func TestOpenWithoutAPathOrAMapping(t *testing.T) {
	data := counting("w", 10, 4, 0)
	path := keyedFile(t, data)
	read := open(t, path, store.WithMmapOptions(mmap.WithMode(mmap.ModeRead)))
	assert.Equal(t, byName(data), contents(t, read))
	_, _, ok := table(t, read, "w").Location()
	assert.False(t, ok)

	file, err := os.Open(path)
	require.NoError(t, err)
	received, err := store.FromFile(file)
	require.NoError(t, err)
	assert.Equal(t, byName(data), contents(t, received))
	require.NoError(t, received.Close())
	assert.ErrorIs(t, file.Close(), fs.ErrClosed)
}

func TestOneRequestsMistakeDoesNotCloseALiveFile(t *testing.T) {
	live, err := store.OpenLive("testdata/v1.tbop")
	require.NoError(t, err)
	f, err := live.Acquire()
	require.NoError(t, err)
	assert.ErrorContains(t, f.Close(), "call Release")
	f.Release()
	assert.Panics(t, f.Release)

	f, err = live.Acquire()
	require.NoError(t, err)
	assert.NoError(t, f.Verify())
	f.Release()
	require.NoError(t, live.Close())
	assert.False(t, f.Retain())
}

func TestSwapUnderRunningLookups(t *testing.T) {
	if runtime.GOOS == "windows" {
		t.Skip("Windows does not replace a mapped file")
	}
	const rows, versions = 500, 12
	path, keys := tempPath(t, "f.tbop"), keysOf(rows, stringKey)
	var tables []tensor.Tensor
	for version := range versions {
		tables = append(tables, counting("w", rows, 4, version))
	}
	require.NoError(t, writeKeyed(path, tables[0], store.StringKeys, keys))
	live, err := store.OpenLive(path, store.WithChecks(store.CheckOnOpen))
	require.NoError(t, err)
	first, err := live.Acquire()
	require.NoError(t, err)

	// current returns the version of a batch, which must be wholly of that one.
	current := func() int {
		f, err := live.Acquire()
		if !assert.NoError(t, err) {
			return -1
		}
		defer f.Release()
		tbl, _ := f.Table("w")
		dst := make([]byte, rows*16)
		assert.NoError(t, store.GatherKeys(tbl, dst, tensor.F32, keys, nil))
		for version, want := range tables {
			if bytes.Equal(want.Data, dst) {
				return version
			}
		}
		return -1
	}
	var (
		stop  atomic.Bool
		group sync.WaitGroup
	)
	for range 3 {
		group.Go(func() {
			for last := 0; !stop.Load(); runtime.Gosched() {
				version := current()
				if !assert.GreaterOrEqual(t, version, last) {
					return
				}
				last = version
			}
		})
	}
	for version := 1; version < versions; version++ {
		assert.NoError(t, writeKeyed(path, tables[version], store.StringKeys, keys))
		assert.NoError(t, live.Reload())
		assert.Equal(t, version, current())
	}
	stop.Store(true)
	group.Wait()

	require.NoError(t, writeKeyed(path, tables[0], store.StringKeys, keys))
	flip(t, path, 1000, 1)
	assert.ErrorIs(t, live.Reload(), store.ErrCorrupt)
	assert.Equal(t, versions-1, current(), "a damaged version is not swapped in")

	require.NoError(t, live.Close())
	_, err = live.Acquire()
	assert.ErrorIs(t, err, fs.ErrClosed)
	assert.ErrorIs(t, live.Reload(), fs.ErrClosed)
	assert.Equal(t, byName(tables[0]), contents(t, first))
	assert.NoError(t, first.Unchanged())
	first.Release()
	assert.False(t, first.Retain(), "the last request unmaps its version")
}
