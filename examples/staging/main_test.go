package main

import (
	"context"
	"crypto/sha256"
	"fmt"
	"math/rand/v2"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/tensorbop/tensorbop/internal/testing/testenv"
	"github.com/tensorbop/tensorbop/rpc"
	"github.com/tensorbop/tensorbop/rpc/tensorrpc"
	"github.com/tensorbop/tensorbop/tensor"
	"github.com/tensorbop/tensorbop/tensor/store"
)

// model writes a file that is larger than the ring, and returns what loading it prints.
func model(t *testing.T) (path, want string) {
	data := make([]byte, 40<<20)
	_, _ = rand.NewChaCha8([32]byte{}).Read(data)
	path = filepath.Join(t.TempDir(), "model.safetensors")
	require.NoError(t, store.Write(path, []tensor.Tensor{
		{Name: "empty", DType: tensor.F32, Shape: tensor.Shape{0}},
		{Name: "w", DType: tensor.F32, Shape: tensor.Shape{10240, 1024}, Data: data},
	}))
	return path, fmt.Sprintf("%x  empty F32[0]\n%x  w F32[10240, 1024]\n", sha256.Sum256(nil), sha256.Sum256(data))
}

func TestFileAndServer(t *testing.T) {
	path, want := model(t)
	service, server := tensorrpc.NewService(), rpc.NewServer()
	defer service.Close()
	defer server.Close()
	require.NoError(t, service.Load(path))
	service.Register(server)
	l, err := rpc.Listen("tcp://127.0.0.1:0", nil)
	require.NoError(t, err)
	go server.Serve(l) //nolint:errcheck // it ends with the test

	for _, source := range []string{path, l.URL()} {
		var out strings.Builder
		require.NoError(t, run(t.Context(), &out, source))
		require.Equal(t, want, out.String())
	}
}

func TestCUDAAgainstAMock(t *testing.T) {
	if runtime.GOOS != "linux" || runtime.GOARCH != "amd64" || testing.Short() {
		t.Skip("the mock is built with the host's C compiler")
	}
	testenv.Program(t, "gcc")
	include, err := filepath.Abs("testdata")
	require.NoError(t, err)
	lib := t.TempDir()
	require.NoError(t, os.WriteFile(filepath.Join(lib, "libcudart.a"), []byte("!<arch>\n"), 0o600)) // the header has it all
	path, want := model(t)
	program := filepath.Join(lib, "staging")
	build := exec.CommandContext(t.Context(), "go", "build", "-buildvcs=false", "-tags", "cuda", "-o", program, ".")
	// Go's build cache does not see a change to the header, but sees one to the flags.
	header, err := os.ReadFile(filepath.Join(include, "cuda_runtime.h"))
	require.NoError(t, err)
	build.Env = append(os.Environ(), "CGO_ENABLED=1", "CPATH="+include, "LIBRARY_PATH="+lib)
	build.Args = slices.Insert(build.Args, 2, fmt.Sprintf("-gcflags=-D=%x", sha256.Sum256(header)))
	out, err := build.CombinedOutput()
	require.NoError(t, err, "%s", out)

	load := func(device string, env ...string) (string, int) {
		ctx, stop := context.WithTimeout(t.Context(), time.Minute)
		defer stop()
		cmd := exec.CommandContext(ctx, program, "-device", device, path)
		cmd.Env = env
		out, _ := cmd.CombinedOutput()
		return string(out), cmd.ProcessState.ExitCode()
	}
	got, exit := load("1")
	require.Equal(t, []any{want, 0}, []any{got, exit})

	got, exit = load("1", "MOCK_CUDA_EARLY=1")
	require.Zero(t, exit, got)
	require.NotEqual(t, want, got, "a slot that is released early must show")

	got, exit = load("0")
	require.Equal(t, []any{"cudaSetDevice: wrong device\n", 1}, []any{got, exit})

	for _, copy := range []string{"1", "5", "10"} { // the first, with the ring full; one between; the last
		got, exit = load("1", "MOCK_CUDA_FAIL="+copy)
		require.Equal(t, 1, exit, got)
		require.Contains(t, got, "the GPU failed")
		require.NotContains(t, got, "F32", "no tensor is reported as loaded")
	}
}
