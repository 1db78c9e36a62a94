package rpc_test

import (
	"context"
	"errors"
	"net"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/tensorbop/tensorbop/rpc"
)

var quickly = rpc.WithBackoff(rpc.Backoff{Min: time.Millisecond})

func TestClientReconnectsWithBackoff(t *testing.T) {
	t.Parallel()
	url := serve(t, newServer())
	var dials []time.Time
	failing := func(n int) rpc.ClientOption {
		dials = nil
		return rpc.WithDialer(func(ctx context.Context, network, address string) (net.Conn, error) {
			if dials = append(dials, time.Now()); len(dials) <= n {
				return nil, errors.New("no route")
			}
			return new(net.Dialer).DialContext(ctx, network, address)
		})
	}
	requireEcho(t, connect(t, url, failing(4), rpc.WithBackoff(rpc.Backoff{Min: 20 * time.Millisecond})))
	require.GreaterOrEqual(t, dials[4].Sub(dials[3]), 60*time.Millisecond)

	_, err := echo.Call(t.Context(), connect(t, url, failing(6), quickly), nil)
	requireCode(t, rpc.Unavailable, err, "cannot connect to "+url, "no route")
	require.Len(t, dials, 6)

	ctx, cancel := context.WithTimeout(t.Context(), brief)
	defer cancel()
	_, err = count.Call(ctx, connect(t, url, failing(1<<30), rpc.WithBackoff(rpc.Backoff{Attempts: -1, Max: time.Millisecond})), nil)
	requireCode(t, rpc.DeadlineExceeded, err)
}

func TestClientOutlivesARestart(t *testing.T) {
	url := socketURL(t)
	c := connect(t, url)
	for range 3 {
		s := newServer()
		serveAt(t, s, url, nil)
		requireEcho(t, c)
		requireEcho(t, c)
		require.NoError(t, s.Shutdown(t.Context()))
	}
}

// warm returns a connection of c that has carried two calls.
func warm(t *testing.T, server *rawServer, c *rpc.Client) *rawPeer {
	done := begin(t, c, "")
	p := server.accept()
	p.expect(callHeader(echo.ID), emptyEnd)
	p.send(emptyEnd)
	requireResponse(t, "", done)
	done = begin(t, c, "")
	p.skipPing(callHeader(echo.ID) + emptyEnd)
	p.send(emptyEnd)
	requireResponse(t, "", done)
	return p
}

// skipPing expects a call, and answers the ping that may come first.
func (p *rawPeer) skipPing(call string) {
	p.t.Helper()
	got := p.read(len(ping))
	if got == ping {
		p.send(emptyEnd)
		got = ""
	}
	require.Equal(p.t, call, got+p.read(len(call)-len(got)))
}

func TestCallThatMayHaveRunIsRepeatedOnlyOnRequest(t *testing.T) {
	pay := callHeader(echo.ID) + frameOf(flagEnd, 0, "pay")
	notRun := frameOf(flagEnd|flagError, 0, message("\x01\x0e", metadataField("bebop-not-run", "1")))
	for name, c := range map[string]struct {
		reply    string
		opts     []rpc.CallOption
		repeated bool
	}{
		"connection lost":          {},
		"half a reply":             {reply: frameOf(flagEnd, 0, "paid")[:11]},
		"unavailable":              {reply: frameOf(flagEnd|flagError, 0, message("\x01\x0e"))},
		"connection lost, allowed": {opts: []rpc.CallOption{rpc.WithRetry()}, repeated: true},
		"the server says not run":  {reply: notRun, repeated: true},
	} {
		t.Run(name, func(t *testing.T) {
			var dials atomic.Int64
			server := listenRaw(t)
			client := connect(t, server.url, quickly, countDials(&dials))
			p := warm(t, server, client)
			done := begin(t, client, "pay", c.opts...)
			p.skipPing(pay)
			p.send(c.reply)
			require.NoError(t, p.conn.Close())
			if !c.repeated {
				requireCode(t, rpc.Unavailable, await(t, done).err)
				require.EqualValues(t, 1, dials.Load())
				return
			}
			p = server.accept()
			p.expect(pay)
			p.send(frameOf(flagEnd, 0, "paid"))
			requireResponse(t, "paid", done)
		})
	}
}

func TestLostMultiplexedCallIsNotRepeated(t *testing.T) {
	s := newServer()
	var runs atomic.Int64
	conns := make(chan net.Conn, 8)
	c := connect(t, serve(t, s), quickly, rpc.WithDialer(func(ctx context.Context, network, address string) (net.Conn, error) {
		conn, err := new(net.Dialer).DialContext(ctx, network, address)
		conns <- conn
		return conn, err
	}))
	multiplexed(t, s, c)
	<-conns
	unary.Register(s, func(ctx context.Context, m *raw) (*raw, error) {
		if runs.Add(1) < 3 {
			_ = (<-conns).Close()
			<-ctx.Done()
		}
		return m, nil
	})
	_, err := unary.Call(t.Context(), c, nil)
	requireCode(t, rpc.Unavailable, err)
	require.EqualValues(t, 1, runs.Load())
	_, err = unary.Call(t.Context(), c, nil, rpc.WithRetry())
	require.NoError(t, err)
	require.EqualValues(t, 3, runs.Load())
}

func TestForwardedRefusalDoesNotClaimThatNothingRan(t *testing.T) {
	var runs atomic.Int64
	nowhere := connect(t, "tcp://down:1", quickly, rpc.WithDialer(func(context.Context, string, string) (net.Conn, error) {
		return nil, errors.New("no route")
	}))
	s := newServer()
	unary.Register(s, func(ctx context.Context, m *raw) (*raw, error) {
		runs.Add(1)
		return echo.Call(ctx, nowhere, m)
	})
	_, err := unary.Call(t.Context(), connect(t, serve(t, s), quickly), nil)
	requireCode(t, rpc.Unavailable, err)
	require.EqualValues(t, 1, runs.Load())
}

func TestClientCopesWithAServerThatClosesAfterEachCall(t *testing.T) {
	server := listenRaw(t)
	c := connect(t, server.url, rpc.WithBackoff(rpc.Backoff{Attempts: 1}))
	var p *rawPeer
	for range 4 {
		done := begin(t, c, "")
		if p != nil { // the close comes as late as it can
			p.expect(ping)
			require.NoError(t, p.conn.Close())
		}
		p = server.accept()
		p.expect(callHeader(echo.ID), emptyEnd)
		p.send(frameOf(flagEnd, 0, "ok"))
		requireResponse(t, "ok", done)
	}
}

func TestClientCopesWithAServerThatClosesAfterAnError(t *testing.T) {
	server := listenRaw(t)
	c := connect(t, server.url, rpc.WithBackoff(rpc.Backoff{Attempts: 1}))
	var p *rawPeer
	for range 3 {
		done := begin(t, c, "")
		if p != nil {
			p.expect(ping)
			p.send(frameOf(flagEnd|flagError, 0, message("\x01\x05")))
			p.expect(ping) // a call sent here would be lost
			require.NoError(t, p.conn.Close())
		}
		p = server.accept()
		p.expect(callHeader(echo.ID), emptyEnd)
		p.send(frameOf(flagEnd, 0, "ok"))
		requireResponse(t, "ok", done)
	}
}

// A cutConn fails once it has delivered a number of bytes.
type cutConn struct {
	net.Conn
	left int
}

func (c *cutConn) Read(p []byte) (int, error) {
	if c.left == 0 {
		return 0, errors.New("cable cut")
	}
	n, err := c.Conn.Read(p[:min(len(p), c.left)])
	c.left -= n
	return n, err
}

func cutAfter(bytes int) rpc.ClientOption {
	return rpc.WithDialer(func(ctx context.Context, network, address string) (net.Conn, error) {
		conn, err := new(net.Dialer).DialContext(ctx, network, address)
		return &cutConn{conn, bytes}, err
	})
}

func TestResumedStreamDeliversEachMessageOnce(t *testing.T) {
	url := serve(t, newServer())
	want := []uint64{3, 4, 5, 6, 7, 8, 9, 10, 11, 12}
	for cut := 25; cut <= 50; cut++ { // at every byte of a frame
		stream, err := count.Call(t.Context(), connect(t, url, cutAfter(cut), quickly), number(12), rpc.WithResume(), rpc.WithCursor(2))
		require.NoError(t, err)
		require.Equal(t, want, collect(t, stream))
	}
}

func TestStreamIsNotResumedWhereThatWouldBeWrong(t *testing.T) {
	s := newServer()
	down.Register(s, func(_ context.Context, _ *raw, out *rpc.ServerStream[raw]) error {
		return errors.Join(out.SendWithCursor(number(1), 1), out.Send(number(2)), out.Send(number(3)))
	})
	url := serve(t, s)
	for name, c := range map[string]struct {
		method   *rpc.ServerStreamMethod[raw, raw]
		cut, got int
		opts     []rpc.CallOption
	}{
		"not asked for":         {count, 55, 2, nil},
		"a message past cursor": {down, 45, 2, []rpc.CallOption{rpc.WithResume()}},
		"no progress":           {count, 5, 0, []rpc.CallOption{rpc.WithResume()}},
	} {
		stream, err := c.method.Call(t.Context(), connect(t, url, cutAfter(c.cut), quickly), number(9), c.opts...)
		got := -1
		for ; err == nil; got++ {
			_, err = stream.Receive()
		}
		requireCode(t, rpc.Unavailable, err, "cable cut")
		require.Equal(t, c.got, got, name)
	}
}

func TestATrailerCannotClaimThatNothingRan(t *testing.T) {
	s := newServer()
	var runs atomic.Int64
	unary.Register(s, func(ctx context.Context, _ *raw) (*raw, error) {
		runs.Add(1)
		rpc.CallFrom(ctx).SetTrailer("bebop-not-run", "1")
		return nil, rpc.Errorf(rpc.Unavailable, "half done")
	})
	_, err := unary.Call(t.Context(), connect(t, serve(t, s), quickly), nil)
	requireCode(t, rpc.Unavailable, err, "half done")
	require.EqualValues(t, 1, runs.Load())
}

func TestClosingAClientEndsItsBackoff(t *testing.T) {
	dials := make(chan struct{}, 8)
	c := connect(t, "tcp://pipe:1", rpc.WithBackoff(rpc.Backoff{Min: time.Hour, Max: time.Hour}),
		rpc.WithDialer(func(context.Context, string, string) (net.Conn, error) {
			dials <- struct{}{}
			return nil, net.ErrClosed
		}))
	done := begin(t, c, "")
	await(t, dials)
	await(t, dials)
	require.Never(t, func() bool { return len(dials)+len(done) > 0 }, brief/4, brief/20)
	require.NoError(t, c.Close())
	requireCode(t, rpc.Cancelled, await(t, done).err, "the client is closed")
}

func TestAHandlerThatIgnoresTheCursorRepeatsNothing(t *testing.T) {
	s := newServer()
	down.Register(s, func(_ context.Context, _ *raw, out *rpc.ServerStream[raw]) error {
		_ = out.SendWithCursor(number(1), 1)
		return nil
	})
	c := connect(t, serve(t, s))
	stream, err := down.Call(t.Context(), c, nil)
	require.NoError(t, err)
	require.Equal(t, []uint64{1}, collect(t, stream))

	stream, err = down.Call(t.Context(), c, nil, rpc.WithCursor(stream.Cursor()))
	require.NoError(t, err)
	_, err = stream.Receive()
	requireCode(t, rpc.Unimplemented, err, "/Custom/Down cannot start at a cursor")
}
