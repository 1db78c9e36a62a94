package remote_test

import (
	"bytes"
	"math/rand/v2"
	"os"
	"path/filepath"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/tensorbop/tensorbop/internal/folder"
	"github.com/tensorbop/tensorbop/internal/storeseam"
	"github.com/tensorbop/tensorbop/internal/testing/mockstore"
	"github.com/tensorbop/tensorbop/tensor"
	"github.com/tensorbop/tensorbop/tensor/remote"
	_ "github.com/tensorbop/tensorbop/tensor/remote/s3"
	"github.com/tensorbop/tensorbop/tensor/store"
)

// timeUnit makes d stand for a second in the waits between attempts.
func timeUnit(d time.Duration) store.Option {
	return storeseam.WithSettings[store.Option](func(s *folder.Settings) { s.TimeUnit = d })
}

// patient never takes a loaded machine for a crawling server, so that requests can be counted.
var patient = timeUnit(time.Minute)

// random returns a tensor whose bytes depend on its name.
func random(name string, size int64) tensor.Tensor {
	var seed [32]byte
	copy(seed[:], name)
	data := make([]byte, size)
	_, _ = rand.NewChaCha8(seed).Read(data)
	return tensor.Tensor{Name: name, DType: tensor.U8, Shape: tensor.Shape{size / 64, 64}, Data: data}
}

func encoded(t *testing.T, extension string, tensors ...tensor.Tensor) []byte {
	path := filepath.Join(t.TempDir(), "m"+extension)
	require.NoError(t, store.Write(path, tensors))
	data, err := os.ReadFile(path)
	require.NoError(t, err)
	return data
}

func start(t *testing.T) *mockstore.Server {
	s := mockstore.Start(t)
	s.Setenv(t)
	return s
}

func open(t *testing.T, source string, opts ...store.Option) *store.File {
	t.Helper()
	f, err := remote.Open(t.Context(), source, opts...)
	require.NoError(t, err)
	t.Cleanup(func() { require.NoError(t, f.Close()) })
	return f
}

func refusal(t *testing.T, source string, opts ...store.Option) error {
	t.Helper()
	_, err := remote.Open(t.Context(), source, opts...)
	require.Error(t, err)
	return err
}

func holds(t *testing.T, f *store.File, want ...tensor.Tensor) {
	t.Helper()
	require.Len(t, f.Tensors(), len(want))
	for _, w := range want {
		got, err := f.Tensor(w.Name)
		require.NoError(t, err)
		require.True(t, bytes.Equal(w.Data, got.Data), "tensor %q differs", w.Name)
	}
}

const key = "m.safetensors"

var weights = random("w", 1<<20)

// overBoth runs a test on a file of weights, as on a web server and as in a bucket.
func overBoth(t *testing.T, test func(t *testing.T, s *mockstore.Server, url string)) {
	for _, scheme := range []string{"http", "s3"} {
		t.Run(scheme, func(t *testing.T) {
			s := start(t)
			s.Put(key, encoded(t, ".safetensors", weights))
			test(t, s, map[string]string{"http": s.WebURL(key), "s3": "s3://bucket/" + key}[scheme])
		})
	}
}
