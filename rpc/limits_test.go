package rpc_test

import (
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/tensorbop/tensorbop/arena"
	"github.com/tensorbop/tensorbop/rpc"
)

const brief = 200 * time.Millisecond

func TestMessageSizeLimit(t *testing.T) {
	eachUnaryPath(t, func(t *testing.T, _ *rpc.Server, c *rpc.Client) {
		for _, size := range []int{1001, 20 << 20} {
			_, err := echo.Call(t.Context(), c, new(make(raw, size)))
			requireCode(t, rpc.ResourceExhausted, err, "limit of 1000", "rpc.WithMaxMessageSize on the server")
			_, err = echo.Call(t.Context(), c, pattern(1000))
			require.NoError(t, err)
		}
	}, rpc.WithMaxMessageSize(1000))

	s := newServer()
	c := connect(t, serve(t, s), rpc.WithMaxMessageSize(1000))
	for shared := range 2 {
		if shared == 1 {
			multiplexed(t, s, c)
		}
		_, err := echo.Call(t.Context(), c, pattern(1001))
		requireCode(t, rpc.ResourceExhausted, err, "rpc.WithMaxMessageSize on the client")
		_, err = echo.Call(t.Context(), c, pattern(1000))
		require.NoError(t, err)
	}
}

func TestCallLimit(t *testing.T) {
	s := newServer(rpc.WithMaxCalls(1))
	url := serve(t, s)
	c := connect(t, url)
	for range 50 {
		requireEcho(t, c) // a call's place is free by the time that its caller knows
	}
	multiplexed(t, s, c)
	for _, client := range []*rpc.Client{c, connect(t, url)} {
		_, err := echo.Call(t.Context(), client, nil)
		requireCode(t, rpc.ResourceExhausted, err, "WithMaxCalls")
	}
}

func TestConnectionLimit(t *testing.T) {
	url := serve(t, newServer(rpc.WithMaxConnections(2)))
	first, second, third := connect(t, url), connect(t, url), connect(t, url)
	requireEcho(t, first)
	requireEcho(t, second)
	_, err := echo.Call(t.Context(), third, nil)
	requireCode(t, rpc.ResourceExhausted, err, "WithMaxConnections")
	require.NoError(t, first.Close())
	require.Eventually(t, func() bool {
		_, err := echo.Call(t.Context(), third, nil)
		return err == nil
	}, waitLimit, 10*time.Millisecond)
}

func TestArenaLimit(t *testing.T) {
	c := connect(t, serve(t, newServer()))
	_, err := echo.Call(t.Context(), c, pattern(10_000), rpc.WithArena(arena.New(arena.WithMaxSize(8000))))
	requireCode(t, rpc.ResourceExhausted, err, "arena.WithMaxSize")
	requireEcho(t, c)
}

func TestCallLimitOfAConnection(t *testing.T) {
	p := dialMultiplexed(t, serve(t, newServer(rpc.WithMaxCallsPerConnection(1))))
	p.send(frameOf(0, 1, callHeader(chat.ID)), frameOf(0, 3, callHeader(echo.ID)))
	p.expectStatus(3, rpc.ResourceExhausted, "WithMaxCallsPerConnection")
	p.send(frameOf(0, 1, "other calls go on"))
	p.expect(frameOf(0, 1, "other calls go on"))
}

func TestALimitOfZeroIsNone(t *testing.T) {
	eachUnaryPath(t, func(t *testing.T, _ *rpc.Server, c *rpc.Client) {
		_, err := echo.Call(t.Context(), c, pattern(100), rpc.WithMetadata(rpc.Metadata{"k": strings.Repeat("v", 1<<20)}))
		require.NoError(t, err)
	}, rpc.WithMaxMessageSize(0), rpc.WithMaxMetadataSize(0), rpc.WithMaxConnections(0), rpc.WithMaxCalls(0),
		rpc.WithMaxCallsPerConnection(0), rpc.WithStallTimeout(0), rpc.WithIdleTimeout(0), rpc.WithWriteTimeout(0))
}
