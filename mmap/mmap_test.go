package mmap_test

import (
	"bytes"
	"errors"
	"io/fs"
	"math/rand/v2"
	"os"
	"path/filepath"
	"runtime"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/tensorbop/tensorbop/internal/atomicfile"
	"github.com/tensorbop/tensorbop/internal/cast"
	"github.com/tensorbop/tensorbop/internal/checked"
	"github.com/tensorbop/tensorbop/mmap"
)

func noise(size int) []byte {
	b := make([]byte, size)
	_, _ = rand.NewChaCha8([32]byte{}).Read(b)
	return b
}

// open writes content to a file that is an hour old, and opens it.
func open(t *testing.T, content []byte, opts ...mmap.Option) (*mmap.Mapping, string) {
	t.Helper()
	path := filepath.Join(t.TempDir(), "data")
	require.NoError(t, os.WriteFile(path, content, 0o600))
	require.NoError(t, os.Chtimes(path, time.Time{}, time.Now().Add(-time.Hour)))
	m, err := mmap.Open(path, opts...)
	require.NoError(t, err)
	t.Cleanup(func() { assert.NoError(t, m.Close()) })
	return m, path
}

func pipe(t *testing.T, content []byte) *os.File {
	r, w, err := os.Pipe()
	require.NoError(t, err)
	go func() {
		_, _ = w.Write(content)
		w.Close()
	}()
	return r
}

func TestEachModeGivesTheFile(t *testing.T) {
	for _, mode := range []mmap.Mode{mmap.ModeAuto, mmap.ModeMap, mmap.ModeRead} {
		for _, size := range []int{0, 1, 4096, 100_001} {
			want := noise(size)
			m, _ := open(t, want, mmap.WithMode(mode))
			b := m.Bytes()
			require.Equal(t, size, cap(b))
			require.True(t, cast.Aligned(b, os.Getpagesize()))
			if mode != mmap.ModeAuto {
				require.Equal(t, mode == mmap.ModeMap && size > 0, m.File() != nil)
			}
			for _, advice := range []mmap.Advice{mmap.Sequential, mmap.Random, mmap.WillNeed, mmap.DontNeed, mmap.Normal} {
				require.NoError(t, m.Advise(advice, b[size/3:]))
			}
			require.NoError(t, m.Lock(b[size/2:min(size, size/2+100)]))
			require.NoError(t, m.Advise(mmap.DontNeed, b))
			require.True(t, bytes.Equal(want, b))
			require.NoError(t, m.Unchanged())
		}
	}
}

func TestPipeIsRead(t *testing.T) {
	for _, size := range []int{0, 10, 4 << 20, 9<<20 + 1} {
		want := noise(size)
		m, err := mmap.FromFile(pipe(t, want))
		require.NoError(t, err)
		require.True(t, bytes.Equal(want, m.Bytes()))
		require.Nil(t, m.File())
		require.NoError(t, m.Close())
	}
	_, err := mmap.FromFile(pipe(t, nil), mmap.WithMode(mmap.ModeMap))
	require.ErrorIs(t, err, errors.ErrUnsupported)
}

func TestReadLimit(t *testing.T) {
	m, err := mmap.FromFile(pipe(t, noise(1000)), mmap.WithMaxReadSize(1000))
	require.NoError(t, err)
	require.NoError(t, m.Close())
	_, err = mmap.FromFile(pipe(t, noise(1001)), mmap.WithMaxReadSize(1000))
	require.ErrorIs(t, err, mmap.ErrLimit)

	_, path := open(t, noise(1001), mmap.WithMode(mmap.ModeMap), mmap.WithMaxReadSize(1000))
	_, err = mmap.Open(path, mmap.WithMode(mmap.ModeRead), mmap.WithMaxReadSize(1000))
	require.ErrorIs(t, err, mmap.ErrLimit)
	require.ErrorContains(t, err, "WithMaxReadSize")
	require.ErrorContains(t, err, path)
}

func TestFileSystemThatCannotMapIsRead(t *testing.T) {
	for _, path := range []string{"/proc/version", "/sys/devices/system/cpu/possible"} {
		want, err := os.ReadFile(path)
		if err != nil {
			t.Skip(err)
		}
		m, err := mmap.Open(path)
		require.NoError(t, err)
		require.Equal(t, want, m.Bytes())
		require.Nil(t, m.File())
		require.NoError(t, m.Close())
	}
}

func TestMistakesAreNamed(t *testing.T) {
	dir := t.TempDir()
	_, err := mmap.Open(filepath.Join(dir, "absent"))
	require.ErrorIs(t, err, fs.ErrNotExist)
	_, err = mmap.Open(dir)
	require.ErrorContains(t, err, "is a directory")

	m, path := open(t, noise(100))
	_, err = mmap.Open(path, mmap.WithMode(99))
	require.ErrorContains(t, err, "unknown mode 99")
	_, err = mmap.Open(path, mmap.WithMaxReadSize(-1))
	require.ErrorContains(t, err, "negative")
	require.ErrorContains(t, m.Advise(mmap.DontNeed, make([]byte, 10)), "not part of this mapping")
	require.ErrorContains(t, m.Advise(99, m.Bytes()), "unknown advice")
	require.Panics(t, m.Release)
	require.Len(t, m.Bytes(), 100)
	require.NoError(t, m.Close())
	require.ErrorIs(t, m.Unchanged(), fs.ErrClosed)
	require.ErrorIs(t, m.Lock(nil), fs.ErrClosed)
}

func TestTruncationIsAnError(t *testing.T) {
	if runtime.GOOS == "windows" {
		t.Skip("Windows does not truncate a mapped file")
	}
	m, path := open(t, noise(1<<20), mmap.WithMode(mmap.ModeMap))
	require.NoError(t, os.Truncate(path, 10))
	tail := m.Bytes()[1<<19:]
	require.ErrorIs(t, mmap.Guard(func() error {
		copy(make([]byte, len(tail)), tail)
		return nil
	}), mmap.ErrFault)
	require.ErrorIs(t, m.Unchanged(), mmap.ErrChanged)
	if runtime.GOOS == "linux" {
		require.ErrorIs(t, mmap.Guard(func() error { return os.WriteFile(path+".copy", tail, 0o600) }), mmap.ErrFault)
	}
}

func TestOverwriteInPlaceIsNoticed(t *testing.T) {
	mapped, path := open(t, []byte("old bytes"), mmap.WithMode(mmap.ModeMap))
	copied, err := mmap.Open(path, mmap.WithMode(mmap.ModeRead))
	require.NoError(t, err)
	defer copied.Close()
	f, err := os.OpenFile(path, os.O_WRONLY, 0)
	require.NoError(t, err)
	_, err = f.WriteString("new")
	require.NoError(t, errors.Join(err, f.Close()))

	require.ErrorIs(t, mapped.Unchanged(), mmap.ErrChanged)
	require.NoError(t, copied.Unchanged())
	require.Equal(t, "old bytes", string(copied.Bytes()))
}

func TestRequestFinishesOnAReplacedAndClosedMapping(t *testing.T) {
	m, path := open(t, []byte("old"))
	require.True(t, m.Retain())
	f, err := atomicfile.Create(path)
	require.NoError(t, err)
	_, err = f.WriteString("newer")
	require.NoError(t, errors.Join(err, f.Commit(), m.Close(), m.Close()))

	require.Equal(t, "old", string(m.Bytes()))
	require.NoError(t, m.Unchanged())
	m.Release()
	require.Nil(t, m.Bytes())
	require.False(t, m.Retain())
}

func TestCloseRacesWithReaders(t *testing.T) {
	want := noise(10_000)
	for range 20 {
		m, _ := open(t, want)
		var wg sync.WaitGroup
		for range 4 {
			wg.Go(func() {
				for i := 0; i < 200 && m.Retain(); i++ {
					assert.True(t, bytes.Equal(want, m.Bytes()))
					runtime.Gosched()
					m.Release()
				}
			})
		}
		runtime.Gosched()
		require.NoError(t, m.Close())
		wg.Wait()
		require.Nil(t, m.Bytes())
	}
}

func TestCheckedBuildProtectsClosedMappings(t *testing.T) {
	if !checked.Enabled {
		t.Skip("not a checked build")
	}
	for _, mode := range []mmap.Mode{mmap.ModeMap, mmap.ModeRead} {
		m, _ := open(t, noise(8192), mmap.WithMode(mode))
		stale := m.Bytes()
		require.NoError(t, m.Close())
		open(t, noise(8192), mmap.WithMode(mode)) // would take the same address
		require.ErrorIs(t, mmap.Guard(func() error { return errors.New(string(stale)) }), mmap.ErrFault)
	}
}

func TestUnchangedAllocatesNothing(t *testing.T) {
	if checked.Enabled || runtime.GOOS == "windows" {
		t.Skip("it allocates here")
	}
	m, _ := open(t, noise(10), mmap.WithMode(mmap.ModeMap))
	require.Zero(t, testing.AllocsPerRun(10, func() { _ = m.Unchanged() }))
}

func TestGuardPassesOnAllElse(t *testing.T) {
	require.Equal(t, fs.ErrExist, mmap.Guard(func() error { return fs.ErrExist }))
	require.PanicsWithValue(t, "mine", func() { _ = mmap.Guard(func() error { panic("mine") }) })
	require.Panics(t, func() {
		var missing *fs.PathError
		_ = mmap.Guard(func() error { return missing.Err })
	})
	if !checked.Enabled {
		calls := 0
		require.Zero(t, testing.AllocsPerRun(10, func() {
			_ = mmap.Guard(func() error { calls++; return nil })
		}))
	}
}
