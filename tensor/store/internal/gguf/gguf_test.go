package gguf_test

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"math"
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
	"github.com/tensorbop/tensorbop/tensor/store/internal/gguf"
)

// The types of values and of tensors that the tests use.
const (
	u8, i16, u32, f32, str, array = uint32(0), uint32(3), uint32(4), uint32(6), uint32(8), uint32(9)
	typeQ4, typeQ8_1, typeI16     = uint32(2), uint32(9), uint32(25)
)

// A dialect writes files. An int is a count, whose size depends on the version,
// and a string is its count and bytes.
type dialect struct {
	version uint32
	order   binary.ByteOrder
}

var v3 = dialect{3, binary.LittleEndian}

func (d dialect) append(b []byte, values ...any) []byte {
	for _, v := range values {
		switch v := v.(type) {
		case string:
			b = append(d.append(b, len(v)), v...)
		case int:
			if d.version == 1 {
				b = d.append(b, uint32(v))
			} else {
				b = d.append(b, uint64(v))
			}
		case []any:
			b = d.append(b, v...)
		default:
			b, _ = binary.Append(b, d.order, v)
		}
	}
	return b
}

func (d dialect) header(tensors, entries int, values ...any) []byte {
	return d.append([]byte("GGUF"), d.version, tensors, entries, values)
}

func (d dialect) file(data []any, tensors, entries int, values ...any) []byte {
	b := d.header(tensors, entries, values...)
	return d.append(b, make([]byte, -len(b)&31), data)
}

var block = []byte("0123456789abcdefgh")

func (d dialect) model() []byte {
	return d.file([]any{[16]int16{1, 2, 3, 4, 5, 6}, block}, 2, 4,
		"name", str, "tiny", "minus", i16, int16(-2),
		"floats", array, f32, 2, float32(0.1), float32(math.Inf(1)),
		"nested", array, array, 2, str, 1, "a\"\n", u8, 0,
		"w", uint32(2), 3, 2, typeI16, uint64(0),
		"q", uint32(2), 32, 1, typeQ4, uint64(32))
}

func TestEachVersionAndByteOrder(t *testing.T) {
	for version := uint32(1); version <= 3; version++ {
		for _, order := range []binary.ByteOrder{binary.LittleEndian, binary.BigEndian} {
			data := dialect{version, order}.model()
			c, err := formattest.Read(gguf.Read, data, formattest.Options())
			require.NoError(t, err)
			require.Equal(t, []tensor.Tensor{
				{Name: "w", DType: tensor.I16, Shape: tensor.Shape{2, 3}, Data: []byte{1, 0, 2, 0, 3, 0, 4, 0, 5, 0, 6, 0}},
				{Name: "q", DType: tensor.Q4_0, Shape: tensor.Shape{1, 32}, Data: block},
			}, c.Tensors)
			require.Equal(t, cast.Addr(data[len(data)-len(block):]), cast.Addr(c.Tensors[1].Data))
			require.Equal(t, map[string]string{"name": "tiny", "minus": "-2", "floats": `[0.1,"+Inf"]`, "nested": `[["a\"\u000a"],[]]`}, c.Metadata)
			require.Equal(t, order == binary.BigEndian, len(c.Warnings) == 1)
		}
	}
}

func TestEveryTruncationIsNamed(t *testing.T) {
	data := v3.model()
	for size := 4; size < len(data); size++ {
		_, err := formattest.Read(gguf.Read, data[:size], formattest.Options())
		require.ErrorContains(t, err, "cut short", size)
	}
}

func nested(depth int) []byte {
	return v3.header(0, 1, "k", array, slices.Repeat([]any{array, 1}, depth-1), u8, 0)
}

func TestRefusalsNameTheCause(t *testing.T) {
	data := []any{[64]byte{}}
	for cause, content := range map[string][]byte{
		"version 4":                 dialect{4, binary.BigEndian}.model(),
		`"w": unknown ggml type 4`:  v3.header(1, 0, "w", uint32(0), uint32(4), uint64(0)),
		"unknown ggml type 1000":    v3.header(1, 0, "w", uint32(0), uint32(1000), uint64(0)),
		"65 dimensions":             v3.header(1, 0, "w", uint32(65)),
		"overflows":                 v3.header(1, 0, "w", uint32(2), uint64(1<<40), uint64(1<<40), typeI16, uint64(0)),
		"dimension 1844":            v3.header(1, 0, "w", uint32(1), int64(-1), typeI16, uint64(0)),
		"block of 32":               v3.header(1, 0, "w", uint32(2), 1, 32, typeQ4, uint64(0)),
		"not UTF-8":                 v3.header(1, 0, "\xff", uint32(0), typeI16, uint64(0)),
		"multiple of the alignment": v3.file(data, 1, 0, "w", uint32(0), typeI16, uint64(2)),
		`cut short: tensor "w"`:     v3.file(data, 1, 0, "w", uint32(1), 32, typeI16, int64(-32)),
		`"b" overlaps tensor "a"`:   v3.file(data, 2, 0, "a", uint32(1), 17, typeI16, uint64(0), "b", uint32(0), typeI16, uint64(32)),
		`"a" appears twice`:         v3.file(data, 2, 0, "a", uint32(0), typeI16, uint64(0), "a", uint32(0), typeI16, uint64(32)),
		`"k": unknown value type`:   v3.header(0, 1, "k", uint32(13)),
		"an array has 1099511":      v3.header(0, 1, "k", array, u8, uint64(1<<40)),
		"not a positive":            v3.header(0, 1, "general.alignment", u32, uint32(0)),
		"given twice":               v3.header(0, 2, "general.alignment", u32, uint32(32), "general.alignment", u32, uint32(64)),
	} {
		_, err := formattest.Open(t, "bad.gguf", content)
		require.ErrorContains(t, err, cause)
	}
}

func TestQ8_1BlocksOfTheWrongSize(t *testing.T) {
	for _, blocks := range []int{1, 4, 8, 100} { // up to 4 take the same room in either size
		for _, blockSize := range []int{36, 40} {
			data := bytes.Repeat([]byte{1}, blocks*blockSize)
			padded := append(slices.Clone(data), make([]byte, -len(data)&31)...)
			q := []any{"q", uint32(1), 32 * blocks, typeQ8_1, uint64(0)}
			for _, content := range [][]byte{
				v3.file([]any{data}, 1, 0, q),
				v3.file([]any{padded}, 1, 0, q),
				v3.file([]any{padded, int16(7)}, 2, 0, "next", uint32(0), typeI16, uint64(len(padded)), q),
			} {
				if _, err := formattest.Read(gguf.Read, content, formattest.Options()); blockSize == 36 {
					require.NoError(t, err, blocks)
				} else {
					require.ErrorContains(t, err, `tensor "q": its Q8_1 blocks take 40 bytes`, blocks)
				}
			}
		}
	}
	_, err := formattest.Read(gguf.Read, v3.file([]any{[8 * 40]byte{}}, 1, 0, "q", uint32(1), 8*32, typeQ8_1, uint64(0)), formattest.Options())
	require.ErrorContains(t, err, "take 40 bytes", "the room shows it, though the bytes do not")
}

func TestOddMetadataIsReported(t *testing.T) {
	c, err := formattest.Read(gguf.Read, v3.header(0, 4, "k", str, "first", "k", str, "second", "bytes", str, "a\xff", "split.count", u8, uint8(3)), formattest.Options())
	require.NoError(t, err)
	require.Equal(t, map[string]string{"k": "first", "bytes": "a\uFFFD", "split.count": "3"}, c.Metadata)
	require.Regexp(t, "appears twice.*not UTF-8", strings.Join(c.Warnings, " "))

	var warnings string
	_, err = formattest.Open(t, "m.gguf", v3.header(0, 1, "split.count", u8, uint8(3)), store.WithWarnings(func(text string) { warnings += text }))
	require.NoError(t, err)
	require.Contains(t, warnings, "one of the 3 files")
}

func TestLimits(t *testing.T) {
	data := dialect{3, binary.BigEndian}.model()
	_, err := formattest.Open(t, "m.gguf", data, store.WithMaxTensors(2), store.WithMaxDecodedSize(12))
	require.NoError(t, err)
	_, err = formattest.Open(t, "m.gguf", data, store.WithMaxTensors(1))
	require.ErrorContains(t, err, "WithMaxTensors")
	_, err = formattest.Open(t, "m.gguf", data, store.WithMaxDecodedSize(11))
	require.ErrorContains(t, err, "WithMaxDecodedSize")

	data = nested(16)
	_, err = formattest.Open(t, "m.gguf", data, store.WithMaxHeaderSize(int64(len(data))))
	require.NoError(t, err)
	_, err = formattest.Open(t, "m.gguf", data, store.WithMaxHeaderSize(int64(len(data)-1)))
	require.ErrorContains(t, err, "WithMaxHeaderSize")
}

// The count of tensors lies where safetensors has its opening brace or a space.
func TestCountThatLooksLikeSafetensors(t *testing.T) {
	for _, count := range []int{' ', '{'} {
		var tensors []any
		for i := range count {
			tensors = append(tensors, fmt.Sprint(i), uint32(1), 0, typeI16, uint64(0))
		}
		f, err := formattest.Open(t, "m.gguf", v3.header(count, 0, tensors))
		require.NoError(t, err)
		require.Len(t, f.Tensors(), count)
	}
}

func TestQuantizedTensorIsNotWrittenUnderAnotherType(t *testing.T) {
	f, err := formattest.Open(t, "m.gguf", v3.model())
	require.NoError(t, err)
	q, err := f.Tensor("q")
	require.NoError(t, err)
	for _, name := range []string{"out.safetensors", "out.npy"} {
		path := filepath.Join(t.TempDir(), name)
		require.ErrorContains(t, store.Write(path, []tensor.Tensor{q}), "Q4_0")
		require.NoFileExists(t, path)
	}
}

func TestSharedFiles(t *testing.T) {
	formattest.MatchExpected(t, testenv.Shared(t, "tensors"), []string{".gguf"})
}

func TestFilesFromPython(t *testing.T) {
	script, err := os.ReadFile("testdata/models.py")
	require.NoError(t, err)
	dir := t.TempDir()
	formattest.Python(t, dir, string(script))
	formattest.MatchExpected(t, dir, []string{".gguf"})

	for _, name := range []string{"little.gguf", "big.gguf"} {
		f, err := store.Open(filepath.Join(dir, name))
		require.NoError(t, err)
		require.Equal(t, map[string]string{
			"general.architecture": "llama", "general.alignment": "128", "negative": "-5", "flag": "true",
			"tokenizer.ggml.tokens": `["a","q\"\\\u000a","語"]`, "tokenizer.ggml.scores": "[0.1,-2]",
		}, f.Metadata())
		require.NoError(t, f.Close())
	}
}

func FuzzRead(f *testing.F) {
	formattest.Fuzz(f, gguf.Detect, gguf.Read, v3.model(), dialect{1, binary.BigEndian}.model(), nested(3),
		v3.header(0, 1, "general.alignment", u32, uint32(8)))
}
