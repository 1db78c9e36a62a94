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
		require.Equal(t, [3]int64{256, 256, 1}, *m.strides)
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

// Python loads testdata/library, and trades tensors with it in both directions.
func TestNumpySharesOurMemory(t *testing.T) {
	python, dir := testenv.Python(t), t.TempDir()
	library, model := filepath.Join(dir, "library.so"), filepath.Join(dir, "model.safetensors")
	x, err := tensor.New("w", tensor.Shape{2, 3}, []float32{0, 1, 2, 3, 4, 5})
	require.NoError(t, err)
	require.NoError(t, store.Write(model, []tensor.Tensor{x}))
	out, err := exec.Command(testenv.Program(t, "go"), "build", "-buildvcs=false", "-buildmode=c-shared", "-o", library, "./testdata/library").CombinedOutput()
	require.NoError(t, err, "%s", out)
	out, err = exec.Command(python, filepath.Join("testdata", "exchange.py"), library, model).CombinedOutput()
	require.NoError(t, err, "%s", out)
	require.Contains(t, string(out), "exchanged 14 dtypes")
}
