package main

import (
	"os"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/tensorbop/tensorbop/tensor"
	"github.com/tensorbop/tensorbop/tensor/store"
)

func TestConvertTakesPaddingAndArraysOfIDs(t *testing.T) {
	t.Chdir(t.TempDir())
	ids, err := tensor.New("ids", tensor.Shape{2}, []int64{70, 50})
	require.NoError(t, err)
	require.NoError(t, store.Write("ids.npy", []tensor.Tensor{ids}))
	require.NoError(t, os.WriteFile("t.txt", []byte("a 0.5\nb 1.5\nb 2.5\nc 3.5\n"), 0o600))

	refused := invoke(t, "", "convert", "t.txt", "t.tbop", "--keys", "ids.npy")
	assert.Contains(t, refused.stderr, `the key "b" repeats line 2`)
	assert.Contains(t, refused.stderr, "without keys with --padded")
	for want, flags := range map[string][]string{"uint64 keys": nil, "string keys": {"--key-kind", "string"}} {
		invoke(t, "", append([]string{"convert", "t.txt", "t.tbop", "--keys", "ids.npy", "--padded"}, flags...)...)
		assert.Contains(t, succeed(t, "ls", "t.tbop"), want)
		assert.Contains(t, succeed(t, "get", "t.tbop", "t", "--keys", "50"), "1.5")
	}
}
