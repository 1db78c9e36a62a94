package store_test

import (
	"encoding/binary"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/tensorbop/tensorbop/internal/testing/testenv"
	"github.com/tensorbop/tensorbop/tensor"
	"github.com/tensorbop/tensorbop/tensor/store"
)

func TestSafetensorsHeaderOfAnyLength(t *testing.T) {
	for pad := range 8 {
		header := `{"a":{"dtype":"I32","shape":[2],"data_offsets":[0,8]}}` + strings.Repeat(" ", pad)
		got, err := open(t, tempFile(t, "no-extension", safetensorsBytes(header, 8))).Tensor("a")
		require.NoError(t, err)
		values, err := tensor.View[int32](got)
		require.NoError(t, err)
		assert.Equal(t, []int32{0x04030201, 0x08070605}, values)
	}
}

// The first bytes of a safetensors file are a length, which can spell anything.
func TestSafetensorsLengthThatLooksLikeAnotherFormat(t *testing.T) {
	for _, length := range []int{0x0280, 0x8b1f, '"'<<8 | '{'} {
		header := "{}" + strings.Repeat(" ", length-2)
		assert.Equal(t, store.Safetensors, open(t, tempFile(t, "f", safetensorsBytes(header, 0))).Format())
	}
}

func TestSafetensorsHeaderInAnySpelling(t *testing.T) {
	f := open(t, tempFile(t, "f", safetensorsBytes(`{ "a\"}\\" : { "note" : [ {"]":"\\"}, -1e3 ] , "n":null ,"d\u0074ype" : "I32",
		"DTYPE":"F32", "shape" : [ 1 ], "data_offsets":[0 , 4],"last":true}, "__metadata__" : { "{" : "\ud83d\ude00" } }`, 4)))
	assert.Equal(t, []store.Info{{Name: `a"}\`, DType: tensor.I32, Shape: tensor.Shape{1}}}, f.Tensors())
	assert.Equal(t, map[string]string{"{": "😀"}, f.Metadata())
}

func TestSafetensorsWithNoTensors(t *testing.T) {
	for header, want := range map[string]map[string]string{
		`{}`:                         {},
		`{"__metadata__":{}}`:        {},
		`{"__metadata__":null}`:      {},
		`{"__metadata__":{"a":"b"}}`: {"a": "b"},
	} {
		f := open(t, tempFile(t, "f", safetensorsBytes(header, 0)))
		for _, name := range []string{"out.tbop", "out.safetensors"} {
			path := tempPath(t, name)
			require.NoError(t, store.Convert(t.Context(), path, f))
			out := open(t, path)
			assert.Empty(t, out.Tensors())
			assert.Equal(t, want, out.Metadata())
			assert.NoError(t, out.Verify())
		}
	}
}

func TestOpenNamesTheCause(t *testing.T) {
	entry := func(name, dtype, shape, offsets string) string {
		return `"` + name + `":{"dtype":"` + dtype + `","shape":` + shape + `,"data_offsets":` + offsets + `}`
	}
	file := func(size int, entries ...string) string {
		return string(safetensorsBytes("{"+strings.Join(entries, ",")+"}", size))
	}
	a := entry("a", "U8", "[4]", "[0,4]")
	for _, c := range []struct{ data, want string }{
		{"", "empty"},
		{"\x01\x00\x00", "cut short"},
		{"version https://git-lfs.github.com/spec/v1\noid sha256:00\nsize 5\n", "Git LFS pointer"},
		{"\n<!DOCTYPE html><html>404</html>", "HTML"},
		{"\x80\x04\x95\x10\x00\x00\x00\x00\x00\x00\x00}", "pickle"},
		{"PK\x03\x04" + strings.Repeat("\x01", 26) + "archive/data.pkl", "pickle"},
		{"\x1f\x8b\x08\x00\x00\x00\x00\x00\x00\x03", "decompress"},
		{`{"error": "Entry not found"}`, "no weight_map"},
		{string(binary.LittleEndian.AppendUint64(nil, 1<<39)) + "{", "cut short"},
		{file(4, a)[:20], "cut short"},
		{file(3, a), `cut short: 1 bytes are missing, from tensor "a"`},
		{file(5, a), "last 1 bytes belong to no tensor"},
		{file(6, a, entry("b", "U8", "[4]", "[2,6]")), `tensor "b" overlaps tensor "a"`},
		{file(9, a, entry("b", "U8", "[4]", "[5,9]")), `tensor "b": the 1 bytes before it`},
		{file(4, a, a), `"a" appears twice`},
		{file(4, entry("a", "U8", "[4]", "[4,0]")), `tensor "a": data_offsets [4 0] run backwards`},
		{file(4, entry("a", "U16", "[4]", "[0,4]")), `tensor "a": data_offsets span 4 bytes`},
		{file(4, entry("a", "U8", "[4]", "[0,4,4]")), `tensor "a": data_offsets`},
		{file(0, entry("a", "U8", "[4294967296,4294967296]", "[0,0]")), "overflow"},
		{file(4, entry("a", "U8", "[-4]", "[0,4]")), `tensor "a": shape: -4`},
		{file(0, entry("a", "U8", "[null]", "[0,0]")), `tensor "a": shape: null`},
		{file(1, entry("a", "U8", "[1"+strings.Repeat(",1", 64)+"]", "[0,1]")), "more than 64"},
		{file(1, `"a":{"dtype":"U8","data_offsets":[0,1]}`), `tensor "a": shape`},
		{file(4, entry("a", "U7", "[4]", "[0,4]")), "U7"},
		{file(18, entry("a", "Q4_0", "[32]", "[0,18]")), "no dtype Q4_0"},
		{file(2, entry("a", "F4", "[3]", "[0,2]")), `tensor "a"`},
		{file(0, `"a":7`), `tensor "a": want an object`},
		{file(0, `"__metadata__":{"a":1}`), "strings to strings"},
		{file(0, `"__metadata__":{"a":null}`), `strings to strings: "a" is null`},
		{file(0, `"__metadata__":["a"]`), "strings to strings"},
		{file(0, `"__metadata__":{"k":"1","\u006b":"2"}`), `"k" appears twice`},
		{file(4, `"a":{"dtype":"F32","dtype":"I32","shape":[],"data_offsets":[0,4]}`), `tensor "a": the name "dtype" appears twice`},
		{file(0, `"a`), "not JSON"},
		{"{\n\"weight_map\":{},\n}", "not JSON: line 3"},
		{"\xff\xfe{\x00\n\x00\"\x00a\x00", "save the index of a sharded model as UTF-8"},
		{file(4, entry("\xff", "U8", "[4]", "[0,4]")), "not UTF-8"},
	} {
		path := tempFile(t, "model.safetensors", []byte(c.data))
		_, err := store.Open(path)
		require.ErrorIs(t, err, store.ErrFormat, "%q", c.data)
		assert.ErrorContains(t, err, c.want)
		assert.True(t, strings.HasPrefix(err.Error(), path+": "), err)
	}
}

func TestLoweredLimits(t *testing.T) {
	tensors := []tensor.Tensor{noise("a", tensor.U8, 1), noise("b", tensor.U8, 1)}
	for _, name := range []string{"f.tbop", "f.safetensors"} {
		path := tempPath(t, name)
		require.NoError(t, store.Write(path, tensors))
		data := readFile(t, path)
		header := int64(binary.LittleEndian.Uint32(data))
		if name == "f.tbop" {
			header = int64(binary.LittleEndian.Uint32(data[12:]))
		}
		require.NoError(t, store.Write(path, tensors, store.WithMaxTensors(2), store.WithMaxHeaderSize(header)))
		open(t, path, store.WithMaxTensors(2), store.WithMaxHeaderSize(header))
		for option, opt := range map[string]store.Option{
			"WithMaxTensors":    store.WithMaxTensors(1),
			"WithMaxHeaderSize": store.WithMaxHeaderSize(header - 1),
		} {
			_, err := store.Open(path, opt)
			for _, err := range []error{err, store.Write(path, tensors, opt)} {
				assert.ErrorIs(t, err, store.ErrLimit)
				assert.ErrorContains(t, err, option)
			}
		}
	}
}

func TestShards(t *testing.T) {
	dir := t.TempDir()
	a, b, stale := noise("a", tensor.F32, 3), noise("b", tensor.F16, 2, 2), noise("b", tensor.U8, 1)
	require.NoError(t, store.Write(filepath.Join(dir, "1.safetensors"), []tensor.Tensor{a, stale}, store.WithMetadata(map[string]string{"format": "pt"})))
	require.NoError(t, store.Write(filepath.Join(dir, "2.safetensors"), []tensor.Tensor{b}))
	require.NoError(t, os.WriteFile(filepath.Join(dir, "lfs.safetensors"), []byte("version https://git-lfs.github.com/spec/v1"), 0o600))
	path := filepath.Join(dir, "model.safetensors.index.json")
	index := func(shardOfB string) string {
		text := `{"metadata":{"total_size":20},"weight_map":{"a":"1.safetensors","b":` + shardOfB + `}}`
		require.NoError(t, os.WriteFile(path, []byte(text), 0o600))
		return path
	}

	for shard, want := range map[string]string{
		`"3.safetensors"`:                     `shard "3.safetensors"`,
		`"../2.safetensors"`:                  `shard "../2.safetensors" is outside`,
		`"/2.safetensors"`:                    "is outside",
		`"lfs.safetensors"`:                   `shard "lfs.safetensors": a Git LFS pointer`,
		`"model.safetensors.index.json"`:      "not a safetensors file",
		`"2.safetensors","c":"2.safetensors"`: `shard "2.safetensors" lacks tensor "c"`,
		`"2.safetensors","b":"1.safetensors"`: `"b" appears twice`,
		`7`:                                   "want the name of a shard",
	} {
		_, err := store.Open(index(shard))
		assert.ErrorContains(t, err, want)
	}
	_, err := store.Open(index(`"3.safetensors"`))
	assert.ErrorIs(t, err, fs.ErrNotExist)

	var warnings []string
	f := open(t, index(`"2.safetensors"`), collectWarnings(&warnings))
	assert.Equal(t, byName(a, b), contents(t, f), "the index decides")
	assert.Equal(t, map[string]string{"format": "pt"}, f.Metadata())
	require.Len(t, warnings, 1)
	assert.Contains(t, warnings[0], "1.safetensors")
	file, _, ok := table(t, f, "b").Location()
	require.True(t, ok)
	assert.Equal(t, "2.safetensors", filepath.Base(file.Name()))

	received, err := os.Open(path)
	require.NoError(t, err)
	_, err = store.FromFile(received)
	assert.ErrorContains(t, err, "opened by its path")
}

func TestPythonReadsOurSafetensors(t *testing.T) {
	python, path := testenv.Python(t), tempPath(t, "f.safetensors")
	require.NoError(t, store.Write(path, []tensor.Tensor{
		{Name: "odd", DType: tensor.U8, Shape: tensor.Shape{3}, Data: []byte{1, 2, 3}},
		counting("w<é>", 2, 2, 5), noise("none", tensor.F64, 0, 4),
		{Name: "one", DType: tensor.I16, Data: []byte{0xff, 0xff}},
	}, store.WithMetadata(map[string]string{"k": "v"})))
	out, err := exec.Command(python, "-X", "utf8", "-c", `import sys, safetensors
f = safetensors.safe_open(sys.argv[1], "np")
print(f.metadata(), [(k, f.get_tensor(k).tolist()) for k in sorted(f.keys())])`, path).CombinedOutput()
	require.NoError(t, err, "%s", out)
	assert.Equal(t, `{'k': 'v'} [('none', []), ('odd', [1, 2, 3]), ('one', -1), ('w<é>', [[5.0, 6.0], [7.0, 8.0]])]`, strings.TrimSpace(string(out)))
}
