package store_test

import (
	"bytes"
	"fmt"
	"io"
	"math"
	"os"
	"runtime"
	"strconv"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"
	"github.com/zeebo/xxh3"

	"github.com/tensorbop/tensorbop/internal/testing/limittest"
	"github.com/tensorbop/tensorbop/tensor"
	"github.com/tensorbop/tensorbop/tensor/store"
	"github.com/tensorbop/tensorbop/tensor/store/internal/format"
	"github.com/tensorbop/tensorbop/tensor/store/internal/recode"
	"github.com/tensorbop/tensorbop/tensor/store/internal/sample"
	"github.com/tensorbop/tensorbop/wire"
)

const headerLimit = 100 << 20

// atAndPast checks that try accepts limit, and refuses one more with an error
// that has the given text.
func atAndPast[N int | int64](t *testing.T, limit N, text string, try func(n N) error) {
	t.Helper()
	require.NoError(t, try(limit))
	require.ErrorContains(t, try(limit+1), text)
}

// opening returns a function that opens the file that content makes.
func opening(t *testing.T, content func(n int) []byte) func(int) error {
	return func(n int) error {
		path := tempFile(t, "f", content(n))
		defer os.Remove(path)
		return tryOpen(path)
	}
}

func tryCreate(path string, infos []store.Info) error {
	w, err := store.Create(path, infos)
	if err == nil {
		w.Abort()
	}
	return err
}

func spaces(n int) string { return strings.Repeat(" ", n) }

func TestLimitOnHeaders(t *testing.T) {
	limittest.Run(t, 1536<<20, func(t *testing.T) {
		for _, content := range []func(int) []byte{
			func(n int) []byte { return safetensorsBytes("{}"+spaces(n-2), 0) },
			func(n int) []byte { return []byte(`{"weight_map":{}}` + spaces(n-17)) },
			func(n int) []byte { return npyBytes("|u1", "0,", n) },
			func(n int) []byte { return ggufEntries(1, ggufString, appendGGUFString(nil, spaces(n-45))) },
		} {
			atAndPast(t, headerLimit, "WithMaxHeaderSize", opening(t, content))
		}

		path := tempPath(t, "f.tbop")
		padded := func(n int) store.Option { return store.WithMetadata(map[string]string{"": spaces(n)}) }
		require.NoError(t, store.Write(path, nil, padded(0)))
		bare := len(encodedIndex(readFile(t, path)))
		atAndPast(t, headerLimit, "WithMaxHeaderSize", func(n int) error { return store.Write(path, nil, padded(n-bare)) })
		require.NoError(t, tryOpen(path))
		require.NoError(t, store.Write(path, nil, padded(headerLimit+1-bare), store.WithMaxHeaderSize(0)))
		require.ErrorContains(t, tryOpen(path), "WithMaxHeaderSize")
	}, "Bytes that describe a file's tensors (header or index), read or written")
}

func TestLimitOnDirectoriesAndLines(t *testing.T) {
	limittest.Run(t, 1536<<20, func(t *testing.T) {
		atAndPast(t, headerLimit, "WithMaxHeaderSize", opening(t, func(n int) []byte { return []byte("k 1" + spaces(n-3) + "\n") }))

		const entry = 64 << 10 // 46 bytes, a name of 10 and the comment
		archive := opening(t, func(size int) []byte { return npzBytes(t, size/entry, spaces(entry-56)) })
		require.NoError(t, archive(headerLimit))
		require.ErrorContains(t, archive(headerLimit+128<<10), "WithMaxHeaderSize")

		_, err := keyWith(t, "v.json", `["a", "b", "c"]`+strings.Repeat(" ", headerLimit))
		require.ErrorContains(t, err, "WithMaxHeaderSize")
	}, "An npz directory (give or take 128 KiB), a line of embedding text, a key file in JSON")
}

func TestLimitOnTensors(t *testing.T) {
	limittest.Run(t, 2<<30, func(t *testing.T) {
		atAndPast(t, 1<<20, "WithMaxTensors", opening(t, func(n int) []byte { return ggufTensors(n, 1) }))
		require.ErrorContains(t, tryCreate(tempPath(t, "f.tbop"), make([]store.Info, 1<<20+1)), "over 1048576 (raise it with store.WithMaxTensors)")
	}, "Tensors in a file, read or written")
}

// The tests of each format have this limit at a lower value, which they can reach.
func TestLimitOnDecoding(t *testing.T) {
	limittest.Run(t, 64<<20, func(t *testing.T) {
		require.ErrorContains(t, recode.NewBudget(format.Options{MaxDecoded: math.MaxInt64}).Charge(1<<62), "this machine has")
		if runtime.GOOS == "windows" || strconv.IntSize == 32 {
			t.Skip("it maps a sparse file of 16 GiB")
		}
		const size int64 = 16<<30 + 2
		head := npyBytes(">u2", fmt.Sprint(size/2, ","), 0)
		path := tempFile(t, "f", head)
		require.NoError(t, os.Truncate(path, int64(len(head))+size))
		require.ErrorContains(t, tryOpen(path), "is 17179869186, over 17179869184 (raise it with store.WithMaxDecodedSize)")
	}, "Memory for deflated, big-endian, Fortran-order and text tensors, for each file")
}

// streamOfOne returns a file up to the end of its one record, of size bytes.
func streamOfOne(t *testing.T, size int) io.Reader {
	const bare = 17 // the size of an empty Event
	record, err := wire.Marshal(&sample.Event{User: spaces((size - bare) % 4), Embedding: make([]float32, (size-bare)/4)})
	require.NoError(t, err)
	require.Len(t, record, size)

	data := readFile(t, "testdata/v1-records-plain.tbop")
	x := readIndex(t, data)
	rs := x.Records
	rs.Count, rs.Frames.Size = 1, uint64(16+size)
	rs.Offsets.Offset, rs.Offsets.Size = rs.Frames.Offset+rs.Frames.Size, 8
	x.TableOffset.Value = rs.Offsets.Offset + 8
	le.PutUint64(data[16:], x.TableOffset.Value+(x.TableOffset.Value+4095)/4096*8)
	_, err = wire.Append(data[:40], x)
	require.NoError(t, err)
	head := le.AppendUint64(le.AppendUint64(reseal(data)[:rs.Frames.Offset], xxh3.Hash(record)), uint64(size))
	return io.MultiReader(bytes.NewReader(head), bytes.NewReader(record))
}

func TestLimitOnAScannedRecord(t *testing.T) {
	limittest.Run(t, 2<<30, func(t *testing.T) {
		atAndPast(t, 256<<20, "WithMaxRecordSize", func(n int) error {
			s, err := store.NewScanner(streamOfOne(t, n))
			require.NoError(t, err)
			require.True(t, s.Next(), s.Err())
			return s.Decode(new(sample.Event), nil)
		})
	}, "One record held in memory by a `store.Scanner`")
}

func TestLimitOnDimensions(t *testing.T) {
	limittest.Run(t, 64<<20, func(t *testing.T) {
		const text = "more than 64"
		for _, content := range []func(int) []byte{
			func(n int) []byte { return npyBytes("|u1", strings.Repeat("0,", n), 0) },
			func(n int) []byte { return ggufTensors(1, n) },
			func(n int) []byte {
				return safetensorsBytes(`{"a":{"dtype":"U8","data_offsets":[0,0],"shape":[0`+strings.Repeat(",0", n-1)+`]}}`, 0)
			},
		} {
			atAndPast(t, 64, text, opening(t, content))
		}

		path := tempPath(t, "f.tbop")
		atAndPast(t, 64, text, func(n int) error {
			return store.Write(path, []tensor.Tensor{{Name: "8 bytes.", DType: tensor.U8, Shape: make(tensor.Shape, n)}})
		})
		require.NoError(t, tryOpen(path))
		data := readFile(t, path)
		x := readIndex(t, data)
		x.Tensors[0].Name, x.Tensors[0].Shape = "", make([]int64, 65) // of the same size together
		_, err := wire.Append(data[:40], x)
		require.NoError(t, err)
		require.ErrorContains(t, tryOpen(tempFile(t, "f", reseal(data))), text)
	}, "Dimensions of a stored tensor")
}

func TestLimitsOfTheWriter(t *testing.T) {
	limittest.Run(t, 64<<20, func(t *testing.T) {
		path := tempPath(t, "f.tbop")
		atAndPast(t, int64(1<<60), "2^60", func(n int64) error {
			return tryCreate(path, []store.Info{{DType: tensor.U8, Shape: tensor.Shape{n}}})
		})
		atAndPast(t, int64(1<<40-1), "2^40", func(n int64) error {
			return tryCreate(path, []store.Info{{DType: tensor.U8, Shape: tensor.Shape{n}, Keys: store.Uint64Keys}})
		})

		tensors := []tensor.Tensor{noise("a", tensor.U8, 1), noise("b", tensor.U8, 1)}
		for align, opts := range map[int64][]store.Option{64: nil, 2 << 20: {store.WithAlign(2 << 20)}} {
			require.NoError(t, store.Write(path, tensors, opts...))
			f := open(t, path)
			_, a, _ := table(t, f, "a").Location()
			_, b, _ := table(t, f, "b").Location()
			require.Equal(t, []int64{0, align}, []int64{a % align, b - a})
			require.NoError(t, f.Close())
		}
		for _, align := range []int{32, 2<<20 + 1, 4 << 20} {
			require.ErrorContains(t, store.Write(path, tensors, store.WithAlign(align)), "from 64 to 2097152")
		}
	}, "Bytes of tensors in a file being written", "Keys of one tensor", "Alignment of tensors in a `.tbop` file")
}

func TestLimitOnAKey(t *testing.T) {
	limittest.Run(t, 64<<20, func(t *testing.T) {
		const limit, text = 65535, "limit of 65535"
		row, path := counting("w", 1, 1, 0), tempPath(t, "f.tbop")
		key := func(n int) string { return strings.Repeat("k", n) }
		atAndPast(t, limit, text, func(n int) error { return writeKeyed(path, row, store.StringKeys, []string{key(n)}) })
		src := open(t, path)
		require.NoError(t, src.Verify())
		atAndPast(t, limit, text, func(n int) error {
			keys := store.WithKeyFile(tempFile(t, "keys", []byte(key(n))), store.StringKeys)
			return store.Convert(t.Context(), tempPath(t, "g.tbop"), src, keys)
		})
		atAndPast(t, limit, text, opening(t, func(n int) []byte { return []byte("a 1\n" + key(n) + " 2\n") }))
	}, "Bytes in a string key, also in a text or key file")
}

func TestLimitsOnGGUFMetadata(t *testing.T) {
	limittest.Run(t, 64<<20, func(t *testing.T) {
		atAndPast(t, 1<<16, "limit exceeded: the metadata has 65537 entries, more than 65536",
			opening(t, func(n int) []byte { return ggufEntries(n, ggufU8, []byte{1}) }))
		atAndPast(t, 16, "limit exceeded: arrays are nested more than 16", opening(t, func(depth int) []byte {
			value := ggufArrayOf(ggufU8, 0, nil)
			for range depth - 1 {
				value = ggufArrayOf(ggufArray, 1, value)
			}
			return ggufEntries(1, ggufArray, value)
		}))
	}, "GGUF metadata entries", "Nesting of GGUF metadata arrays")
}
