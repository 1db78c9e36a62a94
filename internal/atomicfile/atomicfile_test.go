package atomicfile_test

import (
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/tensorbop/tensorbop/internal/atomicfile"
)

// eachKind runs a test in an empty working directory, with and without unnamed files.
func eachKind(t *testing.T, test func(t *testing.T)) {
	for _, kind := range []string{"default", "named"} {
		t.Run(kind, func(t *testing.T) {
			if kind == "named" {
				atomicfile.UseNamedFiles(t)
			}
			t.Chdir(t.TempDir())
			test(t)
		})
	}
}

func start(t *testing.T, path, content string) *atomicfile.File {
	t.Helper()
	f, err := atomicfile.Create(path)
	require.NoError(t, err)
	_, err = f.WriteAt([]byte(content), 0)
	require.NoError(t, err)
	return f
}

// requireFiles checks all that the working directory holds.
func requireFiles(t *testing.T, want map[string]string) {
	t.Helper()
	entries, err := os.ReadDir(".")
	require.NoError(t, err)
	got := map[string]string{}
	for _, e := range entries {
		content, _ := os.ReadFile(e.Name()) // a folder counts as empty
		got[e.Name()] = string(content)
	}
	require.Equal(t, want, got)
}

func TestPathChangesOnlyAtCommit(t *testing.T) {
	eachKind(t, func(t *testing.T) {
		require.NoError(t, start(t, "f", "dropped").Abort())
		requireFiles(t, map[string]string{})

		f := start(t, "f", "old")
		require.NoFileExists(t, "f")
		require.NoError(t, f.Commit())
		require.NoError(t, f.Abort())
		require.ErrorIs(t, f.Commit(), fs.ErrClosed)

		f = start(t, "f", "dropped")
		require.NoError(t, f.Abort())
		require.ErrorIs(t, f.Commit(), fs.ErrClosed)
		requireFiles(t, map[string]string{"f": "old"})

		require.NoError(t, start(t, "f", "new").Commit())
		requireFiles(t, map[string]string{"f": "new"})
	})
}

func TestCommitNewLetsOneWriterWin(t *testing.T) {
	eachKind(t, func(t *testing.T) {
		first, second := start(t, "f", "first"), start(t, "f", "second")
		require.NoError(t, first.CommitNew())
		require.ErrorIs(t, second.CommitNew(), fs.ErrExist)
		requireFiles(t, map[string]string{"f": "first"})
	})
}

func TestLongNameAndChangeOfDirectory(t *testing.T) {
	eachKind(t, func(t *testing.T) {
		name := strings.Repeat("n", 255)
		require.NoError(t, start(t, name, "old").Commit())
		f := start(t, name, "new")
		t.Run("elsewhere", func(t *testing.T) {
			t.Chdir(t.TempDir())
			require.NoError(t, f.Commit())
		})
		requireFiles(t, map[string]string{name: "new"})
	})
}

func TestErrorsNameThePathAndLeaveNoLitter(t *testing.T) {
	eachKind(t, func(t *testing.T) {
		f := start(t, "dir", "late")
		require.NoError(t, os.MkdirAll(filepath.Join("dir", "inner"), 0o700))
		err := f.Commit()
		require.ErrorContains(t, err, "commit dir: ")
		require.NotContains(t, err.Error(), ".tmp")

		for path, cause := range map[string]string{"dir": "is a directory", "new/": "is a directory", "": "empty", "absent/f": "create absent/f: "} {
			_, err := atomicfile.Create(path)
			require.ErrorContains(t, err, cause)
		}
		requireFiles(t, map[string]string{"dir": ""})
	})
}
