package vm_test

import (
	"archive/zip"
	"bytes"
	"context"
	"errors"
	"os"
	"path/filepath"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/tensorbop/tensorbop/asm"
	"github.com/tensorbop/tensorbop/internal/cast"
	"github.com/tensorbop/tensorbop/internal/testing/vmtest"
	"github.com/tensorbop/tensorbop/internal/vm"
	"github.com/tensorbop/tensorbop/mmap"
	"github.com/tensorbop/tensorbop/rpc"
	"github.com/tensorbop/tensorbop/rpc/compress"
	"github.com/tensorbop/tensorbop/rpc/tensorrpc"
	"github.com/tensorbop/tensorbop/tensor"
	"github.com/tensorbop/tensorbop/tensor/store"
)

const size = 128 << 10

var ones = bytes.Repeat([]byte{1}, size)

func mapOnes(t *testing.T) []byte {
	path := filepath.Join(t.TempDir(), "ones")
	require.NoError(t, os.WriteFile(path, ones, 0o600))
	m, err := mmap.Open(path)
	require.NoError(t, err)
	t.Cleanup(func() { _ = m.Close() })
	return m.Bytes()
}

func matrix(data []byte) tensor.Tensor {
	return tensor.Tensor{Name: "m", DType: tensor.F32, Shape: tensor.Shape{size / 4096, 1024}, Data: data}
}

var someRows = []int64{9, 3, 20, 7, 11, 5, 25, 2}

func TestKernelsAndCopiesOverColdPages(t *testing.T) {
	dst := make([]byte, 2*size)
	for name, read := range map[string]func(b []byte) error{
		"F32ToBF16":   func(b []byte) error { asm.F32ToBF16(cast.Slice[uint16](dst), cast.Slice[float32](b)); return nil },
		"F32ToF16":    func(b []byte) error { asm.F32ToF16(cast.Slice[uint16](dst), cast.Slice[float32](b)); return nil },
		"BF16ToF32":   func(b []byte) error { asm.BF16ToF32(cast.Slice[float32](dst), cast.Slice[uint16](b)); return nil },
		"F16ToF32":    func(b []byte) error { asm.F16ToF32(cast.Slice[float32](dst), cast.Slice[uint16](b)); return nil },
		"CheckBools":  func(b []byte) error { asm.CheckBools(b); return nil },
		"CheckRows":   func(b []byte) error { asm.CheckRows(cast.Slice[int64](b), 1<<61); return nil },
		"CheckSpans":  func(b []byte) error { asm.CheckSpans(cast.Slice[uint64](b), cast.Slice[uint64](b), 1<<61); return nil },
		"CheckStride": func(b []byte) error { asm.CheckStride(b, 64, size/64, 0x01010101); return nil },
		"Convert":     func(b []byte) error { return tensor.Convert(dst, tensor.F16, b, tensor.BF16) },
		"copy":        func(b []byte) error { return tensor.Convert(dst, tensor.F32, b, tensor.F32) },
		"Clone":       func(b []byte) error { matrix(b).Clone(); return nil },
		"Gather":      func(b []byte) error { return tensor.Gather(dst, tensor.BF16, matrix(b), someRows) },
		"old kernel": func(b []byte) error {
			defer vm.CannotPopulate.Store(vm.CannotPopulate.Swap(true))
			vm.Copy(dst, b)
			return nil
		},
	} {
		t.Run(name, func(t *testing.T) {
			b := mapOnes(t)
			vmtest.RequirePreemptible(t, b, func() { assert.NoError(t, read(b)) })
		})
	}
}

func connect(t *testing.T, s *rpc.Server, opts ...rpc.ClientOption) *rpc.Client {
	l, err := rpc.Listen("tcp://127.0.0.1:0", nil)
	require.NoError(t, err)
	go func() { _ = s.Serve(l) }()
	c, err := rpc.Dial(l.URL(), opts...)
	require.NoError(t, err)
	t.Cleanup(func() { _, _ = c.Close(), s.Close() })
	return c
}

func TestSendingColdPages(t *testing.T) {
	method := rpc.NewUnaryMethod[rpc.Raw, rpc.Raw]("Test", "Get", 0x1001, "In", "Out")
	for name, codecs := range map[string][]rpc.Compressor{"writev": nil, "compressed": {compress.LZ4()}} {
		t.Run(name, func(t *testing.T) {
			b, s := rpc.Raw(mapOnes(t)), rpc.NewServer(rpc.WithCompression(codecs...))
			method.Register(s, func(context.Context, *rpc.Raw) (*rpc.Raw, error) { return &b, nil })
			c := connect(t, s, rpc.WithCompression(codecs...))
			vmtest.RequirePreemptible(t, b[:size/2], func() {
				if got, err := method.Call(t.Context(), c, nil); assert.NoError(t, err) {
					assert.True(t, bytes.Equal(ones, *got))
				}
			})
		})
	}
}

func writeNpz(t *testing.T, path string) {
	require.NoError(t, store.Write(path+".npy", []tensor.Tensor{matrix(ones)}))
	array, err := os.ReadFile(path + ".npy")
	require.NoError(t, err)
	var archive bytes.Buffer
	z := zip.NewWriter(&archive)
	member, err := z.CreateHeader(&zip.FileHeader{Name: "m.npy", Method: zip.Store})
	require.NoError(t, err)
	_, err = member.Write(array)
	require.NoError(t, errors.Join(err, z.Close(), os.WriteFile(path, archive.Bytes(), 0o600)))
}

func TestChecksumsOverColdPages(t *testing.T) {
	open := func(t *testing.T, name string) (*store.File, []byte) {
		path := filepath.Join(t.TempDir(), name)
		if filepath.Ext(name) == ".npz" {
			writeNpz(t, path)
		} else {
			require.NoError(t, store.Write(path, []tensor.Tensor{matrix(ones)}))
		}
		f, err := store.Open(path)
		require.NoError(t, err)
		t.Cleanup(func() { _ = f.Close() })
		m, err := f.Tensor("m")
		require.NoError(t, err)
		return f, m.Data
	}
	for _, name := range []string{"m.tbop", "m.npz"} {
		t.Run("Verify of "+name, func(t *testing.T) {
			f, data := open(t, name)
			vmtest.RequirePreemptible(t, data, func() { assert.NoError(t, f.Verify()) })
		})
	}
	t.Run("Digest", func(t *testing.T) {
		f, data := open(t, "m.safetensors")
		vmtest.RequirePreemptible(t, data, func() {
			_, err := f.Digest()
			assert.NoError(t, err)
		})
	})
	t.Run("Pull", func(t *testing.T) {
		b, service, s := mapOnes(t), tensorrpc.NewService(), rpc.NewServer()
		defer service.Close()
		require.NoError(t, service.LoadTensors([]tensor.Tensor{matrix(b)}, nil))
		service.Register(s)
		client := tensorrpc.NewClient(connect(t, s))
		for range 2 { // the first computes the version
			vmtest.RequirePreemptible(t, b, func() {
				_, err := client.Pull(t.Context(), tensorrpc.WithChecksums())
				assert.NoError(t, err)
			})
		}
	})
}
