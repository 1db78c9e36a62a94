package npy_test

import (
	"archive/zip"
	"encoding/binary"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/tensorbop/tensorbop/internal/cast"
	"github.com/tensorbop/tensorbop/internal/testing/testenv"
	"github.com/tensorbop/tensorbop/tensor"
	"github.com/tensorbop/tensorbop/tensor/store"
	"github.com/tensorbop/tensorbop/tensor/store/internal/formattest"
	"github.com/tensorbop/tensorbop/tensor/store/internal/npy"
)

func withDict(version byte, dict, data string) []byte {
	b := binary.LittleEndian.AppendUint32([]byte{0x93, 'N', 'U', 'M', 'P', 'Y', version, 0}, uint32(len(dict)))
	if version == 1 {
		b = b[:10]
	}
	return append(b, dict+data...)
}

func file(descr, fortran, shape, data string) []byte {
	return withDict(1, fmt.Sprintf("{'descr': %s, 'fortran_order': %s, 'shape': %s, }\n", descr, fortran, shape), data)
}

func TestValuesComeRowMajorAndLittleEndian(t *testing.T) {
	const want, dict = "aAbBcCdDeEfF", `{'descr': '<u2', 'fortran_order': False, 'shape': (2, 3)}`
	for name, test := range map[string]struct {
		file    []byte
		inPlace bool
	}{
		"version 1":  {withDict(1, dict, want), true},
		"version 2":  {withDict(2, dict, want), true},
		"version 3":  {withDict(3, dict, want), true},
		"Python 2":   {withDict(1, `{"shape":(2L,3L,),u'descr':u'<u2',"fortran_order":False}`, want), true},
		"big-endian": {file("'>u2'", "False", "(2, 3)", "AaBbCcDdEeFf"), false},
		"Fortran":    {file("'<u2'", "True", "(2, 3)", "aAdDbBeEcCfF"), false},
		"both":       {file("'>u2'", "True", "(2, 3)", "AaDdBbEeCcFf"), false},
	} {
		c, err := formattest.Read(npy.Read, test.file, formattest.Options())
		require.NoError(t, err, name)
		require.Equal(t, []tensor.Tensor{{Name: "t", DType: tensor.U16, Shape: tensor.Shape{2, 3}, Data: []byte(want)}}, c.Tensors, name)
		require.Equal(t, test.inPlace, cast.Addr(c.Tensors[0].Data) == cast.Addr(test.file[len(test.file)-len(want):]), name)
	}
}

func TestRefusalsNameTheCause(t *testing.T) {
	for cause, content := range map[string][]byte{
		"pickle":                    file("'|O'", "False", "(1,)", "\x80\x04"),
		"structured":                file("[('a', '<i4')]", "False", "(1,)", "1234"),
		"strings":                   file("'<U1'", "False", "(1,)", "1234"),
		"dates":                     file("'<M8[ns]'", "False", "()", "12345678"),
		"long doubles":              file("'<f16'", "False", "(0,)", ""),
		"untyped items of 3":        file("'|V3'", "False", "(0,)", ""),
		`unknown dtype "i3"`:        file("'<i3'", "False", "(0,)", ""),
		"is not a dtype":            file("''", "False", "(0,)", ""),
		"takes 8 bytes, and 7":      file("'<f4'", "False", "(2,)", "1234567"),
		"cut short: F32":            file("'>f4'", "True", "(1000000, 1000000)", ""),
		"overflows":                 file("'<f4'", "False", "(4611686018427387904,)", ""),
		"a dimension from 0":        file("'<f4'", "False", "(-1,)", ""),
		"more than 64 dimensions":   file("'|u1'", "False", "("+strings.Repeat("1,", 65)+")", "1"),
		"True or False":             file("'<f4'", "0", "()", "1234"),
		`"descr" appears twice`:     withDict(1, "{'descr': '<f4', 'descr': '<i4'}", ""),
		`"fortran_order" is missin`: withDict(1, "{'descr': '<f4', 'shape': ()}", "1234"),
		"version 4.0":               withDict(4, "{}", ""),
		"cut short in the npy":      withDict(2, "{}", "")[:13],
	} {
		_, err := formattest.Open(t, "bad.npy", content)
		require.ErrorContains(t, err, cause)
		require.ErrorContains(t, err, "bad.npy")
	}
}

func TestVoidTypeNeedsItsDType(t *testing.T) {
	content := file("'<V2'", "False", "(2,)", "\x80\x3f\x00\x40")
	_, err := formattest.Open(t, "w.npy", content)
	require.ErrorContains(t, err, "bfloat16: name the real dtype with store.WithVoidDType")
	_, err = formattest.Open(t, "w.npy", content, store.WithVoidDType(tensor.F32))
	require.ErrorContains(t, err, "cannot be F32")

	f, err := formattest.Open(t, "w.npy", content, store.WithVoidDType(tensor.BF16))
	require.NoError(t, err)
	got, err := f.Tensor("w")
	require.NoError(t, err)
	require.Equal(t, tensor.Tensor{Name: "w", DType: tensor.BF16, Shape: tensor.Shape{2}, Data: []byte("\x80\x3f\x00\x40")}, got)
}

func TestVoidTypesOfTwoSizes(t *testing.T) {
	z := archive(t, zip.Store, "w.npy", string(file("'<V2'", "False", "()", "12")), "q.npy", string(file("'<V1'", "False", "()", "3")))
	_, err := formattest.Open(t, "m.npz", z, store.WithVoidDType(tensor.BF16))
	require.ErrorContains(t, err, `"q.npy": dtype "V1"`)
	require.ErrorContains(t, err, "of that size too with store.WithVoidDType")

	f, err := formattest.Open(t, "m.npz", z, store.WithVoidDType(tensor.BF16), store.WithVoidDType(tensor.F8E4M3))
	require.NoError(t, err)
	require.Equal(t, []store.Info{
		{Name: "w", DType: tensor.BF16, Shape: tensor.Shape{}}, {Name: "q", DType: tensor.F8E4M3, Shape: tensor.Shape{}},
	}, f.Tensors())
}

func TestWhatFollowsTheArrayIsReported(t *testing.T) {
	one := file("'|u1'", "False", "(1,)", "x")
	for tail, warning := range map[string]string{string(one): "further arrays", "abc": "3 bytes"} {
		c, err := formattest.Read(npy.Read, append(slices.Clone(one), tail...), formattest.Options())
		require.NoError(t, err)
		require.Contains(t, strings.Join(c.Warnings, ""), warning)
	}
}

func TestLimits(t *testing.T) {
	content := file("'>u2'", "False", "("+strings.Repeat("1,", 63)+"3)", "AaBbCc")
	header := int64(len(content) - 16)
	_, err := formattest.Open(t, "t.npy", content, store.WithMaxDecodedSize(6), store.WithMaxHeaderSize(header))
	require.NoError(t, err)
	_, err = formattest.Open(t, "t.npy", content, store.WithMaxDecodedSize(5))
	require.ErrorContains(t, err, "WithMaxDecodedSize")
	_, err = formattest.Open(t, "t.npy", content, store.WithMaxHeaderSize(header-1))
	require.ErrorContains(t, err, "WithMaxHeaderSize")
}

func TestWritingRefusesWhatNpyCannotHold(t *testing.T) {
	path := filepath.Join(t.TempDir(), "out.npy")
	one := tensor.Tensor{Name: "a", DType: tensor.U8, Shape: tensor.Shape{1}, Data: []byte{1}}
	other := one
	other.Name = "b"
	for cause, tensors := range map[string][]tensor.Tensor{
		"not 0": nil,
		"not 2": {one, other},
		"Q4_0":  {{Name: "q", DType: tensor.Q4_0, Shape: tensor.Shape{32}, Data: make([]byte, 18)}},
		"F4":    {{Name: "q", DType: tensor.F4, Shape: tensor.Shape{2}, Data: make([]byte, 1)}},
	} {
		err := store.Write(path, tensors)
		require.ErrorIs(t, err, errors.ErrUnsupported)
		require.ErrorContains(t, err, cause)
		require.NoFileExists(t, path)
	}
}

func TestSharedFiles(t *testing.T) {
	formattest.MatchExpected(t, testenv.Shared(t, "tensors"), []string{".npy", ".npz"})
	_, err := store.Open(testenv.Shared(t, "tensors", "structured.npy"))
	require.ErrorContains(t, err, "structured dtype")
}

func TestNumpyBothWays(t *testing.T) {
	script, err := os.ReadFile("testdata/arrays.py")
	require.NoError(t, err)
	dir, void := t.TempDir(), store.WithVoidDType(tensor.BF16)
	formattest.Python(t, dir, string(script)+"write()")
	formattest.MatchExpected(t, dir, []string{".npy", ".npz"}, void)

	f, err := store.Open(filepath.Join(dir, "stored.npz"), void)
	require.NoError(t, err)
	defer f.Close()
	for _, info := range f.Tensors() {
		if strings.HasSuffix(info.Name, "-F-big") { // one of each dtype and shape
			got, err := f.Tensor(info.Name)
			require.NoError(t, err)
			require.NoError(t, store.Write(filepath.Join(dir, "ours-"+info.Name+".npy"), []tensor.Tensor{got}))
		}
	}
	formattest.Python(t, dir, string(script)+"check()")
}

func FuzzRead(f *testing.F) {
	formattest.Fuzz(f, npy.Detect, npy.Read,
		file("'>c8'", "True", "(2, 1, 2, 2)", strings.Repeat("12345678", 8)),
		file("'|b1'", "True", "(0, 3)", ""),
		withDict(3, `{"shape":(),"descr":"<f2","fortran_order":False}`, "12"))
}
