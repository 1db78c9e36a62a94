package cache_test

import (
	"bytes"
	"context"
	"errors"
	"io"
	"math/rand/v2"
	"os"
	"path/filepath"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/tensorbop/tensorbop/internal/filelock"
	"github.com/tensorbop/tensorbop/internal/source"
	"github.com/tensorbop/tensorbop/internal/testing/limittest"
	"github.com/tensorbop/tensorbop/tensor/remote/internal/cache"
)

const mib = 1 << 20

// An object is a remote source in memory.
type object struct {
	data    []byte
	version string
	sent    atomic.Int64
	wait    func(context.Context) error // before each request, unless nil
}

func newObject(version string, size int) *object {
	o := &object{data: make([]byte, size), version: version}
	_, _ = rand.NewChaCha8([32]byte{version[0]}).Read(o.data)
	return o
}

func (o *object) Size() int64                           { return int64(len(o.data)) }
func (o *object) Stamp(context.Context) (string, error) { return o.version, nil }
func (o *object) Identity() (string, string)            { return "s3://bucket/model", o.version }
func (o *object) Close() error                          { return nil }

func (o *object) ReadAt(context.Context, []byte, int64) error {
	return errors.New("a read went past the cache")
}

func (o *object) OpenRange(ctx context.Context, offset, size int64) (io.ReadCloser, error) {
	if o.wait != nil {
		if err := o.wait(ctx); err != nil {
			return nil, err
		}
	}
	o.sent.Add(size)
	return io.NopCloser(bytes.NewReader(o.data[offset : offset+size])), nil
}

// read opens a cache, reads all of o through it, and closes it. It returns the bytes fetched.
func (o *object) read(t testing.TB, dir string, size int64, warn func(string)) int64 {
	t.Helper()
	c, err := cache.Open(dir, size, warn)
	require.NoError(t, err)
	defer c.Close()
	s, got := c.Wrap(o), make([]byte, len(o.data))
	require.NoError(t, s.ReadAt(t.Context(), got, 0))
	require.True(t, bytes.Equal(o.data, got))
	require.NoError(t, s.Close())
	return o.sent.Swap(0)
}

func blocks(t testing.TB, dir string) (paths []string, size int64) {
	paths, err := filepath.Glob(filepath.Join(dir, "*-*.block"))
	require.NoError(t, err)
	for _, path := range paths {
		if info, err := os.Stat(path); err == nil {
			size += info.Size()
		}
	}
	return paths, size
}

func TestBlocksOutliveTheProcessButNotTheirVersion(t *testing.T) {
	dir, old, replaced := t.TempDir(), newObject("a", 5*mib+17), newObject("b", 5*mib+17)
	assert.Equal(t, old.Size(), old.read(t, dir, 64*mib, nil))
	assert.Zero(t, old.read(t, dir, 64*mib, nil))
	assert.Equal(t, replaced.Size(), replaced.read(t, dir, 64*mib, nil))
}

func TestRandomReadsThroughASmallCache(t *testing.T) {
	const limit = 3 * mib
	dir, o := t.TempDir(), newObject("a", 12*mib+5)
	require.NoError(t, os.WriteFile(filepath.Join(dir, "mine.block"), []byte("mine"), 0o600))
	o.read(t, dir, 64*mib, nil)
	c, err := cache.Open(dir, limit, func(text string) { t.Error(text) })
	require.NoError(t, err)
	defer c.Close()
	s := c.Wrap(o)
	var wg sync.WaitGroup
	for i := range uint64(4) {
		wg.Go(func() {
			for rng, n := rand.New(rand.NewPCG(i, 0)), 0; n < 30; n++ {
				offset := rng.Int64N(o.Size())
				got := make([]byte, min(rng.Int64N(1<<rng.IntN(24)), o.Size()-offset))
				assert.NoError(t, s.ReadAt(t.Context(), got, offset))
				assert.True(t, bytes.Equal(o.data[offset:][:len(got)], got))
			}
		})
	}
	wg.Wait()
	require.NoError(t, s.Close())
	_, size := blocks(t, dir)
	assert.True(t, size > 0 && size <= limit, "the folder has %d bytes", size)
	assert.FileExists(t, filepath.Join(dir, "mine.block"))
}

func TestTheBlockUsedLongestAgoMakesRoom(t *testing.T) {
	limittest.Run(t, 512<<20, func(t *testing.T) {
		o := newObject("a", 3*mib)
		c, err := cache.Open(t.TempDir(), 5*mib/2, nil)
		require.NoError(t, err)
		defer c.Close()
		var fetched []int64
		for _, block := range []int64{0, 1, 0, 2, 0, 1} {
			s := c.Wrap(o)
			require.NoError(t, s.ReadAt(t.Context(), make([]byte, 1), block*mib))
			require.NoError(t, s.Close())
			fetched = append(fetched, o.sent.Swap(0)/mib)
		}
		require.Equal(t, []int64{1, 1, 0, 1, 0, 1}, fetched)
	}, "A cache folder (old blocks are then removed)")
}

func TestDamagedBlocksAreFetchedAgain(t *testing.T) {
	dir, o := t.TempDir(), newObject("a", 6*mib)
	o.read(t, dir, 64*mib, nil)
	paths, _ := blocks(t, dir)
	flipped, err := os.ReadFile(paths[0])
	require.NoError(t, err)
	flipped[len(flipped)-1] ^= 1
	require.NoError(t, errors.Join(os.WriteFile(paths[0], flipped, 0o600), os.Truncate(paths[1], 1000), os.Rename(paths[2], paths[3])))
	var warnings []string
	assert.EqualValues(t, 4*mib, o.read(t, dir, 64*mib, func(text string) { warnings = append(warnings, text) }))
	assert.Len(t, warnings, 1)
	assert.Zero(t, o.read(t, dir, 64*mib, nil))
}

func TestAFolderThatFailsFailsNoRead(t *testing.T) {
	dir, o := filepath.Join(t.TempDir(), "cache"), newObject("a", 100)
	var warning string
	c, err := cache.Open(dir, 64*mib, func(text string) { warning = text })
	require.NoError(t, err)
	defer c.Close()
	if os.Rename(dir, dir+"-gone") != nil {
		t.Skip("the system moves no folder with an open file")
	}
	s, got := c.Wrap(o), make([]byte, 100)
	require.NoError(t, errors.Join(s.ReadAt(t.Context(), got, 0), s.Close()))
	assert.Equal(t, o.data, got)
	assert.Contains(t, warning, "not cached")
}

func TestWaitersShareAFetchAndOutliveWhoeverBeganIt(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		o, answer := newObject("a", 2*mib), make(chan error)
		o.wait = func(ctx context.Context) error {
			select {
			case err := <-answer:
				return err
			case <-ctx.Done():
				return ctx.Err()
			}
		}
		c, err := cache.Open(t.TempDir(), 64*mib, nil)
		require.NoError(t, err)
		defer c.Close()
		read := func(ctx context.Context, s source.Source) <-chan error {
			result := make(chan error, 1)
			go func() { result <- s.ReadAt(ctx, make([]byte, 2*mib), 0) }()
			synctest.Wait()
			return result
		}
		old, current := c.Wrap(o), c.Wrap(o)
		defer current.Close()
		first, second := read(t.Context(), current), read(t.Context(), current)
		answer <- io.ErrClosedPipe
		require.ErrorIs(t, <-first, io.ErrClosedPipe)
		require.ErrorIs(t, <-second, io.ErrClosedPipe)
		synctest.Wait()

		ctx, cancel := context.WithCancel(t.Context())
		leaving, first, second := read(ctx, old), read(t.Context(), current), read(t.Context(), current)
		cancel()
		require.ErrorIs(t, <-leaving, context.Canceled)
		require.NoError(t, old.Close())
		close(answer)
		require.NoError(t, errors.Join(<-first, <-second))
		require.Equal(t, o.Size(), o.sent.Load())
	})
}

func TestOpenRefuses(t *testing.T) {
	dir := t.TempDir()
	_, err := cache.Open(dir, cache.MinSize-1, nil)
	require.ErrorContains(t, err, "too small")
	c, err := cache.Open(dir, cache.MinSize, nil)
	require.NoError(t, err)
	defer c.Close()
	_, err = cache.Open(dir, cache.MinSize, nil)
	require.ErrorIs(t, err, filelock.ErrHeld)
	unversioned := &object{}
	require.Same(t, unversioned, c.Wrap(unversioned))
}

// frozen returns the object whose block is in testdata, and that block's name and bytes.
func frozen(t testing.TB) (o *object, name string, block []byte) {
	paths, _ := blocks(t, "testdata")
	require.Len(t, paths, 1)
	block, err := os.ReadFile(paths[0])
	require.NoError(t, err)
	return &object{data: []byte("the bytes of a very small object"), version: `"etag" 32`}, filepath.Base(paths[0]), block
}

func TestABlockOfVersion1IsRead(t *testing.T) {
	dir := t.TempDir()
	o, name, block := frozen(t)
	require.NoError(t, os.WriteFile(filepath.Join(dir, name), block, 0o600))
	require.Zero(t, o.read(t, dir, 64*mib, nil))
}

func FuzzBlock(f *testing.F) {
	o, name, block := frozen(f)
	f.Add(block)
	f.Fuzz(func(t *testing.T, block []byte) {
		dir := t.TempDir()
		require.NoError(t, os.WriteFile(filepath.Join(dir, name), block, 0o600))
		o.read(t, dir, 64*mib, nil)
	})
}
