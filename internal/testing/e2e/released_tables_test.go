package e2e

import (
	"os/exec"
	"path/filepath"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/tensorbop/tensorbop/tensor"
	"github.com/tensorbop/tensorbop/tensor/store"
)

func TestReleasedCommandsNeverTakeANullForAValue(t *testing.T) {
	dir, old := t.TempDir(), released(t, "tensorbop")
	refusal := func(args ...string) string {
		out, err := exec.Command(old, args...).CombinedOutput()
		require.Error(t, err, "%s", out)
		return string(out)
	}
	for _, kind := range []store.KeyKind{store.Uint64Keys, store.Int64Keys} {
		path, pulled := filepath.Join(dir, kind.String()+".tbop"), filepath.Join(dir, "pulled.tbop")
		w, err := store.CreateTable(path, kind, []store.Column{{Name: "age", DType: tensor.U8}, {Name: "visits", DType: tensor.U8}})
		require.NoError(t, err)
		require.NoError(t, store.AppendRows(w, []int64{5, 6}, []store.Values{{Data: []byte{31, 0}, Nulls: []bool{false, true}}, {Data: []byte{1, 2}}}))
		require.NoError(t, w.Commit())
		assert.Contains(t, refusal("ls", path), "format version 2")

		url, _ := serve(t, "--push-dir", t.TempDir(), "--listen", "tcp://127.0.0.1:0")
		output(t, tensorbop(t), "push", path, url)
		assert.Equal(t, "6: null\n", output(t, tensorbop(t), "get", url, "age", "--keys", "6"))
		assert.Equal(t, "5: 31\n7: no such key\n", output(t, old, "get", url, "age", "--keys", "5,7"))
		assert.Contains(t, refusal("get", url, "age", "--keys", "6"), "null value")
		assert.Contains(t, refusal("get", url, "age", "--rows", "1"), "null value")
		assert.Contains(t, refusal("pull", url, "-o", pulled), "null value")
		if kind == store.Int64Keys {
			assert.Contains(t, refusal("ls", url), `kind of keys "int64"`)
			continue
		}
		output(t, old, "pull", url, "-o", pulled, "--match", "visits")
		assert.Equal(t, "6: 2\n", output(t, old, "get", pulled, "visits", "--keys", "6"))
	}
}
