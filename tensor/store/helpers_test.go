package store_test

import (
	"encoding/binary"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/tensorbop/tensorbop/tensor"
	"github.com/tensorbop/tensorbop/tensor/store"
	"github.com/tensorbop/tensorbop/wire"
)

func tempPath(t testing.TB, name string) string { return filepath.Join(t.TempDir(), name) }

func tempFile(t testing.TB, name string, data []byte) string {
	t.Helper()
	path := tempPath(t, name)
	require.NoError(t, os.WriteFile(path, data, 0o600))
	return path
}

func readFile(t testing.TB, path string) []byte {
	t.Helper()
	data, err := os.ReadFile(path)
	require.NoError(t, err)
	return data
}

func open(t testing.TB, path string, opts ...store.Option) *store.File {
	t.Helper()
	f, err := store.Open(path, opts...)
	require.NoError(t, err)
	t.Cleanup(func() { f.Close() })
	return f
}

func table(t testing.TB, f *store.File, name string) *store.Table {
	t.Helper()
	tbl, err := f.Table(name)
	require.NoError(t, err)
	return tbl
}

// contents returns a copy of every tensor, by name.
func contents(t testing.TB, f *store.File) map[string]tensor.Tensor {
	t.Helper()
	all := map[string]tensor.Tensor{}
	for _, info := range f.Tensors() {
		got, err := f.Tensor(info.Name)
		require.NoError(t, err)
		all[info.Name] = normal(got)
	}
	return all
}

func byName(tensors ...tensor.Tensor) map[string]tensor.Tensor {
	all := map[string]tensor.Tensor{}
	for _, t := range tensors {
		all[t.Name] = normal(t)
	}
	return all
}

// normal copies t so that empty and nil compare equal.
func normal(t tensor.Tensor) tensor.Tensor {
	t.Shape, t.Data = append(tensor.Shape{}, t.Shape...), append([]byte{}, t.Data...)
	return t
}

// noise returns a tensor of bytes that depend on its name alone.
func noise(name string, dtype tensor.DType, shape ...int64) tensor.Tensor {
	size, err := dtype.Size(shape)
	if err != nil {
		panic(err)
	}
	var seed [32]byte
	copy(seed[:], name)
	data := make([]byte, size)
	_, _ = rand.NewChaCha8(seed).Read(data)
	return tensor.Tensor{Name: name, DType: dtype, Shape: shape, Data: data}
}

// counting returns an F32 matrix whose element i is first + i.
func counting(name string, rows, cols, first int) tensor.Tensor {
	values := make([]float32, rows*cols)
	for i := range values {
		values[i] = float32(first + i)
	}
	t, err := tensor.New(name, tensor.Shape{int64(rows), int64(cols)}, values)
	if err != nil {
		panic(err)
	}
	return t
}

func rowOf(t tensor.Tensor, row int) []byte {
	size := len(t.Data) / int(t.Shape[0])
	return t.Data[row*size:][:size]
}

func stringKey(row int) string { return fmt.Sprintf("ключ-%d", row*row) }
func uint64Key(row int) uint64 { return uint64(row) * 0x9e3779b97f4a7c15 }
func uuidKey(row int) (id wire.UUID) {
	binary.BigEndian.PutUint64(id[8:], uint64(row))
	return id
}

func keysOf[K store.Key](n int, key func(int) K) []K {
	keys := make([]K, n)
	for row := range keys {
		keys[row] = key(row)
	}
	return keys
}

func infoOf(t tensor.Tensor, keys store.KeyKind) store.Info {
	return store.Info{Name: t.Name, DType: t.DType, Shape: t.Shape, Keys: keys}
}

// fill writes a tensor and its keys, if any.
func fill[K store.Key](w *store.Writer, data tensor.Tensor, keys []K) error {
	out, err := w.Tensor(data.Name)
	if err == nil {
		_, err = out.Write(data.Data)
	}
	if err == nil && keys != nil {
		err = store.AddKeys(out, keys...)
	}
	return err
}

func writeKeyed[K store.Key](path string, data tensor.Tensor, kind store.KeyKind, keys []K) error {
	w, err := store.Create(path, []store.Info{infoOf(data, kind)})
	if err != nil {
		return err
	}
	defer w.Abort()
	if err := fill(w, data, keys); err != nil {
		return err
	}
	return w.Commit()
}

// keyedFile writes a tensor with the keys of stringKey.
func keyedFile(t testing.TB, data tensor.Tensor) string {
	t.Helper()
	path := tempPath(t, "keyed.tbop")
	require.NoError(t, writeKeyed(path, data, store.StringKeys, keysOf(int(data.Rows()), stringKey)))
	return path
}

func safetensorsBytes(header string, dataSize int) []byte {
	b := append(binary.LittleEndian.AppendUint64(nil, uint64(len(header))), header...)
	for i := range dataSize {
		b = append(b, byte(i+1))
	}
	return b
}

// flip changes one byte of a file in place; flipping it again undoes that.
func flip(t testing.TB, path string, offset int64, mask byte) {
	t.Helper()
	file, err := os.OpenFile(path, os.O_RDWR, 0)
	require.NoError(t, err)
	defer file.Close()
	var b [1]byte
	_, err = file.ReadAt(b[:], offset)
	require.NoError(t, err)
	_, err = file.WriteAt([]byte{b[0] ^ mask}, offset)
	require.NoError(t, err)
}

func fileNames(t testing.TB, dir string) []string {
	t.Helper()
	entries, err := os.ReadDir(dir)
	require.NoError(t, err)
	var names []string
	for _, e := range entries {
		names = append(names, e.Name())
	}
	return names
}

func collectWarnings(into *[]string) store.Option {
	return store.WithWarnings(func(text string) { *into = append(*into, text) })
}
