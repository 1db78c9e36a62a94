//go:build cgo

package dlpack_test

import (
	"errors"
	"io/fs"
	"math"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"slices"
	"sync"
	"testing"
	"unsafe"
	"weak"

	"github.com/stretchr/testify/require"

	"github.com/tensorbop/tensorbop/internal/testing/testenv"
	"github.com/tensorbop/tensorbop/mmap"
	"github.com/tensorbop/tensorbop/tensor"
	"github.com/tensorbop/tensorbop/tensor/dlpack"
	"github.com/tensorbop/tensorbop/tensor/store"
)

// managed is DLManagedTensorVersioned as another producer would fill it.
type managed struct {
	major, minor     uint32
	context, deleter uintptr
	flags            uint64
	data             uintptr
	device, deviceID int32
	ndim             int32
	code, bits       uint8
	lanes            uint16
	shape, strides   *[3]int64
	byteOffset       uint64
}

func sample(t *testing.T, d tensor.DType, shape ...int64) tensor.Tensor {
	t.Helper()
	size, err := d.Size(shape)
	require.NoError(t, err)
	return tensor.Tensor{DType: d, Shape: shape, Data: make([]byte, size)}
}

// export returns x as C sees it, and the count of its deleter's runs.
func export(t *testing.T, x tensor.Tensor, opts ...dlpack.Option) (*managed, *int) {
	t.Helper()
	deleted := new(int)
	p, err := dlpack.Export(x, append(opts, dlpack.WithRelease(func() { *deleted++ }))...)
	require.NoError(t, err)
	return (*managed)(p), deleted
}

func TestEveryDTypeComesBackAtItsAddress(t *testing.T) {
	for _, d := range tensor.DTypes() {
		x := sample(t, d, 2, 1, 256)
		if d.IsQuantized() {
			_, err := dlpack.Export(x)
			require.ErrorIs(t, err, errors.ErrUnsupported)
			continue
		}
		m, deleted := export(t, x)
		lanes := int64(1)
		if d == tensor.F4 {
			lanes = 2
		}
		require.EqualValues(t, lanes, m.lanes)
		require.Equal(t, [3]int64{2, 1, 256 / lanes}, *m.shape)
		require.Equal(t, [3]int64{256 / lanes, 256 / lanes, 1}, *m.strides)
		require.Equal(t, len(x.Data)*8/512, int(m.bits))
		in, err := dlpack.Import(unsafe.Pointer(m))
		require.NoError(t, err)
		require.Equal(t, x, in.Tensor)
		require.Same(t, &x.Data[0], &in.Tensor.Data[0])
		require.True(t, in.ReadOnly)
		require.Zero(t, *deleted)
		var wg sync.WaitGroup
		for range 3 {
			wg.Go(func() { _ = in.Close() })
		}
		wg.Wait()
		require.Equal(t, 1, *deleted)
	}
}

func TestTheFormsOfF4(t *testing.T) {
	for name, c := range map[string]struct {
		shape, described tensor.Shape
		lanes            uint16
	}{
		"pairs":                  {tensor.Shape{3, 4}, tensor.Shape{3, 2}, 2},
		"empty":                  {tensor.Shape{3, 0}, tensor.Shape{3, 0}, 2},
		"rows that split a byte": {tensor.Shape{2, 3}, tensor.Shape{2, 3}, 1},
	} {
		x := sample(t, tensor.F4, slices.Clone(c.shape)...)
		m, _ := export(t, x)
		require.Equal(t, []any{c.described, c.lanes}, []any{tensor.Shape(unsafe.Slice((*int64)(unsafe.Pointer(m.shape)), 2)), m.lanes}, name)
		in, err := dlpack.Import(unsafe.Pointer(m))
		require.NoError(t, err, name)
		require.Equal(t, []any{c.shape, c.shape, len(x.Data)}, []any{x.Shape, in.Tensor.Shape, len(in.Tensor.Data)}, name)
		require.NoError(t, in.Close())
	}
	for name, c := range map[string]struct {
		change func(*managed)
		want   error
	}{
		"one pair as a scalar": {func(m *managed) { m.ndim = 0 }, nil},
		"four lanes":           {func(m *managed) { m.lanes = 4 }, errors.ErrUnsupported},
		"gaps":                 {func(m *managed) { m.strides[0] = 4 }, errors.ErrUnsupported},
		"doubling overflows":   {func(m *managed) { m.shape[2] = math.MaxInt64 }, tensor.ErrShape},
		"doubling gives 0":     {func(m *managed) { m.shape[2] = math.MinInt64 }, tensor.ErrShape},
	} {
		m, _ := export(t, sample(t, tensor.F4, 2, 1, 4))
		c.change(m)
		in, err := dlpack.Import(unsafe.Pointer(m))
		require.ErrorIs(t, err, c.want, name)
		if err == nil {
			require.Equal(t, tensor.Shape{2}, in.Tensor.Shape)
			require.NoError(t, in.Close())
		}
	}
}

func TestAScalarAndAnEmptyTensor(t *testing.T) {
	for _, x := range []tensor.Tensor{sample(t, tensor.F32), sample(t, tensor.F32, 0, 4)} {
		m, _ := export(t, x, dlpack.WithWritable())
		require.Equal(t, len(x.Data) == 0, m.data == 0)
		in, err := dlpack.Import(unsafe.Pointer(m))
		require.NoError(t, err)
		require.Equal(t, x.String(), in.Tensor.String())
		require.NoError(t, in.Tensor.Validate())
		require.False(t, in.ReadOnly)
		require.NoError(t, in.Close())
	}
}

func TestGoMemoryLivesUntilTheDeleterRuns(t *testing.T) {
	x := sample(t, tensor.U8, 1<<16)
	memory := weak.Make(&x.Data[0])
	m, _ := export(t, x)
	runtime.GC()
	require.NotNil(t, memory.Value())
	dlpack.Delete(unsafe.Pointer(m))
	runtime.GC()
	runtime.GC()
	require.Nil(t, memory.Value())
}

func TestAMappingOutlivesItsCloseAndStaysReadOnly(t *testing.T) {
	path := filepath.Join(t.TempDir(), "data")
	require.NoError(t, os.WriteFile(path, []byte("abcd"), 0o600))
	file, err := mmap.Open(path)
	require.NoError(t, err)
	x := tensor.Tensor{DType: tensor.U8, Shape: tensor.Shape{4}, Data: file.Bytes()}
	_, err = dlpack.Export(x, dlpack.WithWritable(), dlpack.WithMapping(file))
	require.ErrorContains(t, err, "cannot be writable")

	m, _ := export(t, x, dlpack.WithMapping(file))
	require.NoError(t, file.Close())
	require.Equal(t, uint64(1), m.flags)
	require.Equal(t, "abcd", string(file.Bytes()))
	dlpack.Delete(unsafe.Pointer(m))
	require.Nil(t, file.Bytes())
	_, err = dlpack.Export(x, dlpack.WithMapping(file))
	require.ErrorIs(t, err, fs.ErrClosed)
}

func TestImportChecksWhatItIsGiven(t *testing.T) {
	for name, c := range map[string]struct {
		change func(*managed)
		want   error
	}{
		"later minor version": {func(m *managed) { m.minor = 99 }, nil},
		"no strides":          {func(m *managed) { m.strides = nil }, nil},
		"free stride":         {func(m *managed) { m.strides[1] = 77 }, nil},
		"pinned for CUDA":     {func(m *managed) { m.device = 3 }, nil},
		"later major version": {func(m *managed) { m.major = 2 }, errors.ErrUnsupported},
		"on a GPU":            {func(m *managed) { m.device = 2 }, errors.ErrUnsupported},
		"lanes":               {func(m *managed) { m.lanes = 4 }, errors.ErrUnsupported},
		"unknown type":        {func(m *managed) { m.code = 3 }, errors.ErrUnsupported},
		"padded":              {func(m *managed) { m.code, m.bits, m.flags = 17, 4, 4 }, errors.ErrUnsupported},
		"transposed":          {func(m *managed) { *m.strides = [3]int64{1, 1, 2} }, errors.ErrUnsupported},
		"negative rank":       {func(m *managed) { m.ndim = -1 }, tensor.ErrShape},
		"no shape":            {func(m *managed) { m.shape = nil }, tensor.ErrShape},
		"overflow":            {func(m *managed) { m.shape[0] = math.MaxInt64 }, tensor.ErrShape},
		"no data":             {func(m *managed) { m.data = 0 }, tensor.ErrRange},
		"offset wraps":        {func(m *managed) { m.byteOffset = math.MaxUint64 }, tensor.ErrRange},
	} {
		m, deleted := export(t, sample(t, tensor.F32, 2, 1, 4))
		c.change(m)
		in, err := dlpack.Import(unsafe.Pointer(m))
		require.ErrorIs(t, err, c.want, name)
		if err == nil {
			require.Len(t, in.Tensor.Data, 32)
			require.NoError(t, in.Close())
		}
		require.Equal(t, 1, *deleted, name)
	}
	_, err := dlpack.Import(nil)
	require.ErrorContains(t, err, "nil")
}

func TestImportAddsTheByteOffset(t *testing.T) {
	m, _ := export(t, tensor.Tensor{DType: tensor.U8, Shape: tensor.Shape{1, 1, 4}, Data: []byte("abcd")})
	m.shape[2], m.byteOffset = 2, 1
	in, err := dlpack.Import(unsafe.Pointer(m))
	require.NoError(t, err)
	require.Equal(t, "bc", string(in.Tensor.Data))
	require.NoError(t, in.Close())
}

// exchange runs a script that loads testdata/library, and trades tensors with it in both directions.
func exchange(t *testing.T, python, script string, x tensor.Tensor) string {
	dir := t.TempDir()
	library, model := filepath.Join(dir, "library.so"), filepath.Join(dir, "model.safetensors")
	require.NoError(t, store.Write(model, []tensor.Tensor{x}))
	out, err := exec.Command(testenv.Program(t, "go"), "build", "-buildvcs=false", "-buildmode=c-shared", "-o", library, "./testdata/library").CombinedOutput()
	require.NoError(t, err, "%s", out)
	out, err = exec.Command(python, "-B", filepath.Join("testdata", script), library, model).CombinedOutput()
	require.NoError(t, err, "%s", out)
	return string(out)
}

func TestNumpySharesOurMemory(t *testing.T) {
	x, err := tensor.New("w", tensor.Shape{2, 3}, []float32{0, 1, 2, 3, 4, 5})
	require.NoError(t, err)
	require.Contains(t, exchange(t, testenv.Python(t), "exchange.py", x), "exchanged 14 dtypes")
}

func TestPyTorchSharesOurMemory(t *testing.T) {
	x := tensor.Tensor{Name: "w", DType: tensor.F4, Shape: tensor.Shape{2, 4}, Data: []byte{0x21, 0x43, 0x65, 0x87}}
	require.Contains(t, exchange(t, testenv.PythonWith(t, "torch"), "exchange_torch.py", x), "exchanged 21 dtypes")
}
