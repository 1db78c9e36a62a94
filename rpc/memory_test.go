package rpc_test

import (
	"context"
	"io"
	"net"
	"runtime"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/tensorbop/tensorbop/arena"
	"github.com/tensorbop/tensorbop/internal/cast"
	"github.com/tensorbop/tensorbop/internal/checked"
	"github.com/tensorbop/tensorbop/rpc"
)

// The counts are of the whole process, and so of the server too.
func TestWarmCallsAllocateNothing(t *testing.T) {
	if checked.Enabled {
		t.Skip("checked builds allocate")
	}
	eachUnaryPath(t, func(t *testing.T, s *rpc.Server, c *rpc.Client) {
		unary.Register(s, func(_ context.Context, m *raw) (*raw, error) { return m, nil }, rpc.WithRequestReuse())
		a := arena.New()
		for _, size := range []int{100, 3000, 1 << 20} {
			m := pattern(size)
			require.Zero(t, testing.AllocsPerRun(200, func() {
				a.Reset()
				if got, err := unary.Call(t.Context(), c, m, rpc.WithArena(a)); err != nil || len(*got) != size {
					t.Fatal(err)
				}
			}), "size %d", size)
		}
	})
}

func TestWarmStreamsAllocateNothing(t *testing.T) {
	if checked.Enabled {
		t.Skip("checked builds allocate")
	}
	s := newServer()
	duplex.Register(s, func(_ context.Context, stream *rpc.DuplexStream[raw, raw]) error {
		for m, err := range stream.All() {
			if err != nil || stream.SendWithCursor(m, 1) != nil {
				break
			}
		}
		return nil
	}, rpc.WithRequestReuse())
	stream, err := duplex.Call(t.Context(), connect(t, serve(t, s)), rpc.WithReuse(), rpc.WithArena(arena.New(arena.WithAlign(128))))
	require.NoError(t, err)
	defer stream.Close()
	for _, size := range []int{3000, 1 << 20} {
		m := pattern(size)
		require.Zero(t, testing.AllocsPerRun(200, func() {
			_ = stream.Send(m)
			if got, err := stream.Receive(); err != nil || len(*got) != size || !cast.Aligned(*got, 128) {
				t.Fatal(err)
			}
		}), "size %d", size)
	}
}

// inUse returns the bytes of the heap and the stacks.
func inUse() int64 {
	var stats runtime.MemStats
	runtime.GC()
	runtime.GC() // the second empties the pools
	runtime.ReadMemStats(&stats)
	return int64(stats.HeapAlloc + stats.StackInuse)
}

// openPipe returns the client's end of a connection to s. Pipes let a test have
// more connections than the system allows descriptors.
func openPipe(t *testing.T, s *rpc.Server) *rawPeer {
	near, far := net.Pipe()
	go s.ServeConn(far)
	t.Cleanup(func() { _ = near.Close() })
	return &rawPeer{t, near}
}

func TestTenThousandIdleConnections(t *testing.T) {
	n := 10_000
	if checked.Enabled {
		n = 2000 // the race detector is slow, and has few goroutines to give
	}
	s := newServer()
	defer s.Close()
	call, reply := callHeader(echo.ID)+frameOf(flagEnd, 0, string(*pattern(3000))), 9+3000
	before := inUse()
	for range n {
		p := openPipe(t, s)
		p.send(call)
		p.read(reply)
	}
	each := (inUse() - before) / int64(n)
	t.Logf("%d bytes a connection", each)
	require.Less(t, each, int64(32<<10))
	requireEcho(t, overPipes(t, s))
}

func TestThousandStreams(t *testing.T) {
	n := min(1000, (descriptorLimit()-100)/2)
	c, m := connect(t, serve(t, newServer())), pattern(3000)
	before := inUse()
	streams := make([]*rpc.DuplexCall[raw, raw], n)
	for i := range streams {
		var err error
		streams[i], err = chat.Call(t.Context(), c)
		require.NoError(t, err)
		for range 4 {
			require.NoError(t, streams[i].Send(m))
		}
	}
	for _, stream := range streams {
		for range 4 {
			got, err := stream.Receive()
			require.NoError(t, err)
			require.Equal(t, m, got)
		}
	}
	each := (inUse() - before) / int64(n)
	t.Logf("%d streams, %d bytes each on both sides together", n, each)
	require.Less(t, each, int64(128<<10))
	for _, stream := range streams {
		require.NoError(t, stream.CloseSend())
		_, err := stream.Receive()
		require.Equal(t, io.EOF, err)
	}
}

func TestAnnouncedBytesTakeNoMemory(t *testing.T) {
	s := newServer()
	defer s.Close()
	before := inUse()
	for range 20 {
		p := openPipe(t, s)
		p.send(callHeader(echo.ID), u32(64<<20), "\x01", u32(0))
		p.send("a pipe's write returns once the server has read it")
	}
	require.Less(t, inUse()-before, int64(8<<20))
}
