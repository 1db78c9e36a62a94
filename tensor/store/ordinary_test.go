package store_test

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/tensorbop/tensorbop/tensor"
	"github.com/tensorbop/tensorbop/tensor/store"
)

func TestOtherFormatsAreNamed(t *testing.T) {
	for _, c := range [][3]string{
		{"w.h5", "\x89HDF\r\n\x1a\n\x00\x00\x00\x00", "HDF5.*h5py"},
		{"w.mat", "MATLAB 7.3 MAT-file, Platform: GLNXA64, Created on: Mon Jan 5", "HDF5.*h5py"},
		{"cc.bin", "\xba\x16\x4f\x2f\x0c\x00\x00\x00\x2c\x01", `fastText.*\.vec`},
		{"raw.npy", "\x00\x00\x80\x3f\x00\x00\x00\x40\x00\x00\x40\x40", "no npy header.*numpy.fromfile"},
		{"raw.bin", "\x00\x00\x80\x3f\x00\x00\x00\x40\x00\x00\x40\x40", "not a tbop.*numpy.fromfile"},
		{"w.model", "\x80\x04\x95\x8c\x1agensim.models.keyedvectors", "gensim.*save_word2vec_format"},
		{"t.parquet", "PAR1\x15\x04\x15\x10\x15", "Parquet"},
		{"t.xlsx", "PK\x03\x04\x14\x00[Content_Types].xml", "Excel.*CSV"},
	} {
		err := tryOpen(tempFile(t, c[0], []byte(c[1])))
		require.ErrorIs(t, err, store.ErrFormat, c[0])
		assert.Regexp(t, c[2], err.Error())
	}
}

func TestATiedAliasNamesItsTensor(t *testing.T) {
	path := tempPath(t, "m.safetensors")
	require.NoError(t, store.Write(path, []tensor.Tensor{counting("embed", 1, 1, 0)}, store.WithMetadata(map[string]string{"head": "embed", "format": "pt"})))
	f := open(t, path)
	_, err := f.Tensor("head")
	require.ErrorIs(t, err, store.ErrNoTensor)
	assert.ErrorContains(t, err, `"head" is an alias that the metadata ties to tensor "embed"`)
	_, err = f.Tensor("format")
	assert.NotContains(t, err.Error(), "alias that")
}

func TestGGMLTypeQ2_0(t *testing.T) {
	b := le.AppendUint64(le.AppendUint32(appendGGUFString(ggufStart(1, 0), "w"), 1), 64)
	b = le.AppendUint64(le.AppendUint32(b, 42), 0)
	b = append(append(b, make([]byte, -len(b)&31)...), "eighteen bytes ..."...)
	w, err := open(t, tempFile(t, "q.gguf", b)).Tensor("w")
	require.NoError(t, err)
	assert.Equal(t, "Q2_0 [64] eighteen bytes ...", fmt.Sprintf("%v %d %s", w.DType, []int64(w.Shape), w.Data))
}

func TestOnePartOfAModelWarns(t *testing.T) {
	warningsOf := func(path string, opts ...store.Option) string {
		var warnings []string
		open(t, path, append(opts, collectWarnings(&warnings))...)
		return strings.Join(warnings, "\n")
	}
	for _, names := range [][3]string{
		{"model.safetensors.index.json", "model-00001-of-00002.safetensors", "model-00002-of-00002.safetensors"},
		{"unet.safetensors.index.fp16.json", "unet.fp16-1-of-2.safetensors", "unet.fp16-2-of-2.safetensors"},
		{"model.safetensors.index.json", "layers.safetensors", "outside.safetensors"},
	} {
		dir := t.TempDir()
		index, a, b, other := filepath.Join(dir, names[0]), filepath.Join(dir, names[1]), filepath.Join(dir, names[2]), filepath.Join(dir, "adapter.safetensors")
		require.NoError(t, os.WriteFile(index, fmt.Appendf(nil, `{"weight_map": {"a": %q, "b": %q}}`, names[1], names[2]), 0o600))
		for name, path := range map[string]string{"a": a, "b": b, "c": other} {
			require.NoError(t, store.Write(path, []tensor.Tensor{counting(name, 1, 1, 0)}))
		}
		assert.Contains(t, warningsOf(a), "open "+index)
		assert.Empty(t, warningsOf(a, store.WithSiblings(b))+warningsOf(index)+warningsOf(other))
		assert.Equal(t, []string{index, a, b}, open(t, b).Parts())
		assert.Equal(t, []string{index, a, b}, open(t, index).Parts())
		assert.Nil(t, open(t, other).Parts())
		if link := tempPath(t, "link.safetensors"); os.Symlink(a, link) == nil {
			assert.Contains(t, warningsOf(link), "open "+index)
		}
	}

	alone := tempPath(t, "m-00002-of-00003.safetensors")
	require.NoError(t, store.Write(alone, nil))
	assert.Contains(t, warningsOf(alone), "one of the 3 files")

	split := tempFile(t, "m-00002-of-00002.gguf", append(le.AppendUint32(appendGGUFString(ggufStart(0, 1), "split.count"), ggufU8), 2))
	first := filepath.Join(filepath.Dir(split), "m-00001-of-00002.gguf")
	assert.Contains(t, warningsOf(split), first)
	assert.Empty(t, warningsOf(split, store.WithSiblings(first)))
}

func TestTensorsThatTheIndexLeavesOutAreNamed(t *testing.T) {
	index := tempFile(t, "m.index.json", []byte(`{"weight_map": {"a": "s.safetensors"}}`))
	require.NoError(t, store.Write(filepath.Join(filepath.Dir(index), "s.safetensors"), []tensor.Tensor{counting("a", 1, 1, 0), counting("stray", 1, 1, 0)}))
	var warnings []string
	open(t, index, collectWarnings(&warnings))
	require.Len(t, warnings, 1)
	assert.Contains(t, warnings[0], `"stray"`)
}
