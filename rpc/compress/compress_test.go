package compress_test

import (
	"bytes"
	"compress/gzip"
	"context"
	"fmt"
	"io"
	"log"
	"math/rand/v2"
	"runtime"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/tensorbop/tensorbop/internal/testing/limittest"
	"github.com/tensorbop/tensorbop/rpc"
	"github.com/tensorbop/tensorbop/rpc/compress"
)

var echo = rpc.NewUnaryMethod[rpc.Raw, rpc.Raw]("Test", "Echo", 0x1001, "", "")

func Example() {
	server := rpc.NewServer(rpc.WithCompression(compress.All()...))
	defer server.Close()
	echo.Register(server, func(_ context.Context, m *rpc.Raw) (*rpc.Raw, error) { return m, nil })
	listener, err := rpc.Listen("tcp://127.0.0.1:0", nil)
	if err != nil {
		log.Fatal(err)
	}
	go server.Serve(listener) //nolint:errcheck // it ends with Close

	client, err := rpc.Dial(listener.URL(), rpc.WithCompression(compress.Zstd()),
		rpc.WithHook(func(_ context.Context, s rpc.Stats) { fmt.Println("under 1 KB sent:", s.BytesSent < 1000) }))
	if err != nil {
		log.Fatal(err)
	}
	defer client.Close()
	zeros := make(rpc.Raw, 1<<20)
	reply, err := echo.Call(context.Background(), client, &zeros)
	fmt.Println(len(*reply), err)
	// Output:
	// under 1 KB sent: true
	// 1048576 <nil>
}

func eachCodec(t *testing.T, test func(*testing.T, rpc.Compressor)) {
	for name, c := range map[string]rpc.Compressor{"zstd": compress.Zstd(), "gzip": compress.Gzip(), "lz4": compress.LZ4()} {
		require.Equal(t, name, c.Name())
		require.Contains(t, compress.All(), c)
		t.Run(name, func(t *testing.T) { test(t, c) })
	}
}

func prose(n int) []byte { return bytes.Repeat([]byte("to be or not "), n/13+1)[:n] }

func TestRoundTripAppendsAndKeepsToTheLimit(t *testing.T) {
	eachCodec(t, func(t *testing.T, c rpc.Compressor) {
		for _, size := range []int{0, 1, 4096, 300_000, 3 << 20} {
			packed, err := c.Compress([]byte("in"), prose(size))
			require.NoError(t, err)
			require.Equal(t, "in", string(packed[:2]))
			plain, err := c.Decompress([]byte("out"), packed[2:], size)
			require.NoError(t, err)
			require.True(t, bytes.Equal(append([]byte("out"), prose(size)...), plain))
			if size > 0 {
				_, err = c.Decompress(nil, packed[2:], size-1)
				require.ErrorIs(t, err, rpc.ErrDecompressLimit)
			}
		}
	})
}

func TestCutInputIsNeverAShorterMessage(t *testing.T) {
	eachCodec(t, func(t *testing.T, c rpc.Compressor) {
		want := prose(300_000)
		packed, err := c.Compress(nil, want)
		require.NoError(t, err)
		for n := range len(packed) {
			_, err := c.Decompress(nil, packed[:n], len(want))
			require.Error(t, err, "%d of %d bytes", n, len(packed))
		}
	})
}

func TestBombTakesLittleMemory(t *testing.T) {
	eachCodec(t, func(t *testing.T, c rpc.Compressor) {
		bomb, err := c.Compress(nil, make([]byte, 64<<20))
		require.NoError(t, err)
		var before, after runtime.MemStats
		runtime.ReadMemStats(&before)
		_, err = c.Decompress(nil, bomb, 1<<20)
		runtime.ReadMemStats(&after)
		require.ErrorIs(t, err, rpc.ErrDecompressLimit)
		require.Less(t, after.TotalAlloc-before.TotalAlloc, uint64(16<<20))
	})
}

func TestGzipIsTheStandardFormat(t *testing.T) {
	packed, err := compress.Gzip().Compress(nil, prose(5000))
	require.NoError(t, err)
	r, err := gzip.NewReader(bytes.NewReader(packed))
	require.NoError(t, err)
	plain, err := io.ReadAll(r)
	require.NoError(t, err)
	require.Equal(t, prose(5000), plain)
}

// call echoes a request, and returns the client's view of the call.
func call(t *testing.T, request []byte, c rpc.Compressor, opts ...rpc.ServerOption) (stats rpc.Stats) {
	server := rpc.NewServer(opts...)
	defer server.Close()
	echo.Register(server, func(_ context.Context, m *rpc.Raw) (*rpc.Raw, error) { return m, nil })
	l, err := rpc.Listen("tcp://127.0.0.1:0", nil)
	require.NoError(t, err)
	go server.Serve(l) //nolint:errcheck // it ends with Close
	clientOpts := []rpc.ClientOption{rpc.WithHook(func(_ context.Context, s rpc.Stats) { stats = s })}
	if c != nil {
		clientOpts = append(clientOpts, rpc.WithCompression(c))
	}
	client, err := rpc.Dial(l.URL(), clientOpts...)
	require.NoError(t, err)
	defer client.Close()
	if reply, err := echo.Call(t.Context(), client, (*rpc.Raw)(&request)); err == nil {
		require.True(t, bytes.Equal(request, *reply))
	}
	return stats
}

func TestCalls(t *testing.T) {
	noise := make([]byte, 100_000)
	_, _ = rand.NewChaCha8([32]byte{}).Read(noise)
	all := rpc.WithCompression(compress.All()...)
	require.EqualValues(t, 100_000, call(t, prose(100_000), nil, all).BytesReceived, "off unless the client asks")
	eachCodec(t, func(t *testing.T, c rpc.Compressor) {
		stats := call(t, prose(100_000), c, all)
		require.NoError(t, stats.Err)
		require.Less(t, stats.BytesSent, int64(2000))
		require.Less(t, stats.BytesReceived, int64(2000))

		require.EqualValues(t, len(noise), call(t, noise, c, all).BytesReceived, "what would not shrink is sent as it is")
		require.NoError(t, call(t, prose(100), c).Err, "a small request needs no codec on the server")
		require.Equal(t, rpc.Unimplemented, call(t, prose(100_000), c).Code)

		stats = call(t, prose(100_000), c, all, rpc.WithMaxMessageSize(99_999))
		require.Equal(t, rpc.ResourceExhausted, stats.Code)
		require.ErrorContains(t, stats.Err, "WithMaxMessageSize")
	})
}

func FuzzDecompress(f *testing.F) {
	for i, c := range compress.All() {
		packed, err := c.Compress(nil, prose(2000))
		require.NoError(f, err)
		f.Add(byte(i), packed)
	}
	f.Fuzz(func(t *testing.T, codec byte, packed []byte) {
		plain, _ := compress.All()[codec%3].Decompress(nil, packed, 1<<16)
		require.LessOrEqual(t, len(plain), 1<<16)
	})
}

func TestZstdWindowLimit(t *testing.T) {
	limittest.Run(t, 64<<20, func(t *testing.T) {
		// A frame's magic, a header with only a window size, and one raw block of a byte.
		withWindow := func(descriptor byte) []byte { return []byte{0x28, 0xb5, 0x2f, 0xfd, 0, descriptor, 9, 0, 0, 'x'} }
		const eightMiB = (23 - 10) << 3
		plain, err := compress.Zstd().Decompress(nil, withWindow(eightMiB), 100)
		require.NoError(t, err)
		require.Equal(t, "x", string(plain))

		wide := fixed{compress.Zstd(), withWindow(eightMiB + 1)}
		stats := call(t, prose(2000), wide, rpc.WithCompression(compress.Zstd()))
		require.Equal(t, rpc.ResourceExhausted, stats.Code)
		require.ErrorContains(t, stats.Err, "zstd window is over the limit of 8 MiB")
	}, "A zstd window")
}

// A fixed codec compresses everything to the same bytes.
type fixed struct {
	rpc.Compressor
	packed []byte
}

func (f fixed) Compress(dst, _ []byte) ([]byte, error) { return append(dst, f.packed...), nil }

func scaling() (cases []limittest.Case) {
	for _, c := range compress.All() {
		decompressing := func(tb testing.TB, size, streams int) func() {
			one, err := c.Compress(nil, prose(size))
			require.NoError(tb, err)
			packed := bytes.Repeat(one, streams)
			return func() {
				plain, err := c.Decompress(nil, packed, size*streams)
				require.NoError(tb, err)
				require.Equal(tb, size*streams, len(plain))
			}
		}
		cases = append(cases,
			limittest.Case{Name: c.Name() + " bytes", N: 1 << 20, Prepare: func(tb testing.TB, n int) func() { return decompressing(tb, n, 1) }},
			limittest.Case{Name: c.Name() + " streams", N: 300, Prepare: func(tb testing.TB, n int) func() { return decompressing(tb, 1, n) }})
	}
	return cases
}

func TestScaling(t *testing.T)      { limittest.Linear(t, scaling()) }
func BenchmarkScaling(b *testing.B) { limittest.Scaling(b, scaling()) }
