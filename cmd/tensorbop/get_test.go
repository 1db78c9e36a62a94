package main

import (
	"path/filepath"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/tensorbop/tensorbop/tensor"
	"github.com/tensorbop/tensorbop/tensor/store"
)

func TestGetTellsNullsFromValues(t *testing.T) {
	dir := t.TempDir()
	path, pulled := filepath.Join(dir, "t.tbop"), filepath.Join(dir, "pulled.tbop")
	w, err := store.CreateTable(path, store.Int64Keys, []store.Column{{Name: "age", DType: tensor.U8}, {Name: "xy", DType: tensor.I8, RowShape: tensor.Shape{2}}})
	require.NoError(t, err)
	require.NoError(t, store.AppendRows(w, []int64{-5, 7}, []store.Values{{Data: []byte{9, 0}, Nulls: []bool{true, false}}, {Data: []byte{1, 2, 3, 255}}}))
	require.NoError(t, w.Commit())
	url := servingTCP(t, path)
	succeed(t, "pull", url, "-o", pulled)
	succeed(t, "verify", pulled)

	for _, source := range []string{path, url, pulled} {
		require.Equal(t, "-5: null\n7: 0\n8: no such key\n", succeed(t, "get", source, "age", "--keys", "-5,7,8"))
		require.JSONEq(t, `[null,[0],null]`, succeed(t, "get", source, "age", "--keys=-5,7,8", "--json"))
		require.Equal(t, "0: null\n", succeed(t, "get", source, "age", "--rows", "0"))
		require.Equal(t, "-5: age=null xy=1,2\n8: no such key\n", succeed(t, "get", source, "*", "--keys", "-5,8"))
		require.Equal(t, "7: xy=3,-1 age=0\n", succeed(t, "get", source, "xy,age", "--keys", "7"))
		require.JSONEq(t, `[{"age":null,"xy":[1,2]},null]`, succeed(t, "get", source, "age", "xy", "--keys", "-5,8", "--json"))
		require.Contains(t, fail(t, exitFailure, "get", source, "age", "height", "--keys", "7"), `"height"`)
		require.Regexp(t, `age .* int64 keys, shared +has nulls\n`, succeed(t, "ls", source, "--sha256"))
	}
	require.Contains(t, fail(t, exitFailure, "convert", path, filepath.Join(dir, "t.safetensors")), `tensor "age"`)
	succeed(t, "convert", path, filepath.Join(dir, "t.safetensors"), "--match", "xy")
}
