package rpc_test

import (
	"context"
	"encoding/binary"
	"io"
	"log/slog"
	"net"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/require"
	"go.uber.org/goleak"

	"github.com/tensorbop/tensorbop/rpc"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

// waitLimit bounds every wait for something that must happen.
const waitLimit = 30 * time.Second

type raw = rpc.Raw

// The methods of the test service. Each test registers those that it needs.
var (
	echo   = rpc.NewUnaryMethod[raw, raw]("Test", "Echo", 0x1001, "test.In", "test.Out")
	count  = rpc.NewServerStreamMethod[raw, raw]("Test", "Count", 0x1002, "test.In", "test.Out")
	upload = rpc.NewClientStreamMethod[raw, raw]("Test", "Upload", 0x1003, "test.In", "test.Out")
	chat   = rpc.NewDuplexMethod[raw, raw]("Test", "Chat", 0x1004, "test.In", "test.Out")

	unary  = rpc.NewUnaryMethod[raw, raw]("Custom", "Unary", 0x2001, "test.In", "test.Out")
	down   = rpc.NewServerStreamMethod[raw, raw]("Custom", "Down", 0x2002, "test.In", "test.Out")
	up     = rpc.NewClientStreamMethod[raw, raw]("Custom", "Up", 0x2003, "test.In", "test.Out")
	duplex = rpc.NewDuplexMethod[raw, raw]("Custom", "Duplex", 0x2004, "test.In", "test.Out")
)

func text(s string) *raw { m := raw(s); return &m }

func number(n uint64) *raw { m := raw(binary.LittleEndian.AppendUint64(nil, n)); return &m }

func numberOf(m *raw) uint64 { return binary.LittleEndian.Uint64(*m) }

// pattern returns n bytes in which a shift or a swap shows.
func pattern(n int) *raw {
	m := make(raw, n)
	for i := range m {
		m[i] = byte(i + i>>8*7 + i>>16*13)
	}
	return &m
}

// newServer returns a server of the service Test: Echo and Chat repeat their
// requests, Count streams 1 to n with those cursors, and Upload adds up sizes.
func newServer(opts ...rpc.ServerOption) *rpc.Server {
	s := rpc.NewServer(append([]rpc.ServerOption{rpc.WithLogger(slog.New(slog.DiscardHandler))}, opts...)...)
	echo.Register(s, func(_ context.Context, m *raw) (*raw, error) { return m, nil })
	count.Register(s, func(ctx context.Context, m *raw, out *rpc.ServerStream[raw]) error {
		if len(*m) != 8 {
			return rpc.Errorf(rpc.InvalidArgument, "not a number")
		}
		for i := rpc.CallFrom(ctx).Cursor(); i < numberOf(m); i++ {
			if err := out.SendWithCursor(number(i+1), i+1); err != nil {
				return err
			}
		}
		return nil
	})
	upload.Register(s, func(_ context.Context, in *rpc.ClientStream[raw]) (*raw, error) {
		total := 0
		for m, err := range in.All() {
			if err != nil {
				return nil, err
			}
			total += len(*m)
		}
		return number(uint64(total)), nil
	})
	chat.Register(s, func(_ context.Context, stream *rpc.DuplexStream[raw, raw]) error {
		for m, err := range stream.All() {
			if err == nil {
				err = stream.Send(m)
			}
			if err != nil {
				return err
			}
		}
		return nil
	})
	return s
}

// serveOn serves l until the test ends.
func serveOn(t testing.TB, s *rpc.Server, l net.Listener) {
	done := make(chan error, 1)
	go func() { done <- s.Serve(l) }()
	t.Cleanup(func() {
		require.NoError(t, s.Close())
		require.ErrorIs(t, <-done, rpc.ErrServerClosed)
	})
}

// serve returns the URL at which s listens on TCP.
func serve(t testing.TB, s *rpc.Server) string {
	l, err := rpc.Listen("tcp://127.0.0.1:0", nil)
	require.NoError(t, err)
	serveOn(t, s, l)
	return l.URL()
}

func connect(t testing.TB, url string, opts ...rpc.ClientOption) *rpc.Client {
	c, err := rpc.Dial(url, opts...)
	require.NoError(t, err)
	t.Cleanup(func() { require.NoError(t, c.Close()) })
	return c
}

// countDials counts a client's connections.
func countDials(n *atomic.Int64) rpc.ClientOption {
	return rpc.WithDialer(func(ctx context.Context, network, address string) (net.Conn, error) {
		n.Add(1)
		return new(net.Dialer).DialContext(ctx, network, address)
	})
}

// overPipes connects a client to s through net.Pipe.
func overPipes(t testing.TB, s *rpc.Server, opts ...rpc.ClientOption) *rpc.Client {
	t.Cleanup(func() { _ = s.Close() })
	return connect(t, "tcp://pipe:1", append(opts, rpc.WithDialer(func(context.Context, string, string) (net.Conn, error) {
		near, far := net.Pipe()
		go s.ServeConn(far)
		return near, nil
	}))...)
}

func await[T any](t testing.TB, c <-chan T) T {
	t.Helper()
	select {
	case v := <-c:
		return v
	case <-time.After(waitLimit):
		require.FailNow(t, "timed out")
		panic("unreachable")
	}
}

func requireCode(t testing.TB, want rpc.Code, err error, details ...string) {
	t.Helper()
	require.Equal(t, want, rpc.CodeOf(err), "%v", err)
	require.NotErrorIs(t, err, io.EOF)
	for _, detail := range details {
		require.ErrorContains(t, err, detail)
	}
}

func requireEcho(t testing.TB, c *rpc.Client) {
	t.Helper()
	got, err := echo.Call(t.Context(), c, text("hello"))
	require.NoError(t, err)
	require.Equal(t, "hello", string(*got))
}

var hold = rpc.NewUnaryMethod[raw, raw]("Custom", "Hold", 0x2005, "test.In", "test.Out")

// multiplexed keeps a unary call of c running until release is called or the test
// ends, so that c multiplexes its other ones.
func multiplexed(t testing.TB, s *rpc.Server, c *rpc.Client) (release func()) {
	entered, done := make(chan struct{}), make(chan struct{})
	hold.Register(s, func(ctx context.Context, _ *raw) (*raw, error) {
		close(entered)
		<-ctx.Done()
		return nil, ctx.Err()
	})
	ctx, cancel := context.WithCancel(t.Context())
	go func() {
		defer close(done)
		_, _ = hold.Call(ctx, c, nil)
	}()
	await(t, entered)
	release = sync.OnceFunc(func() { cancel(); <-done })
	t.Cleanup(release)
	return release
}

// eachUnaryPath runs test with a client whose unary calls have a connection to
// themselves, and with one that multiplexes them.
func eachUnaryPath(t *testing.T, test func(*testing.T, *rpc.Server, *rpc.Client), opts ...rpc.ServerOption) {
	for _, name := range []string{"alone", "multiplexed"} {
		t.Run(name, func(t *testing.T) {
			s := newServer(opts...)
			c := connect(t, serve(t, s))
			if name == "multiplexed" {
				multiplexed(t, s, c)
			}
			test(t, s, c)
		})
	}
}

// inBubble runs test with a clock that moves only when every goroutine waits, so
// that its times are exact on any machine. Its connections must be pipes.
func inBubble(t *testing.T, test func(*testing.T)) {
	synctest.Test(t, func(t *testing.T) {
		t.Cleanup(func() { time.Sleep(time.Minute) }) // for the timers that end goroutines
		test(t)
	})
}
