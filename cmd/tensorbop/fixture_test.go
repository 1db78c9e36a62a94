package main

import (
	"bufio"
	"context"
	"encoding/json"
	"io"
	"math"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/tensorbop/tensorbop/tensor"
	"github.com/tensorbop/tensorbop/tensor/store"
)

// TestMain lets the test binary stand in for the command where a process is needed.
func TestMain(m *testing.M) {
	if len(os.Args) > 1 && !strings.HasPrefix(os.Args[1], "-") {
		main()
	}
	_, _ = os.Unsetenv(tokenVariable), os.Unsetenv(redisVariable)
	m.Run()
}

// smallModel writes a safetensors file with awkward tensors, and returns its path.
func smallModel(t *testing.T) string {
	t.Helper()
	must := func(x tensor.Tensor, err error) tensor.Tensor {
		require.NoError(t, err)
		return x
	}
	path := filepath.Join(t.TempDir(), "model.safetensors")
	require.NoError(t, store.Write(path, []tensor.Tensor{
		must(tensor.New("embed", tensor.Shape{3, 2}, []float32{0.5, -1, math.Float32frombits(0x3E89CCD5), 3, float32(math.NaN()), float32(math.Inf(-1))})),
		must(tensor.New("empty", tensor.Shape{0, 4}, []float32{})),
		must(tensor.New("ids", tensor.Shape{2}, []int64{math.MinInt64, 7})),
		must(tensor.New("scalar", tensor.Shape{}, []int8{-3})),
		must(tensor.New("wave", tensor.Shape{1, 1}, []complex64{complex(1, -2)})),
		{Name: "packed", DType: tensor.F4, Shape: tensor.Shape{1, 2}, Data: []byte{0x21}},
	}, store.WithMetadata(map[string]string{"format": "pt"})))
	return path
}

func textFile(t *testing.T, name, content string) string {
	t.Helper()
	path := filepath.Join(t.TempDir(), name)
	require.NoError(t, os.WriteFile(path, []byte(content), 0o600))
	return path
}

// listed returns what "ls --json --sha256" says of each tensor, by name.
func listed(t *testing.T, args ...string) map[string]listedTensor {
	t.Helper()
	var all catalogue
	require.NoError(t, json.Unmarshal([]byte(succeed(t, append([]string{"ls", "--json", "--sha256"}, args...)...)), &all))
	return byName(all.Tensors)
}

func byName(tensors []listedTensor) map[string]listedTensor {
	named := map[string]listedTensor{}
	for _, x := range tensors {
		x.Keys = store.NoKeys // only some formats hold them
		named[x.Name] = x
	}
	return named
}

// fail runs a command line that must exit with code and print no result, and returns its standard error.
func fail(t *testing.T, code int, args ...string) string {
	t.Helper()
	got := invoke(t, "", args...)
	require.Equal(t, code, got.code, "%q: %s", args, got.stderr)
	require.Empty(t, got.stdout)
	return got.stderr
}

// serving runs "serve" until the test ends, and returns the URL that it prints for each of listen.
func serving(t *testing.T, listen []string, args ...string) (urls []string) {
	t.Helper()
	for _, url := range listen {
		args = append(args, "--listen", url)
	}
	ctx, stop := context.WithCancel(context.Background())
	stdout, w := io.Pipe()
	exit := make(chan int, 1)
	go func() {
		exit <- run(&env{ctx: ctx, stdout: w, stderr: t.Output()}, append([]string{"serve"}, args...))
		_ = w.Close()
	}()
	t.Cleanup(func() {
		stop()
		require.Zero(t, <-exit)
	})
	lines := bufio.NewScanner(stdout)
	for range listen {
		require.True(t, lines.Scan())
		url, ok := strings.CutPrefix(lines.Text(), "listening on ")
		require.True(t, ok, lines.Text())
		urls = append(urls, url)
	}
	return urls
}

func servingTCP(t *testing.T, args ...string) string {
	t.Helper()
	return serving(t, []string{"tcp://127.0.0.1:0"}, args...)[0]
}
