package keyfile_test

import (
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/tensorbop/tensorbop/tensor/store/internal/format"
	"github.com/tensorbop/tensorbop/tensor/store/internal/keyfile"
)

func FuzzRead(f *testing.F) {
	for _, seed := range []string{
		`{"a": 1, "b": 0}`, `{"model": {"vocab": [["a", 0]]}, "added_tokens": [{"id": 1, "content": "b"}]}`, ",0\n0,a\n1,\"b\n\"\n", "word\na\nb\n",
		"\x93NUMPY\x01\x00\x37\x00{'descr': '<U1', 'fortran_order': False, 'shape': (1,)}a\x00\x00\x00",
	} {
		f.Add([]byte(seed), true)
	}
	f.Fuzz(func(t *testing.T, data []byte, csv bool) {
		list, err := keyfile.Read(data, map[bool]string{true: "k.csv"}[csv], 2, csv, format.Options{MaxHeader: 1 << 20})
		if err != nil {
			return
		}
		var count int64
		for _, err := range list.Keys {
			require.NoError(t, err)
			count++
		}
		require.Equal(t, list.Count, count)
	})
}
