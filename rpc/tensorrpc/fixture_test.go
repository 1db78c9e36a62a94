package tensorrpc_test

import (
	"context"
	"math/rand/v2"
	"os"
	"path/filepath"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/tensorbop/tensorbop/rpc"
	"github.com/tensorbop/tensorbop/rpc/tensorrpc"
	"github.com/tensorbop/tensorbop/tensor"
	"github.com/tensorbop/tensorbop/tensor/store"
)

// random returns a tensor whose bytes depend on its name.
func random(name string, d tensor.DType, shape ...int64) tensor.Tensor {
	size, err := d.Size(shape)
	if err != nil {
		panic(err)
	}
	var seed [32]byte
	copy(seed[:], name)
	t := tensor.Tensor{Name: name, DType: d, Shape: append(tensor.Shape{}, shape...), Data: make([]byte, size)}
	_, _ = rand.NewChaCha8(seed).Read(t.Data)
	return t
}

// sample returns tensors of every awkward kind that safetensors holds, in the order
// of their names.
func sample() []tensor.Tensor {
	return []tensor.Tensor{
		random("a.scalar", tensor.F32),
		random("b.empty", tensor.F32, 0, 4),
		random("c.bytes", tensor.U8, 1001),
		random("d.cube", tensor.F32, 6, 10, 14),
		random("e.f4", tensor.F4, 6, 10),
		random("f.f6", tensor.F6E2M3, 8, 500),
		random("g/complex", tensor.C64, 3, 7),
		random("h.embed", tensor.BF16, 700, 1000),
		random("i.index", tensor.I64, 33),
	}
}

func named(t testing.TB, tensors []tensor.Tensor, name string) tensor.Tensor {
	for _, found := range tensors {
		if found.Name == name {
			return found
		}
	}
	t.Fatalf("no tensor %q", name)
	return tensor.Tensor{}
}

// write writes a file in a new folder.
func write(t testing.TB, name string, tensors []tensor.Tensor, opts ...store.Option) string {
	path := filepath.Join(t.TempDir(), name)
	require.NoError(t, store.Write(path, tensors, opts...))
	return path
}

func open(t testing.TB, path string) *store.File {
	f, err := store.Open(path)
	require.NoError(t, err)
	t.Cleanup(func() { f.Close() })
	return f
}

func tensorsOf(t testing.TB, f *store.File) (tensors []tensor.Tensor) {
	for _, info := range f.Tensors() {
		found, err := f.Tensor(info.Name)
		require.NoError(t, err)
		tensors = append(tensors, found)
	}
	return tensors
}

// requireSame compares tensors in any order, without printing their bytes.
func requireSame(t testing.TB, want, got []tensor.Tensor) {
	t.Helper()
	require.Equal(t, len(want), len(got))
	for _, w := range want {
		g := named(t, got, w.Name)
		require.Equal(t, w.String(), g.String())
		require.True(t, string(w.Data) == string(g.Data), "the bytes of %s differ", w)
	}
}

func requireEmpty(t testing.TB, dir string) {
	t.Helper()
	entries, err := os.ReadDir(dir)
	require.NoError(t, err)
	require.Empty(t, entries)
}

const loopback = "tcp://127.0.0.1:0"

// listen serves what register adds, and returns the URL.
func listen(t testing.TB, url string, register func(*rpc.Server)) (string, *rpc.Server) {
	server := rpc.NewServer()
	register(server)
	l, err := rpc.Listen(url, nil)
	require.NoError(t, err)
	go server.Serve(l) //nolint:errcheck // it ends with the test
	t.Cleanup(func() { server.Close() })
	return l.URL(), server
}

// A site is a service behind a real socket.
type site struct {
	*tensorrpc.Service
	server *rpc.Server
	url    string
	client *tensorrpc.Client
}

func newSite(t testing.TB, url string, opts ...tensorrpc.ServiceOption) *site {
	s := &site{Service: tensorrpc.NewService(opts...)}
	t.Cleanup(func() {
		s.Close()
		require.NoError(t, s.Drain(within(t)), "a call still holds a catalogue")
	})
	s.url, s.server = listen(t, url, s.Register)
	s.client = dial(t, s.url)
	return s
}

func serve(t testing.TB, paths ...string) *site {
	s := newSite(t, loopback)
	require.NoError(t, s.Load(paths...))
	return s
}

func serveTensors(t testing.TB, tensors ...tensor.Tensor) *site {
	s := newSite(t, loopback)
	require.NoError(t, s.LoadTensors(tensors, nil))
	return s
}

func connect(t testing.TB, url string) *rpc.Client {
	conn, err := rpc.Dial(url, rpc.WithBackoff(rpc.Backoff{Attempts: 2, Min: time.Millisecond}))
	require.NoError(t, err)
	t.Cleanup(func() { conn.Close() })
	return conn
}

func dial(t testing.TB, url string, replicas ...string) *tensorrpc.Client {
	var conns []*rpc.Client
	for _, replica := range replicas {
		conns = append(conns, connect(t, replica))
	}
	return tensorrpc.NewClient(connect(t, url), conns...)
}

// within bounds a wait that should be short, also during a test's cleanup.
func within(t testing.TB) context.Context {
	ctx, cancel := context.WithTimeout(context.Background(), time.Minute)
	t.Cleanup(cancel)
	return ctx
}

// collect reads a stream to its end, and puts its tensors together.
func collect(s *tensorrpc.Stream, each func(tensorrpc.Shard)) ([]tensor.Tensor, error) {
	var tensors []tensor.Tensor
	for _, info := range s.Listing().Tensors {
		tensors = append(tensors, tensor.Tensor{Name: info.Name, DType: info.DType, Shape: info.Shape, Data: make([]byte, info.Size())})
	}
	for shard, err := range s.All() {
		if err != nil {
			return nil, err
		}
		copy(tensors[shard.Tensor].Data[shard.Offset:], shard.Data)
		if each != nil {
			each(shard)
		}
	}
	return tensors, nil
}

// converted returns t with floats as dtype d.
func converted(tb testing.TB, t tensor.Tensor, d tensor.DType) tensor.Tensor {
	if !t.DType.IsFloat() {
		return t
	}
	out := random(t.Name, d, t.Shape...)
	require.NoError(tb, tensor.Convert(out.Data, d, t.Data, t.DType))
	return out
}

// writeKeyed writes a .tbop file of one tensor whose rows have keys.
func writeKeyed(t testing.TB, table tensor.Tensor, kind store.KeyKind, keys []string) string {
	path := filepath.Join(t.TempDir(), "keyed.tbop")
	w, err := store.Create(path, []store.Info{{Name: table.Name, DType: table.DType, Shape: table.Shape, Keys: kind}})
	require.NoError(t, err)
	defer w.Abort()
	tw, err := w.Tensor(table.Name)
	require.NoError(t, err)
	_, err = tw.Write(table.Data)
	require.NoError(t, err)
	require.NoError(t, store.AddKeys(tw, keys...))
	require.NoError(t, w.Commit())
	return path
}
