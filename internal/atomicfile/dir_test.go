package atomicfile_test

import (
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/tensorbop/tensorbop/internal/atomicfile"
)

func startDir(t *testing.T, path string, files ...string) *atomicfile.Dir {
	t.Helper()
	d, err := atomicfile.CreateDir(path, func(name string) bool { return strings.HasPrefix(name, "part") })
	require.NoError(t, err)
	for _, name := range files {
		require.NoError(t, os.WriteFile(filepath.Join(d.Temp, name), nil, 0o666))
	}
	return d
}

func namesIn(t *testing.T, dir string) (names []string) {
	t.Helper()
	entries, err := os.ReadDir(dir)
	require.NoError(t, err)
	for _, e := range entries {
		names = append(names, e.Name())
	}
	return names
}

func TestAFolderIsReplacedWholeAndKeepsItsHiddenFiles(t *testing.T) {
	parent := t.TempDir()
	path := filepath.Join(parent, "table")
	d := startDir(t, path+"/", "part1", "part2")
	assert.NoDirExists(t, path)
	require.NoError(t, d.Commit())
	require.ErrorIs(t, d.Commit(), fs.ErrClosed)
	require.NoError(t, os.WriteFile(filepath.Join(path, "_SUCCESS"), nil, 0o666))

	require.NoError(t, startDir(t, path, "part3").Abort())
	assert.Equal(t, []string{"_SUCCESS", "part1", "part2"}, namesIn(t, path))

	d = startDir(t, path, "part2", "part3")
	require.NoError(t, d.Commit())
	require.NoError(t, d.Abort())
	assert.Equal(t, []string{"_SUCCESS", "part2", "part3"}, namesIn(t, path))
	assert.Equal(t, []string{"table"}, namesIn(t, parent))
}

func TestAnEmptyFolderIsFilledWhereItIs(t *testing.T) {
	t.Chdir(t.TempDir())
	require.NoError(t, startDir(t, ".", "part1").Commit())
	assert.Equal(t, []string{"part1"}, namesIn(t, "."))
}

func TestALinkToAFolderStaysALink(t *testing.T) {
	path, link := t.TempDir(), filepath.Join(t.TempDir(), "link")
	if err := os.Symlink(path, link); err != nil {
		t.Skip(err)
	}
	for _, name := range []string{"part1", "part2"} {
		require.NoError(t, startDir(t, link, name).Commit())
		assert.Equal(t, []string{name}, namesIn(t, path))
	}
}

func TestAFolderWithOtherFilesIsLeftAlone(t *testing.T) {
	path := t.TempDir()
	d := startDir(t, path, "part1")
	thesis := filepath.Join(path, "thesis.tex")
	require.NoError(t, os.WriteFile(thesis, nil, 0o666))
	err := d.Commit()
	require.ErrorIs(t, err, fs.ErrExist)
	assert.ErrorContains(t, err, `holds "thesis.tex"`)
	assert.Equal(t, []string{"thesis.tex"}, namesIn(t, path))

	for _, path := range []string{path, thesis, "", filepath.Join(path, "no", "parent")} {
		_, err = atomicfile.CreateDir(path, func(string) bool { return false })
		assert.Error(t, err, path)
	}
}
