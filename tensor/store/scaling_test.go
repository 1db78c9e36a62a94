package store_test

import (
	"bytes"
	"fmt"
	"os"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/tensorbop/tensorbop/internal/testing/limittest"
	"github.com/tensorbop/tensorbop/tensor"
	"github.com/tensorbop/tensorbop/tensor/store"
	"github.com/tensorbop/tensorbop/tensor/store/internal/sample"
)

func TestScaling(t *testing.T)      { limittest.Linear(t, scaling) }
func BenchmarkScaling(b *testing.B) { limittest.Scaling(b, scaling) }

var scaling = []limittest.Case{
	reading("safetensors tensors", 1000, manySafetensors),
	reading("safetensors metadata", 2000, func(_ testing.TB, n int) []byte {
		return safetensorsBytes(`{"__metadata__":{`+joined(n, `"%d":"\n"`, ",")+`}}`, 0)
	}),
	reading("npy header", 100_000, func(_ testing.TB, n int) []byte { return npyBytes("|u1", "0,", n) }),
	reading("npz members", 500, func(tb testing.TB, n int) []byte { return npzBytes(tb, n, "") }),
	reading("GGUF tensors", 1000, func(_ testing.TB, n int) []byte { return ggufTensors(n, 2) }),
	reading("GGUF tokens", 10_000, func(_ testing.TB, n int) []byte {
		return ggufEntries(1, ggufArray, ggufArrayOf(ggufString, n, bytes.Repeat(appendGGUFString(nil, "a\"b"), n)))
	}),
	reading("text rows", 2000, func(_ testing.TB, n int) []byte { return []byte(joined(n, "k%d 0.5 1", "\r")) }),
	reading("text in one line", 20_000, func(_ testing.TB, n int) []byte { return []byte("k " + joined(n, "%d", " ")) }),
	reading("text with a key of many words", 3000, func(_ testing.TB, n int) []byte {
		return []byte("a 1\n" + strings.Repeat("k ", n) + "1")
	}),
	{Name: "tensors in a shard index", N: 1000, Prepare: func(tb testing.TB, n int) func() {
		path := tempFile(tb, "s", manySafetensors(tb, n)) + ".json"
		require.NoError(tb, os.WriteFile(path, []byte(`{"weight_map":{`+joined(n, `"%d":"s"`, ",")+`}}`), 0o600))
		return func() { openAndVerify(tb, path) }
	}},
	{Name: "keyed tensors in a tbop", N: 200, Prepare: func(tb testing.TB, n int) func() {
		path, infos := tempPath(tb, "f.tbop"), make([]store.Info, n)
		for i := range infos {
			infos[i] = store.Info{Name: fmt.Sprint(i), DType: tensor.U8, Shape: tensor.Shape{1}, Keys: store.StringKeys}
		}
		return func() {
			w, err := store.Create(path, infos)
			require.NoError(tb, err)
			for _, info := range infos {
				require.NoError(tb, fill(w, tensor.Tensor{Name: info.Name, Data: []byte{1}}, []string{"k"}))
			}
			require.NoError(tb, w.Commit())
			openAndVerify(tb, path)
		}
	}},
	{Name: "lines of a key file", N: 10_000, Prepare: func(tb testing.TB, n int) func() {
		src, path := open(tb, tempFile(tb, "f", npyBytes("|u1", fmt.Sprint(n, ", 0"), 0))), tempPath(tb, "f.tbop")
		keys := store.WithKeyFile(tempFile(tb, "keys", []byte(joined(n, "%d", "\n"))), store.StringKeys)
		return func() {
			require.NoError(tb, store.Convert(tb.Context(), path, src, keys))
			openAndVerify(tb, path)
		}
	}},
	{Name: "too many keys for many tensors", N: 1000, Prepare: func(tb testing.TB, n int) func() {
		src, path := open(tb, tempFile(tb, "f", ggufTensors(n, 1))), tempPath(tb, "f.tbop")
		keys := store.WithKeyFile(tempFile(tb, "keys", []byte(joined(n, "%d", "\n"))), store.StringKeys)
		return func() { require.ErrorIs(tb, store.Convert(tb.Context(), path, src, keys), store.ErrKey) }
	}},
	{Name: "records", N: 5000, Prepare: func(tb testing.TB, n int) func() {
		path, events := tempPath(tb, "f.tbop"), slices.Repeat([]*sample.Event{event(1, 16)}, n)
		return func() {
			require.NoError(tb, writeEvents(path, events))
			openAndVerify(tb, path)
			s, err := store.NewScanner(bytes.NewReader(readFile(tb, path)))
			require.NoError(tb, err)
			for e := new(sample.Event); err == nil && s.Next(); {
				err = s.Decode(e, nil)
			}
			require.NoError(tb, err)
		}
	}},
	{Name: "writes that leave gaps and then fill them", N: 2000, Prepare: func(tb testing.TB, n int) func() {
		path := tempPath(tb, "f.tbop")
		return func() {
			w, err := store.Create(path, []store.Info{{DType: tensor.U8, Shape: tensor.Shape{int64(n)}}})
			require.NoError(tb, err)
			out, err := w.Tensor("")
			for i := 0; i < n && err == nil; i++ {
				_, err = out.WriteAt([]byte{1}, int64(2*i%n+2*i/n))
			}
			require.NoError(tb, err)
			require.NoError(tb, w.Commit())
		}
	}},
}

// reading is the case of opening and verifying a file.
func reading(name string, n int, content func(tb testing.TB, n int) []byte) limittest.Case {
	return limittest.Case{Name: name, N: n, Prepare: func(tb testing.TB, n int) func() {
		path := tempFile(tb, "f", content(tb, n))
		return func() { openAndVerify(tb, path) }
	}}
}

func openAndVerify(tb testing.TB, path string) {
	f, err := store.Open(path)
	require.NoError(tb, err)
	require.NoError(tb, f.Verify())
	require.NoError(tb, f.Close())
}

func manySafetensors(_ testing.TB, n int) []byte {
	return safetensorsBytes("{"+joined(n, `"%d":{"dtype":"U8","shape":[0],"data_offsets":[0,0]}`, ",")+"}", 0)
}
