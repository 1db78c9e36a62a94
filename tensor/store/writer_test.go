package store_test

import (
	"errors"
	"io/fs"
	"math/rand/v2"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/tensorbop/tensorbop/internal/cast"
	"github.com/tensorbop/tensorbop/tensor"
	"github.com/tensorbop/tensorbop/tensor/store"
)

var writable = []string{"f.tbop", "f.safetensors"}

func awkwardTensors() []tensor.Tensor {
	return []tensor.Tensor{
		noise("odd", tensor.U8, 3), noise("scalar", tensor.F64), noise("empty", tensor.F32, 0, 4),
		noise("", tensor.I16, 5), noise("权重/\"\x00", tensor.BF16, 700, 900), noise("no columns", tensor.F16, 4, 0),
		noise("e8m0", tensor.F8E8M0, 3), noise("f6", tensor.F6E2M3, 2, 4), noise("f4", tensor.F4, 2, 3), noise("c64", tensor.C64, 2),
	}
}

func TestWriteThenOpen(t *testing.T) {
	tensors, metadata := awkwardTensors(), map[string]string{"": "", "k": "v\n"}
	var digests []store.Digest
	for _, name := range writable {
		path := tempPath(t, name)
		require.NoError(t, store.Write(path, tensors, store.WithMetadata(metadata)))
		f := open(t, path)
		assert.Equal(t, byName(tensors...), contents(t, f))
		assert.Equal(t, metadata, f.Metadata())
		assert.NoError(t, f.Verify())
		for _, info := range f.Tensors() {
			_, size := info.DType.Block()
			data, err := table(t, f, info.Name).Bytes(0, info.Size())
			require.NoError(t, err)
			assert.True(t, len(data) == 0 || cast.Aligned(data, size&-size), info.Name)
		}
		digests = append(digests, digestOf(t, f))
		slices.Reverse(tensors)
	}
	assert.Equal(t, digests[0], digests[1], "format and order do not count")
}

func TestDigestSeesEveryDifference(t *testing.T) {
	base := noise("a", tensor.F32, 2, 3)
	seen := map[store.Digest]bool{}
	add := func(path string, err error) {
		require.NoError(t, err)
		d := digestOf(t, open(t, path))
		assert.False(t, seen[d], "variant %d", len(seen))
		seen[d] = true
	}
	for _, change := range []func(*tensor.Tensor){
		func(*tensor.Tensor) {},
		func(v *tensor.Tensor) { v.Name = "b" },
		func(v *tensor.Tensor) { v.DType = tensor.I32 },
		func(v *tensor.Tensor) { v.Shape = tensor.Shape{3, 2} },
		func(v *tensor.Tensor) { v.Data[23]++ },
	} {
		variant, path := base.Clone(), tempPath(t, "f.tbop")
		change(&variant)
		add(path, store.Write(path, []tensor.Tensor{variant}))
	}
	path := tempPath(t, "f.tbop")
	add(path, store.Write(path, []tensor.Tensor{base}, store.WithMetadata(map[string]string{"a": ""})))
	for _, keys := range [][]uint64{{1, 2}, {2, 1}} {
		path = tempPath(t, "f.tbop")
		add(path, writeKeyed(path, base, store.Uint64Keys, keys))
	}
}

func TestTbopAlignsTensors(t *testing.T) {
	for _, align := range []int{64, 4096} {
		path := tempPath(t, "f.tbop")
		require.NoError(t, store.Write(path, awkwardTensors(), store.WithAlign(align)))
		f := open(t, path)
		for _, want := range awkwardTensors() {
			file, offset, ok := table(t, f, want.Name).Location()
			require.True(t, ok)
			assert.Zero(t, offset%int64(align))
			got := make([]byte, len(want.Data))
			_, err := file.ReadAt(got, offset)
			require.NoError(t, err)
			assert.Equal(t, want.Data, got)
		}
	}
	for _, align := range []int{0, 32, 96, 4 << 20} {
		assert.ErrorContains(t, store.Write(tempPath(t, "f.tbop"), nil, store.WithAlign(align)), "power of two")
	}
}

func TestWriteInAnyOrderFromManyGoroutines(t *testing.T) {
	want := noise("w", tensor.U8, 100_000)
	for _, name := range writable {
		path, plain := tempPath(t, name), tempPath(t, name)
		w, err := store.Create(path, []store.Info{infoOf(want, store.NoKeys)})
		require.NoError(t, err)
		out, err := w.Tensor("w")
		require.NoError(t, err)
		var group sync.WaitGroup
		for part := range slices.Chunk(rand.Perm(1000), 125) {
			group.Go(func() {
				for _, i := range part {
					// Some writes overlap the next, as after a retry.
					_, err := out.WriteAt(want.Data[i*100:min(i*100+100+i%3*70, len(want.Data))], int64(i*100))
					assert.NoError(t, err)
				}
			})
		}
		group.Wait()
		assert.NoFileExists(t, path)
		require.NoError(t, w.Commit())
		require.NoError(t, store.Write(plain, []tensor.Tensor{want}))
		assert.Equal(t, readFile(t, plain), readFile(t, path))
	}
}

func TestWriteInPiecesOfAnySize(t *testing.T) {
	want, path := noise("w", tensor.U8, 7<<20), tempPath(t, "f.tbop")
	w, err := store.Create(path, []store.Info{infoOf(want, store.NoKeys)})
	require.NoError(t, err)
	out, err := w.Tensor("w")
	require.NoError(t, err)
	rest := want.Data
	for _, size := range []int{0, 1, 1000, 5 << 20, 3, 1 << 20} {
		n, err := out.Write(rest[:size])
		require.NoError(t, err)
		rest = rest[n:]
	}
	_, err = out.Write(want.Data)
	assert.ErrorIs(t, err, tensor.ErrRange)
	_, err = out.Write(rest[:5])
	require.NoError(t, err)
	_, err = out.WriteAt(rest[5:], int64(len(want.Data)-len(rest)+5))
	require.NoError(t, err)
	require.NoError(t, w.Commit())
	assert.True(t, slices.Equal(want.Data, contents(t, open(t, path))["w"].Data))
}

func TestCommitRefusesWhatIsMissing(t *testing.T) {
	path := tempPath(t, "f.tbop")
	w, err := store.Create(path, []store.Info{{Name: "w", DType: tensor.U8, Shape: tensor.Shape{2, 5}, Keys: store.Uint64Keys}})
	require.NoError(t, err)
	_, err = w.Tensor("x")
	assert.ErrorIs(t, err, store.ErrNoTensor)
	out, err := w.Tensor("w")
	require.NoError(t, err)
	write := func(offset int64, size int) error {
		_, err := out.WriteAt(make([]byte, size), offset)
		return err
	}
	assert.ErrorIs(t, write(8, 3), tensor.ErrRange)
	assert.ErrorIs(t, write(-1, 1), tensor.ErrRange)

	// Ten bytes are written, but not ten different ones.
	require.NoError(t, errors.Join(write(0, 4), write(2, 2), write(6, 4), store.AddKeys(out, uint64(1))))
	err = w.Commit()
	assert.ErrorIs(t, err, store.ErrIncomplete)
	assert.ErrorContains(t, err, `bytes 4 to 5 of tensor "w"`)
	require.NoError(t, write(4, 2))
	assert.ErrorContains(t, w.Commit(), "1 keys for its 2 rows")
	assert.NoFileExists(t, path)

	assert.ErrorContains(t, store.AddKeys(out, "2", "3"), "more keys than the 2 rows")
	require.NoError(t, w.Commit())
	w.Abort()
	assert.ErrorIs(t, write(0, 1), fs.ErrClosed)
	assert.ErrorIs(t, w.Commit(), fs.ErrClosed)
	assert.NoError(t, open(t, path).Verify())
}

func TestAbortLeavesTheOldFile(t *testing.T) {
	path, data := tempFile(t, "f.tbop", []byte("old")), noise("w", tensor.U8, 50_000)
	w, err := store.Create(path, []store.Info{infoOf(data, store.StringKeys)})
	require.NoError(t, err)
	require.NoError(t, fill(w, data, keysOf(50_000, stringKey)))
	w.Abort()
	assert.ErrorIs(t, w.Commit(), fs.ErrClosed)
	assert.Equal(t, "old", string(readFile(t, path)))
	assert.Equal(t, []string{"f.tbop"}, fileNames(t, filepath.Dir(path)))
}

func TestCreateRefuses(t *testing.T) {
	u8 := func(name string, shape ...int64) store.Info {
		return store.Info{Name: name, DType: tensor.U8, Shape: shape}
	}
	for _, c := range []struct {
		name    string
		tensors []store.Info
		want    string
	}{
		{"f.bin", nil, "extension"},
		{"f.gguf", nil, "extension"},
		{"f.safetensors", []store.Info{u8("__metadata__")}, "reserves"},
		{"f.safetensors", []store.Info{{Name: "q", DType: tensor.Q4_0, Shape: tensor.Shape{32}}}, `tensor "q": safetensors has no dtype Q4_0`},
		{"f.safetensors", []store.Info{{DType: tensor.U8, Shape: tensor.Shape{1}, Keys: store.StringKeys}}, "cannot hold keys"},
		{"f.tbop", []store.Info{u8("a"), u8("a")}, "twice"},
		{"f.tbop", []store.Info{u8("\xff")}, "UTF-8"},
		{"f.tbop", []store.Info{u8("a", -1)}, "negative"},
		{"f.tbop", []store.Info{u8("a", 1<<60), u8("b", 1)}, "2^60"},
		{"f.tbop", []store.Info{u8("a", make([]int64, 65)...)}, "64 dimensions"},
		{"f.tbop", []store.Info{{Name: "a"}}, "dtype"},
		{"f.tbop", []store.Info{{DType: tensor.U8, Keys: store.StringKeys}}, "keys need rows"},
		{"f.tbop", []store.Info{{DType: tensor.U8, Shape: tensor.Shape{1}, Keys: 9}}, "unknown kind"},
	} {
		path := tempPath(t, c.name)
		_, err := store.Create(path, c.tensors)
		assert.ErrorContains(t, err, c.want)
		assert.Empty(t, fileNames(t, filepath.Dir(path)))
	}
}

func TestBadKeysAreRefused(t *testing.T) {
	path, data := tempPath(t, "f.tbop"), noise("w", tensor.U8, 3)
	longest := strings.Repeat("k", 65535)
	for _, c := range []struct {
		kind store.KeyKind
		keys []string
		want string
	}{
		{store.StringKeys, []string{"a", "b", "a"}, `tensor "w": bad key: rows 0 and 2 have the same key, "a"`},
		{store.Uint64Keys, []string{"1", "7", "07"}, `rows 1 and 2 have the same key, "7"`},
		{store.Uint64Keys, []string{"1", "-1"}, `row 1: bad key: "-1" is not a uint64`},
		{store.UUIDKeys, []string{"x"}, "not a uuid"},
		{store.StringKeys, []string{"\xff"}, "not UTF-8"},
		{store.StringKeys, []string{longest + "k"}, "65535"},
		{store.NoKeys, []string{"a"}, "declared without keys"},
	} {
		err := writeKeyed(path, data, c.kind, c.keys)
		assert.ErrorIs(t, err, store.ErrKey)
		assert.ErrorContains(t, err, c.want)
		assert.NoFileExists(t, path)
	}
	require.NoError(t, writeKeyed(path, data, store.StringKeys, []string{"", longest, "a\x00b"}))
	assert.NoError(t, open(t, path).Verify())
}
