package tensorrpc_test

import (
	"os"
	"path/filepath"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/tensorbop/tensorbop/rpc/tensorrpc"
	"github.com/tensorbop/tensorbop/tensor"
	"github.com/tensorbop/tensorbop/tensor/store"
)

func TestPullKeepsTheKeysOfAPaddedTable(t *testing.T) {
	dir := t.TempDir()
	keys, padded, out := filepath.Join(dir, "keys"), filepath.Join(dir, "padded.tbop"), filepath.Join(dir, "out.tbop")
	require.NoError(t, os.WriteFile(keys, []byte("a\nb\nc\n"), 0o600))
	src := open(t, write(t, "t.safetensors", []tensor.Tensor{random("t", tensor.F32, 6, 2)}, store.WithMetadata(map[string]string{"tied": "t"})))
	require.NoError(t, store.Convert(t.Context(), padded, src, store.WithKeyFile(keys, store.StringKeys), store.WithPaddedRows()))
	client := dial(t, serve(t, padded).url)
	for _, c := range []struct{ start, stop, keys int64 }{{0, 6, 3}, {0, 2, 2}, {2, 5, 1}, {4, 6, 0}} {
		_, err := client.PullFile(t.Context(), out, tensorrpc.WithSlice("t", 0, c.start, c.stop))
		require.NoError(t, err)
		f := open(t, out)
		table, err := f.Table("t")
		require.NoError(t, err)
		require.Equal(t, []int64{c.stop - c.start, c.keys}, []int64{table.Rows(), table.Keys().Len()})
		require.NoError(t, f.Close())
	}
	_, err := client.Gather(t.Context(), tensorrpc.Query{Tensor: "tied", Rows: []int64{0}})
	require.ErrorContains(t, err, `"tied" is an alias that the metadata ties to tensor "t"`)
}
