package store_test

import (
	"context"
	"errors"
	"math"
	"os"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/tensorbop/tensorbop/mmap"
	"github.com/tensorbop/tensorbop/tensor"
	"github.com/tensorbop/tensorbop/tensor/store"
)

func TestConvertChangesOnlyFloats(t *testing.T) {
	floats, ints, small := counting("floats", 1100, 1000, 0), noise("ints", tensor.I32, 4), noise("f4", tensor.F4, 4)
	path := tempPath(t, "f.safetensors")
	require.NoError(t, store.Write(path, []tensor.Tensor{floats, ints, small, noise("skip", tensor.F32)},
		store.WithMetadata(map[string]string{"a": "1", "b": "1"})))
	var (
		warnings    []string
		done, total int64
	)
	require.NoError(t, store.Convert(t.Context(), path, open(t, path), store.WithDType(tensor.BF16),
		store.WithFilter(func(name string) bool { return name != "skip" }),
		store.WithMetadata(map[string]string{"b": "2"}), collectWarnings(&warnings),
		store.WithProgress(func(d, t int64) { done, total = d, t })))

	narrow := tensor.Tensor{Name: "floats", DType: tensor.BF16, Shape: floats.Shape, Data: make([]byte, len(floats.Data)/2)}
	require.NoError(t, tensor.Convert(narrow.Data, tensor.BF16, floats.Data, tensor.F32))
	out := open(t, path)
	assert.Equal(t, byName(narrow, ints, small), contents(t, out))
	assert.Equal(t, map[string]string{"a": "1", "b": "2"}, out.Metadata())
	assert.Equal(t, []int64{4_400_018, 4_400_018}, []int64{done, total})
	require.Len(t, warnings, 1)
	assert.Contains(t, warnings[0], `"f4" stays F4: converting that is unsupported`)

	assert.ErrorIs(t, store.Convert(t.Context(), path, out, store.WithDType(tensor.I8)), errors.ErrUnsupported)
	assert.ErrorIs(t, store.Convert(t.Context(), path, out, store.WithFilter(func(string) bool { return false })), store.ErrNoTensor)
}

func TestConvertKeepsKeysOrSaysSo(t *testing.T) {
	path := keyedFile(t, counting("w", 100, 3, 0))
	src, same := open(t, path), tempPath(t, "same.tbop")
	require.NoError(t, store.Convert(t.Context(), same, src))
	assert.Equal(t, readFile(t, path), readFile(t, same))

	var warnings []string
	require.NoError(t, store.Convert(t.Context(), tempPath(t, "f.safetensors"), src, collectWarnings(&warnings)))
	require.Len(t, warnings, 1)
	assert.Contains(t, warnings[0], "left out the keys")
}

func TestConvertWithAKeyFile(t *testing.T) {
	src, path := open(t, keyedFile(t, counting("w", 3, 1, 0))), tempPath(t, "f.tbop")
	convert := func(text string, kind store.KeyKind) error {
		return store.Convert(t.Context(), path, src, store.WithKeyFile(tempFile(t, "keys.txt", []byte(text)), kind))
	}
	for text, want := range map[string]string{
		"1\n2\n":       `keys.txt: bad key: its 2 lines are not one for each of the 3 rows of tensor "w"`,
		"1\n2\n3\n4\n": "its 4 lines",
		"1\n2\n1\n":    `keys.txt: line 3: bad key: "1" repeats line 1`,
		"1\nx\n3\n":    `keys.txt: line 2: bad key: "x" is not a uint64`,
		"1\n\n3\n":     "line 2",
	} {
		assert.ErrorContains(t, convert(text, store.Uint64Keys), want)
		assert.NoFileExists(t, path)
	}
	for _, text := range []string{
		"a\n猫\nc d", "\ufeffa\r\n猫\r\nc d\r\n\r\n", "a \n猫\t\nc d\n\n",
		"\xff\xfea\x00\n\x00\x2b\x73\n\x00c\x00 \x00d\x00",
	} {
		require.NoError(t, convert(text, store.StringKeys), "%q", text)
		rows := make([]int64, 3)
		f := open(t, path)
		require.NoError(t, store.FindAll(table(t, f, "w").Keys(), rows, []string{"c d", "猫", "a"}))
		assert.Equal(t, []int64{2, 1, 0}, rows, "%q", text)
		require.NoError(t, f.Close())
	}
}

func TestConvertCommitsNothingFromABadSource(t *testing.T) {
	for name, c := range map[string]struct {
		file   string
		meddle func(path string, cancel func())
		want   error
	}{
		"overwritten": {"f.safetensors", func(path string, _ func()) {
			flip(t, path, 5<<20, 1)
			require.NoError(t, os.Chtimes(path, time.Time{}, time.Now().Add(time.Hour)))
		}, mmap.ErrChanged},
		"truncated": {"f.safetensors", func(path string, _ func()) { truncate(t, path, 100) }, mmap.ErrChanged},
		"corrupt":   {"f.tbop", func(path string, _ func()) { flip(t, path, 5<<20, 1) }, store.ErrCorrupt},
		"cancelled": {"f.tbop", func(_ string, cancel func()) { cancel() }, context.Canceled},
	} {
		for _, dtype := range []tensor.DType{tensor.F32, tensor.F16} {
			path, out := tempPath(t, c.file), tempPath(t, "out.tbop")
			require.NoError(t, store.Write(path, []tensor.Tensor{noise("w", tensor.F32, 6<<18)}))
			ctx, cancel := context.WithCancel(t.Context())
			err := store.Convert(ctx, out, open(t, path), store.WithDType(dtype), store.WithProgress(func(done, total int64) {
				if done < total {
					c.meddle(path, cancel)
				}
			}))
			cancel()
			assert.ErrorIs(t, err, c.want, name)
			assert.NoFileExists(t, out)
		}
	}
}

func TestConvertWarnsOfValuesTooLargeForTheDType(t *testing.T) {
	warningsOf := func(to tensor.DType, at int, value float64) (warnings []string) {
		values := make([]float64, 2003)
		values[0], values[at] = math.NaN(), value
		w, err := tensor.New("w", tensor.Shape{2003}, values)
		require.NoError(t, err)
		path := tempPath(t, "f.safetensors")
		require.NoError(t, store.Write(path, []tensor.Tensor{w}))
		require.NoError(t, store.Convert(t.Context(), tempPath(t, "out.tbop"), open(t, path), store.WithDType(to), collectWarnings(&warnings)))
		return warnings
	}
	for to, largest := range map[tensor.DType]float64{
		tensor.F32: math.MaxFloat32, tensor.BF16: 0x1.fep127, tensor.F16: 65504,
		tensor.F8E5M2: 57344, tensor.F8E5M2FNUZ: 57344, tensor.F8E4M3: 448, tensor.F8E4M3FNUZ: 240,
	} {
		assert.Empty(t, warningsOf(to, 1001, largest), to)
		for _, at := range []int{1001, 2002} {
			warnings := warningsOf(to, at, -1.25*largest)
			require.Len(t, warnings, 1, to)
			assert.Contains(t, warnings[0], `"w" has values too large for `+to.String())
		}
	}
	assert.Empty(t, warningsOf(tensor.F16, 1001, math.Inf(-1)))
	assert.Contains(t, warningsOf(tensor.F8E4M3, 1001, math.Inf(-1))[0], "-Inf, became NaN")
}
