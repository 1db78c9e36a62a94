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

// layOut makes files, and links for the values that start with "-> ".
func layOut(t *testing.T, entries ...[2]string) {
	t.Helper()
	for _, entry := range entries {
		require.NoError(t, os.MkdirAll(filepath.Dir(entry[0]), 0o700))
		if to, isLink := strings.CutPrefix(entry[1], "-> "); !isLink {
			require.NoError(t, os.WriteFile(entry[0], []byte(entry[1]), 0o600))
		} else if err := os.Symlink(filepath.FromSlash(to), entry[0]); err != nil {
			t.Skip("no symbolic links here:", err)
		}
	}
}

func TestABlobOfTheHuggingFaceCacheIsNeverWritten(t *testing.T) {
	t.Chdir(t.TempDir())
	hash := strings.Repeat("0f", 32)
	link := "-> ../../blobs/" + hash
	layOut(t, [][2]string{
		{"models--o--n/blobs/" + hash, "old"},
		{"models--o--n/snapshots/r/m", link},
		{"models--o--n/snapshots/r/unet/m", "-> ../../../blobs/" + hash},
		{"models--o--n/snapshots/r/not-downloaded", "-> ../../blobs/" + hash[:40]},
		{"link-to-link", "-> models--o--n/snapshots/r/m"},
		{"link-to-blob", "-> models--o--n/blobs/" + hash},
		{"link-to-revision", "-> models--o--n/snapshots/r"},
		{"link-to-blobs", "-> models--o--n/blobs"},
		{"datasets--d/blobs/" + hash, "old"},
		{"renamed/blobs/" + hash, "old"},
		{"renamed/snapshots/r/m", link},
		{"disk/" + hash, "old"},
		{"models--moved--blobs/blobs", "-> ../disk"},
		{"models--moved--blobs/snapshots/r/m", link},
		{"models--shared--blob/blobs/" + hash, "-> ../../disk/" + hash},
		{"models--shared--blob/snapshots/r/m", link},
	}...)
	for _, path := range []string{
		"models--o--n/blobs/" + hash, "models--o--n/snapshots/r/m", "models--o--n/snapshots/r/unet/m", "models--o--n/snapshots/r/not-downloaded",
		"link-to-link", "link-to-blob", "link-to-revision/m", "link-to-blobs/" + hash, "datasets--d/blobs/" + hash,
		"renamed/snapshots/r/m", "models--moved--blobs/snapshots/r/m", "models--shared--blob/snapshots/r/m",
	} {
		_, err := atomicfile.Create(path)
		require.ErrorIs(t, err, fs.ErrPermission, path)
		require.ErrorContains(t, err, "Hugging Face cache")
		require.ErrorContains(t, err, path)
	}
	t.Chdir("models--o--n/blobs")
	_, err := atomicfile.Create(hash)
	require.ErrorIs(t, err, fs.ErrPermission)
}

func TestWhatOnlyResemblesTheCacheIsWritten(t *testing.T) {
	t.Chdir(t.TempDir())
	hash := strings.Repeat("0f", 32)
	layOut(t, [][2]string{
		{"store/blobs/" + hash, "old"},
		{"by-hash", "-> store/blobs/" + hash},
		{"backup/blobs/m", "old"},
		{"backup/snapshots/r/m", "-> ../../blobs/m"},
		{"own", "old"},
		{"models--o--n/snapshots/r/own", "-> ../../../own"},
	}...)
	for link, file := range map[string]string{
		"by-hash": "store/blobs/" + hash, "backup/snapshots/r/m": "backup/blobs/m", "models--o--n/snapshots/r/own": "own",
		"models--o--n/snapshots/r/new": "models--o--n/snapshots/r/new",
	} {
		require.NoError(t, start(t, link, "new").Commit())
		content, err := os.ReadFile(file)
		require.NoError(t, err)
		require.Equal(t, "new", string(content))
	}
}
