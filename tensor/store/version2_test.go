package store_test

import (
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/tensorbop/tensorbop/tensor/store"
)

// The file never changes: every release must read it.
func TestAStoredFileOfVersion2Opens(t *testing.T) {
	const path = "testdata/v2-padded.tbop"
	require.EqualValues(t, 2, readFile(t, path)[8])
	f, err := store.Open(path, store.WithChecks(store.CheckOnOpen))
	require.NoError(t, err)
	defer f.Close()
	embed, err := f.Tensor("embed")
	require.NoError(t, err)
	require.Equal(t, []byte{1, 2, 3, 4, 5, 6}, embed.Data)
	rows := table(t, f, "embed")
	require.EqualValues(t, 2, rows.Keys().Len())
	row, _, err := store.Lookup(rows, "moon")
	require.NoError(t, err)
	require.Equal(t, []byte{3, 4}, row.Data)
}
