package store_test

import (
	"bytes"
	"os"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/tensorbop/tensorbop/mmap"
	"github.com/tensorbop/tensorbop/tensor/store"
	"github.com/tensorbop/tensorbop/tensor/store/internal/sample"
)

// exercise opens data and reads it in every way. Any step may refuse the file,
// but none may panic or fault, and a file that verifies must read without error.
func exercise(t *testing.T, path string, data []byte) {
	require.NoError(t, os.WriteFile(path, data, 0o600))
	f, err := store.Open(path, store.WithChecks(store.CheckNever), store.WithMaxDecodedSize(1<<20))
	if err != nil {
		require.NotErrorIs(t, err, mmap.ErrFault)
		return
	}
	defer f.Close()
	sound := f.Verify() == nil
	check := func(err error) {
		require.NotErrorIs(t, err, mmap.ErrFault)
		require.False(t, sound && err != nil, "in a file that verifies: %v", err)
	}
	useKeys := func(keys *store.Keys, rows int64) {
		for row := range min(rows, 50) {
			key, err := store.KeyAt[string](keys, row)
			if check(err); err == nil {
				found := []int64{0}
				check(store.FindAll(keys, found, []string{key}))
				require.True(t, !sound || found[0] == row)
			}
		}
	}
	for _, info := range f.Tensors() {
		whole, err := f.Tensor(info.Name)
		require.NoError(t, err)
		require.NoError(t, whole.Validate())
		if tbl := table(t, f, info.Name); tbl.Keys() != nil {
			useKeys(tbl.Keys(), tbl.Rows())
		}
	}
	if rs, err := f.Records(); err == nil {
		for n := range rs.Len() {
			_, err := rs.Bytes(n)
			check(err)
		}
		if rs.Keys() != nil {
			useKeys(rs.Keys(), rs.Len())
		}
	}
}

func FuzzSafetensors(f *testing.F) {
	f.Add(`{"__metadata__":{"a":"b"},"x":{"dtype":"F16","shape":[2,1],"data_offsets":[0,4]},"y":{"dtype":"F4","shape":[2],"data_offsets":[4,5]}}`, uint8(5))
	f.Add(`{"x":{"dtype":"BOOL","shape":[0,9223372036854775807],"data_offsets":[0,0]}}`, uint8(0))
	path := tempPath(f, "f")
	f.Fuzz(func(t *testing.T, header string, size uint8) { exercise(t, path, safetensorsBytes(header, int(size))) })
}

func FuzzShardIndex(f *testing.F) {
	f.Add(`"x":"shard"`)
	f.Add(`"x":"./shard","y":"../shard"`)
	path := tempFile(f, "shard", safetensorsBytes(`{"x":{"dtype":"U8","shape":[],"data_offsets":[0,1]}}`, 1)) + ".json"
	f.Fuzz(func(t *testing.T, members string) { exercise(t, path, []byte(`{"weight_map":{`+members+`}}`)) })
}

// The .tbop targets mend the header's checksums, so that changes get past them.

func FuzzTbop(f *testing.F) {
	f.Add(readFile(f, "testdata/v1.tbop"))
	f.Add(readFile(f, "testdata/v1-records.tbop"))
	f.Add(readFile(f, keyedFile(f, counting("w", 3, 1, 0))))
	path := tempPath(f, "f")
	f.Fuzz(func(t *testing.T, data []byte) {
		if len(data) >= 40 {
			data = reseal(bytes.Clone(data))
		}
		exercise(t, path, data)
	})
}

func FuzzScanner(f *testing.F) {
	f.Add(readFile(f, "testdata/v1-records.tbop"), uint8(2))
	f.Fuzz(func(t *testing.T, data []byte, inPieces uint8) {
		if len(data) >= 40 {
			data = reseal(bytes.Clone(data))
		}
		s, err := store.NewScanner(bytes.NewReader(data))
		if err != nil {
			return
		}
		var n int64
		for ; s.Next(); n++ {
			if inPieces>>(n%8)&1 == 1 {
				_, _, _, _ = sumInPieces(s)
			} else {
				_ = s.Decode(new(sample.Event), nil)
			}
		}
		require.True(t, s.Err() != nil || n == s.Len(), "%d of %d records, and no error", n, s.Len())
	})
}
