package tensorrpc_test

import (
	"bytes"
	"path/filepath"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/tensorbop/tensorbop/rpc/tensorrpc"
	"github.com/tensorbop/tensorbop/tensor"
	"github.com/tensorbop/tensorbop/tensor/store"
)

// flipLast flips the lowest bit of the last byte of text, wherever that passes.
func flipLast(text string) meddler {
	return func(_ int, _ int64, b []byte) bool {
		if at := bytes.Index(b, []byte(text)); at >= 0 {
			b[at+len(text)-1] ^= 1
		}
		return true
	}
}

func TestADamagedNameDoesNotFetchTheKeysOfAnotherTensor(t *testing.T) {
	s := serve(t,
		writeKeyed(t, random("table0", tensor.F32, 2, 4), store.StringKeys, []string{"a", "b"}),
		writeKeyed(t, random("table1", tensor.F32, 2, 4), store.StringKeys, []string{"b", "a"}))
	dir := t.TempDir()
	_, err := dial(t, newProxy(t, s.url, flipLast("table0"), nil).url).PullFile(t.Context(), filepath.Join(dir, "copy.tbop"))
	require.ErrorIs(t, err, tensorrpc.ErrCorrupt)
	requireEmpty(t, dir)
}

func TestADamagedPushDoesNotReplaceAnotherFile(t *testing.T) {
	dir, path := t.TempDir(), write(t, "m.safetensors", sample()[:1])
	s := newSite(t, loopback, tensorrpc.WithPush(dir))
	size := string([]byte{byte(len(read(t, path))), 0, 0, 0, 0, 0, 0, 0})
	for what, text := range map[string]string{"name": "model0", "replace": "\x02" + size + "\x03\x00"} {
		_, err := dial(t, newProxy(t, s.url, flipLast(text), nil).url).Push(t.Context(), path, "model0")
		require.ErrorIs(t, err, tensorrpc.ErrCorrupt, what)
		requireEmpty(t, dir)
	}
}
