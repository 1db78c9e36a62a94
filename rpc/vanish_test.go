package rpc_test

import (
	"context"
	"crypto/tls"
	"net"
	"strconv"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/tensorbop/tensorbop/internal/testing/limittest"
	"github.com/tensorbop/tensorbop/internal/testing/silence"
	"github.com/tensorbop/tensorbop/internal/testing/testcert"
	"github.com/tensorbop/tensorbop/rpc"
)

// A mortal is a server whose machine can vanish, and a client of it.
type mortal struct {
	*testing.T
	server   *rpc.Server
	client   *rpc.Client
	listener *silence.Listener
	entered  chan struct{}   // gets a value as each call of unary or up begins
	ctx      context.Context // has no deadline, but is cancelled once a case takes too long
	cancel   func()
}

func newMortal(t *testing.T, secure bool) *mortal {
	inner, err := net.Listen("tcp", "127.0.0.1:0")
	require.NoError(t, err)
	m := &mortal{T: t, server: newServer(), listener: silence.Listen(inner), entered: make(chan struct{}, 16)}
	if secure {
		cert := testcert.New(t, "server")
		serveOn(t, m.server, tls.NewListener(m.listener, cert.Server()))
		m.client = connect(t, "tls://"+inner.Addr().String(), rpc.WithTLS(cert.Client()))
	} else {
		serveOn(t, m.server, m.listener)
		m.client = connect(t, "tcp://"+inner.Addr().String())
	}
	m.ctx, m.cancel = context.WithCancel(t.Context())
	unary.Register(m.server, func(ctx context.Context, _ *raw) (*raw, error) {
		m.entered <- struct{}{}
		<-ctx.Done()
		return nil, ctx.Err()
	})
	up.Register(m.server, func(ctx context.Context, _ *rpc.ClientStream[raw]) (*raw, error) {
		m.entered <- struct{}{}
		<-ctx.Done()
		return nil, ctx.Err()
	})
	return m
}

// vanish silences the open connections, and gives the case that long to end.
func (m *mortal) vanish(within time.Duration) {
	if m.listener.Vanish() == 0 {
		m.Error("no connection was open")
	}
	timer := time.AfterFunc(within, m.cancel)
	m.Cleanup(func() { timer.Stop() })
}

// fillPool leaves the client with n idle connections.
func (m *mortal) fillPool(n int) {
	var streams []*rpc.ClientStreamCall[raw, raw]
	for range n {
		stream, err := upload.Call(m.ctx, m.client)
		require.NoError(m, err)
		streams = append(streams, stream)
	}
	for _, stream := range streams {
		_, err := stream.CloseAndReceive()
		require.NoError(m, err)
	}
	requireEcho(m, m.client)
}

// requireLost checks the error of a call on a dead connection, and that the next call works.
func (m *mortal) requireLost(err error) {
	m.Helper()
	requireCode(m, rpc.Unavailable, err, "stopped answering")
	_, err = echo.Call(m.ctx, m.client, nil)
	require.NoError(m, err)
}

// requireRecovery makes calls with a deadline until one succeeds, and returns how many failed.
func (m *mortal) requireRecovery(timeout time.Duration) (failures int) {
	for ; ; failures++ {
		ctx, cancel := context.WithTimeout(m.ctx, timeout)
		_, err := echo.Call(ctx, m.client, nil)
		if cancel(); err == nil {
			return failures
		}
		require.NoError(m, m.ctx.Err(), "after %v", err)
	}
}

func testVanishing(t *testing.T, within time.Duration) {
	cases := map[string]func(*mortal){
		"waiting for a reply": func(m *mortal) {
			go func() { <-m.entered; m.vanish(within) }()
			_, err := unary.Call(m.ctx, m.client, nil)
			m.requireLost(err)
		},
		"a pool, without deadlines": func(m *mortal) {
			m.fillPool(8)
			m.vanish(within)
			_, err := echo.Call(m.ctx, m.client, nil)
			m.requireLost(err)
		},
		"a pool, with retries": func(m *mortal) {
			m.fillPool(8)
			m.vanish(within)
			_, err := echo.Call(m.ctx, m.client, pattern(8<<20), rpc.WithRetry())
			require.NoError(m, err)
		},
		"a pool, with deadlines": func(m *mortal) {
			m.fillPool(32)
			m.vanish(within)
			require.LessOrEqual(m, m.requireRecovery(500*time.Millisecond), 4)
		},
		"a shared connection, with deadlines": func(m *mortal) {
			multiplexed(m, m.server, m.client)
			requireEcho(m, m.client)
			m.vanish(within)
			var wg sync.WaitGroup
			for range 8 {
				wg.Go(func() { m.requireRecovery(time.Second) })
			}
			wg.Wait()
		},
		"a shared connection, without deadlines": func(m *mortal) {
			multiplexed(m, m.server, m.client)
			requireEcho(m, m.client)
			m.vanish(within)
			_, err := echo.Call(m.ctx, m.client, nil)
			m.requireLost(err)
		},
		"a duplex stream": func(m *mortal) {
			stream, err := chat.Call(m.ctx, m.client)
			require.NoError(m, err)
			require.NoError(m, stream.Send(text("a")))
			_, err = stream.Receive()
			require.NoError(m, err)
			m.vanish(within)
			require.NoError(m, stream.Send(text("b")))
			_, err = stream.Receive()
			m.requireLost(err)
		},
		"a closed window": func(m *mortal) {
			stream, err := up.Call(m.ctx, m.client)
			require.NoError(m, err)
			go func() { <-m.entered; time.Sleep(time.Second); m.vanish(within) }()
			for chunk := pattern(1 << 20); err == nil; {
				err = stream.Send(chunk)
			}
			m.requireLost(err)
		},
		"a resumed stream": func(m *mortal) {
			down.Register(m.server, func(ctx context.Context, _ *raw, out *rpc.ServerStream[raw]) error {
				n := rpc.CallFrom(ctx).Cursor() + 1
				if err := out.SendWithCursor(number(n), n); err != nil || n == 2 {
					return err
				}
				<-ctx.Done()
				return ctx.Err()
			})
			stream, err := down.Call(m.ctx, m.client, nil, rpc.WithResume())
			require.NoError(m, err)
			defer stream.Close()
			for want := range uint64(2) {
				got, err := stream.Receive()
				require.NoError(m, err)
				if require.Equal(m, want+1, numberOf(got)); want == 0 {
					m.vanish(within)
				}
			}
		},
		"the server cancels the handler of a client that has vanished": func(m *mortal) {
			cancelled := make(chan struct{})
			down.Register(m.server, func(ctx context.Context, _ *raw, out *rpc.ServerStream[raw]) error {
				_ = out.Send(text("a"))
				<-ctx.Done()
				close(cancelled)
				return nil
			})
			p := dialRaw(m, serve(m, m.server))
			require.NoError(m, silence.Conn(p.conn))
			p.send(callHeader(down.ID), emptyEnd)
			select {
			case <-cancelled:
			case <-time.After(within):
				m.Error("the handler is still running")
			}
		},
		"a slow handler and a slow reader are left alone": func(m *mortal) {
			duplex.Register(m.server, func(_ context.Context, stream *rpc.DuplexStream[raw, raw]) error {
				time.Sleep(within)
				got, err := stream.Receive()
				if err != nil {
					return err
				}
				return stream.Send(got)
			})
			var wg sync.WaitGroup
			for _, size := range []int{1, 16 << 20} {
				wg.Go(func() {
					stream, err := duplex.Call(m.ctx, m.client)
					require.NoError(m, err)
					defer stream.Close()
					require.NoError(m, stream.Send(pattern(size)))
					got, err := stream.Receive()
					require.NoError(m, err)
					require.Len(m, *got, size)
				})
			}
			wg.Wait()
		},
	}
	var wg sync.WaitGroup // not t.Parallel, which would run only a few at a time
	for name, run := range cases {
		wg.Go(func() { t.Run("tcp/"+name, func(t *testing.T) { run(newMortal(t, false)) }) })
		wg.Go(func() { t.Run("tls/"+name, func(t *testing.T) { run(newMortal(t, true)) }) })
	}
	wg.Wait()
}

func TestClientsLeaveAVanishedServer(t *testing.T) {
	t.Parallel()
	silence.Shorten(t)
	testVanishing(t, silence.ShortLimit+5*time.Second)
}

func TestLimitOnASilentPeer(t *testing.T) {
	t.Parallel()
	limittest.Run(t, 1<<30, func(t *testing.T) {
		if !silence.Supported {
			t.Skip("only Linux has socket filters")
		}
		m := newMortal(t, false)
		m.fillPool(8)
		m.vanish(15 * time.Second)
		start := time.Now()
		_, err := echo.Call(m.ctx, m.client, nil)
		m.requireLost(err)
		require.Greater(t, time.Since(start), 5*time.Second)
	}, "Time that a peer's machine may leave a TCP connection unacknowledged")
}

func TestASilentAddressIsPassedOver(t *testing.T) {
	l, err := net.Listen("tcp", "127.0.0.1:0")
	require.NoError(t, err)
	serveOn(t, newServer(), l)
	port := strconv.Itoa(l.Addr().(*net.TCPAddr).Port)
	silence.Address(t, "127.0.0.2:"+port)
	silence.Resolve(t, "127.0.0.2", "127.0.0.1")
	ctx, cancel := context.WithTimeout(t.Context(), 1900*time.Millisecond) // net.Dialer gives one address 2 s
	defer cancel()
	_, err = echo.Call(ctx, connect(t, "tcp://model.test:"+port), nil)
	require.NoError(t, err)
}

// A brokenConn fails its writes once broken is set, and closes as a reset would.
type brokenConn struct {
	net.Conn
	broken *atomic.Bool
}

func (c brokenConn) Write(p []byte) (int, error) {
	if c.broken.CompareAndSwap(true, false) {
		_ = c.Close()
	}
	return c.Conn.Write(p)
}

func TestARequestThatNeverLeftIsRepeated(t *testing.T) {
	var broken atomic.Bool
	s := newServer()
	c := connect(t, serve(t, s), rpc.WithDialer(func(ctx context.Context, network, address string) (net.Conn, error) {
		conn, err := new(net.Dialer).DialContext(ctx, network, address)
		return brokenConn{conn, &broken}, err
	}))
	t.Run("the opening of a client stream", func(t *testing.T) {
		broken.Store(true)
		stream, err := upload.Call(t.Context(), c)
		require.NoError(t, err)
		require.NoError(t, stream.Send(text("abc")))
		total, err := stream.CloseAndReceive()
		require.NoError(t, err)
		require.EqualValues(t, 3, numberOf(total))
	})
	t.Run("a multiplexed call", func(t *testing.T) {
		multiplexed(t, s, c)
		requireEcho(t, c)
		broken.Store(true)
		requireEcho(t, c)
		require.False(t, broken.Load())
	})
}

func TestAQuietStreamOutlivesManyRestarts(t *testing.T) {
	inBubble(t, func(t *testing.T) {
		s, runs := newServer(), 0
		down.Register(s, func(_ context.Context, _ *raw, out *rpc.ServerStream[raw]) error {
			if time.Sleep(time.Hour); runs < 10 {
				runs++
				return rpc.Errorf(rpc.Unavailable, "restarting")
			}
			return out.Send(text("at last"))
		})
		stream, err := down.Call(t.Context(), overPipes(t, s), nil, rpc.WithResume())
		require.NoError(t, err)
		defer stream.Close()
		_, err = stream.Receive()
		require.NoError(t, err)
	})
}
