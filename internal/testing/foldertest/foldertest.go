// Package foldertest checks that a writable folder behaves as package folder says.
package foldertest

import (
	"bytes"
	"fmt"
	"io/fs"
	"math/rand/v2"
	"strconv"
	"sync"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/tensorbop/tensorbop/internal/folder"
)

// Run checks the folder at a location, which must be empty.
func Run(t *testing.T, location string) {
	f, err := folder.At(t.Context(), location)
	require.NoError(t, err)
	for name, check := range map[string]func(*testing.T, folder.Folder){"upload": upload, "list": list, "swap": swap, "names": names} {
		t.Run(name, func(t *testing.T) { check(t, folder.Sub(f, name)) })
	}
}

func put(t *testing.T, f folder.Folder, name string, data []byte) folder.Upload {
	u, err := f.Create(t.Context(), name)
	require.NoError(t, err)
	t.Cleanup(func() { assert.NoError(t, u.Abort()) })
	_, err = u.Write(data)
	require.NoError(t, err)
	return u
}

func upload(t *testing.T, f folder.Folder) {
	for _, size := range []int{0, 1, 100 << 10, 16 << 20, 16<<20 + 1} {
		name, want := fmt.Sprint("a/", size), make([]byte, size)
		_, _ = rand.NewChaCha8([32]byte{}).Read(want)
		u := put(t, f, name, want)
		require.NoError(t, u.Flush())
		_, err := f.Open(t.Context(), name)
		require.ErrorIs(t, err, fs.ErrNotExist)
		require.NoError(t, u.Commit())
		require.NoError(t, put(t, f, name, make([]byte, size)).Abort())

		s, err := folder.OpenFile(t.Context(), f.Location(name))
		require.NoError(t, err)
		got := make([]byte, s.Size())
		require.NoError(t, s.ReadAt(t.Context(), got, 0))
		require.NoError(t, s.Close())
		require.True(t, bytes.Equal(want, got), size)
		require.NoError(t, f.Delete(t.Context(), name))
		require.NoError(t, f.Delete(t.Context(), name))
		_, _, err = f.Read(t.Context(), name, 10)
		require.ErrorIs(t, err, fs.ErrNotExist)
	}
}

func list(t *testing.T, f folder.Folder) {
	for e, err := range f.List(t.Context(), "") {
		t.Errorf("a missing folder yields %v, %v", e, err)
	}
	want, got := map[string]int64{}, map[string]int64{}
	for _, name := range []string{"a b+c%20", "модель/模型", "d/e/f", "d/g", "h", "i=1/j", "k"} {
		require.NoError(t, put(t, f, name, []byte(name)).Commit())
		want[name] = int64(len(name))
		data, _, err := f.Read(t.Context(), name, want[name])
		require.NoError(t, err)
		require.Equal(t, name, string(data))
	}
	for e, err := range folder.Walk(t.Context(), f, "") {
		require.NoError(t, err)
		got[e.Name] = e.Size
	}
	assert.Equal(t, want, got)
	_, _, err := f.Read(t.Context(), "d/g", 2)
	assert.ErrorContains(t, err, "more than the 2 bytes")
}

func swap(t *testing.T, f folder.Folder) {
	first, err := f.Swap(t.Context(), "n", []byte("0"), "")
	require.NoError(t, err)
	_, err = f.Swap(t.Context(), "n", []byte("x"), "")
	require.ErrorIs(t, err, folder.ErrConflict)
	_, err = f.Swap(t.Context(), "missing", []byte("x"), first)
	require.ErrorIs(t, err, folder.ErrConflict)
	_, err = f.Swap(t.Context(), "n", []byte("1"), first)
	require.NoError(t, err)

	var writers sync.WaitGroup
	for range 4 {
		writers.Go(func() {
			for added, attempts := 0, 0; added < 3 && assert.Less(t, attempts, 100); attempts++ {
				data, stamp, err := f.Read(t.Context(), "n", 10)
				assert.NoError(t, err)
				n, _ := strconv.Atoi(string(data))
				if _, err = f.Swap(t.Context(), "n", []byte(strconv.Itoa(n+1)), stamp); err == nil {
					added++
				} else {
					assert.ErrorIs(t, err, folder.ErrConflict)
				}
			}
		})
	}
	writers.Wait()
	data, _, err := f.Read(t.Context(), "n", 10)
	require.NoError(t, err)
	assert.Equal(t, "13", string(data))
}

func names(t *testing.T, f folder.Folder) {
	for _, name := range []string{"", "../x", "a/../../x", "a/../x", "/x"} {
		_, err := f.Open(t.Context(), name)
		assert.ErrorIs(t, err, fs.ErrInvalid, name)
		_, err = f.Create(t.Context(), name)
		assert.ErrorIs(t, err, fs.ErrInvalid, name)
		assert.ErrorIs(t, f.Delete(t.Context(), name), fs.ErrInvalid, name)
	}
}
