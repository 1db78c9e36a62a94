package repo_test

import (
	"os"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/tensorbop/tensorbop/internal/testing/trainer"
	"github.com/tensorbop/tensorbop/tensor"
	"github.com/tensorbop/tensorbop/tensor/repo"
	"github.com/tensorbop/tensorbop/tensor/store"
)

// frozenModel returns the weights of versions 1 to 4. Version 3 changes every value, and so
// has a snapshot as well as a patch.
func frozenModel(t *testing.T, version int) []tensor.Tensor {
	values := make([]uint32, 512)
	for i := range values {
		values[i] = uint32(i*i) * []uint32{2654435761, 2246822519}[version/3]
	}
	values[version] = 0
	w, err := tensor.New("w", tensor.Shape{2, 256}, values)
	require.NoError(t, err)
	return []tensor.Tensor{w}
}

// testdata/format1 never changes. Its versions 5 and 6 are a table in two partitions, and it
// has been rolled back to version 4.
func TestTheFrozenRepositoryIsReadAndPublishedTo(t *testing.T) {
	p := inFolder(t)
	require.NoError(t, os.CopyFS(p.location, os.DirFS("testdata/format1")))
	versions, current, err := p.open().Versions(t.Context())
	require.NoError(t, err)
	require.Len(t, versions, 6)
	assert.EqualValues(t, 4, current)
	assert.Equal(t, map[string]string{"step": "3", "note": "größe"}, versions[2].Metadata)
	assert.True(t, versions[2].PatchSize > 0 && versions[2].SnapshotSize > 0)
	for version := 1; version <= 4; version++ {
		trainer.RequireEqual(t, frozenModel(t, version), p.read(int64(version)))
	}

	c, err := p.open().Checkout(t.Context(), 6)
	require.NoError(t, err)
	defer c.Close()
	table, err := store.Join(c.Files...)
	require.NoError(t, err)
	defer table.Close()
	require.NoError(t, table.Verify())
	columns, err := table.Columns()
	require.NoError(t, err)
	found, values := make([]bool, 4), []store.Values{{Data: make([]byte, 4*64), Nulls: make([]bool, 4)}}
	require.NoError(t, store.LookupColumns(columns, []int64{0, -6, -40, -41}, found, values))
	assert.Equal(t, []bool{true, true, true, false}, found)
	assert.Equal(t, []bool{false, true, false, false}, values[0].Nulls)
	assert.Equal(t, []byte{1, 40}, []byte{values[0].Data[0], values[0].Data[2*64]})

	f := repo.NewFollower(p.open(), repo.WithBase(trainer.File(t, frozenModel(t, 2))))
	v := p.publish(frozenModel(t, 5))
	assert.Equal(t, []int64{7, 4, 0}, []int64{v.Number, v.Parent, v.SnapshotSize})
	trainer.RequireEqual(t, frozenModel(t, 5), trainer.Read(t, start(t, f.Versions).next().Files[0]))
}
