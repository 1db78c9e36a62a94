package rpc_test

import (
	"context"
	"io"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/tensorbop/tensorbop/rpc"
)

func TestShutdownLetsRunningCallsFinish(t *testing.T) {
	t.Parallel()
	s, entered := newServer(), make(chan struct{})
	unary.Register(s, func(ctx context.Context, m *raw) (*raw, error) {
		entered <- struct{}{}
		<-s.Stopping()
		time.Sleep(50 * time.Millisecond)
		return m, ctx.Err()
	})
	url := serve(t, s)
	idle, idleShared := dialRaw(t, url), dialMultiplexed(t, url)
	idle.send(ping)
	idle.expect(emptyEnd)
	c, results := connect(t, url), make(chan error, 3)
	for range cap(results) { // one alone, and two multiplexed
		go func() {
			_, err := unary.Call(t.Context(), c, nil)
			results <- err
		}()
		await(t, entered)
	}
	stopped := make(chan error)
	go func() { stopped <- s.Shutdown(t.Context()) }()
	for _, p := range []*rawPeer{idle, idleShared} { // neither ever closes
		p.expectStatus(0, rpc.Unavailable, "bebop-not-run")
		p.expectClosed()
	}
	require.NoError(t, await(t, stopped))
	for range cap(results) {
		require.NoError(t, await(t, results))
	}
}

func TestShutdownGivesEveryCallAStatus(t *testing.T) { inBubble(t, shutdownGivesEveryCallAStatus) }

func shutdownGivesEveryCallAStatus(t *testing.T) {
	s, entered, stuck := newServer(), make(chan struct{}), make(chan struct{})
	defer close(stuck)
	down.Register(s, func(ctx context.Context, m *raw, _ *rpc.ServerStream[raw]) error {
		if entered <- struct{}{}; string(*m) == "ignore the context" {
			<-stuck
		}
		<-ctx.Done()
		return nil // which must not look like a complete stream
	})
	c := overPipes(t, s)
	quiet, err := chat.Call(t.Context(), c)
	require.NoError(t, err)
	require.NoError(t, quiet.Send(text("hi")))
	_, err = quiet.Receive()
	require.NoError(t, err)
	streams := []*rpc.ServerStreamCall[raw]{&quiet.ServerStreamCall}
	for _, way := range []string{"", "ignore the context"} {
		stream, err := down.Call(t.Context(), c, text(way))
		require.NoError(t, err)
		await(t, entered)
		streams = append(streams, stream)
	}
	shared := openMultiplexed(t, s)
	shared.send(frameOf(0, 1, callHeader(down.ID)), frameOf(flagEnd, 1, "ignore the context"))
	await(t, entered)

	ctx, cancel := context.WithTimeout(t.Context(), time.Second)
	defer cancel()
	stopped := make(chan error, 1)
	go func() { stopped <- s.Shutdown(ctx) }()
	for _, stream := range streams {
		_, err := stream.Receive()
		requireCode(t, rpc.Unavailable, err, "shutting down")
	}
	shared.expectStatus(1, rpc.Unavailable, "shutting down")
	err = await(t, stopped)
	require.NoError(t, ctx.Err(), "it returns by its deadline")
	require.ErrorIs(t, err, context.DeadlineExceeded)
	require.ErrorContains(t, err, "4 running calls")
}

// Each call that a stopping server does not answer has not run, and is made again.
func TestRollingRestartLosesAndRepeatsNoCall(t *testing.T) {
	var ran, answered atomic.Int64
	url := socketURL(t)
	start := func() *rpc.Server {
		s := newServer()
		unary.Register(s, func(_ context.Context, m *raw) (*raw, error) { ran.Add(1); return m, nil })
		serveAt(t, s, url, nil)
		return s
	}
	s := start()
	c := connect(t, url, rpc.WithBackoff(rpc.Backoff{Attempts: -1, Max: time.Millisecond}))
	var stop atomic.Bool
	var wg sync.WaitGroup
	var failed atomic.Int64
	for range 3 {
		wg.Go(func() {
			for !stop.Load() {
				if _, err := unary.Call(t.Context(), c, nil); err == nil {
					answered.Add(1)
				} else if failed.Add(1); rpc.CodeOf(err) != rpc.Unavailable {
					t.Error(err)
				}
			}
		})
	}
	const restarts = 10
	for range restarts {
		from := answered.Load()
		require.Eventually(t, func() bool { return answered.Load() > from+50 }, waitLimit, time.Millisecond)
		require.NoError(t, s.Shutdown(t.Context()))
		s = start()
	}
	stop.Store(true)
	wg.Wait()
	require.Equal(t, ran.Load(), answered.Load())
	// A connection that the system had queued and the server never accepted ends without a word.
	require.LessOrEqual(t, failed.Load(), int64(restarts))
}

func TestCloseCancelsCallsAndLaterServes(t *testing.T) {
	s := newServer()
	stream, err := chat.Call(t.Context(), connect(t, serve(t, s)))
	require.NoError(t, err)
	require.NoError(t, stream.Send(text("hi")))
	_, err = stream.Receive()
	require.NoError(t, err)
	require.NoError(t, s.Close())
	_, err = stream.Receive()
	require.NotEqual(t, io.EOF, err)
	requireCode(t, rpc.Unavailable, err)

	l, err := rpc.Listen("tcp://127.0.0.1:0", nil)
	require.NoError(t, err)
	require.ErrorIs(t, s.Serve(l), rpc.ErrServerClosed)
}
