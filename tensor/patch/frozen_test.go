package patch_test

import (
	"os"
	"path/filepath"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/tensorbop/tensorbop/tensor/patch"
)

func frozen(t testing.TB, name string) []byte {
	t.Helper()
	data, err := os.ReadFile(filepath.Join("testdata", name))
	require.NoError(t, err)
	return data
}

// The files in testdata are of version 1 of the format, and never change.
func TestFrozenPatchesGiveTheirResults(t *testing.T) {
	for name, kinds := range map[string][]byte{"model": {sparseFrame, denseFrame, newFrame}, "table": {keysFrame}} {
		data := frozen(t, name+".tbpatch")
		for _, kind := range kinds {
			require.Positive(t, kindsOf(data)[kind])
		}
		base, want := open(t, "testdata/"+name+"-base.tbop"), open(t, "testdata/"+name+"-result.tbop")
		got := patchFile(t, data, patch.File(base))
		require.Equal(t, digest(t, want), digest(t, got))
		require.Equal(t, want.Tensors(), got.Tensors())
	}
}
