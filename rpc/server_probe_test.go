package rpc_test

import (
	"bytes"
	"context"
	"log/slog"
	"sync/atomic"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/tensorbop/tensorbop/internal/testing/limittest"
	"github.com/tensorbop/tensorbop/rpc"
	"github.com/tensorbop/tensorbop/rpc/compress"
)

func registerProbe(s *rpc.Server) {
	unary.Register(s, func(_ context.Context, m *raw) (*raw, error) {
		if string(*m) == "fail" {
			return nil, rpc.Errorf(rpc.FailedPrecondition, "not ready")
		}
		return m, nil
	}, rpc.AsProbe())
}

func TestHeaderChecks(t *testing.T) {
	s := newServer(rpc.WithHeaderChecks(rpc.CheckToken(rightToken), func(_ context.Context, call *rpc.Call) error {
		if call.Metadata()["do"] == "panic" {
			panic("in a check")
		}
		return rpc.Errorf(rpc.PermissionDenied, "%s may not call %s with %v", call.Peer().Identity, call.Method(), call.Request())
	}))
	url := serve(t, s)
	_, err := echo.Call(t.Context(), connect(t, url), text("x"))
	requireCode(t, rpc.Unauthenticated, err)
	c := connect(t, url, rpc.WithToken("right"))
	_, err = echo.Call(t.Context(), c, text("x"))
	requireCode(t, rpc.PermissionDenied, err, "ada may not call /Test/Echo with <nil>")
	_, err = echo.Call(t.Context(), c, nil, rpc.WithMetadata(rpc.Metadata{"do": "panic"}))
	requireCode(t, rpc.Internal, err)
	_, err = s.Invoke(t.Context(), rpc.Invocation{Method: echo.ID}, func([]byte) error { return nil })
	requireCode(t, rpc.Unauthenticated, err)
}

func TestEarlierInterceptorsSeeASmallCallWithoutAToken(t *testing.T) {
	var seen atomic.Value
	audit := func(next rpc.Handler) rpc.Handler {
		return func(ctx context.Context, call *rpc.Call) error {
			seen.Store(string(*call.Request().(*raw)))
			return next(ctx, call)
		}
	}
	c := connect(t, serve(t, newServer(rpc.WithInterceptors(audit, rpc.RequireToken(rightToken)))))
	_, err := echo.Call(t.Context(), c, text("small"))
	requireCode(t, rpc.Unauthenticated, err)
	require.Equal(t, "small", seen.Load())
}

func TestAProbeIsOpenAndUnlogged(t *testing.T) {
	var log bytes.Buffer
	var hooked atomic.Int64
	pass := func(next rpc.Handler) rpc.Handler { return next }
	s := newServer(rpc.WithHeaderChecks(rpc.CheckToken(rightToken)), rpc.WithInterceptors(pass, rpc.RequireToken(rightToken)),
		rpc.WithMaxCalls(1), rpc.WithHook(func(context.Context, rpc.Stats) { hooked.Add(1) }),
		rpc.WithLogger(slog.New(slog.NewTextHandler(&log, &slog.HandlerOptions{Level: slog.LevelDebug}))))
	registerProbe(s)
	url := serve(t, s)
	multiplexed(t, s, connect(t, url, rpc.WithToken("right"))) // takes the only place
	c := connect(t, url)
	_, err := unary.Call(t.Context(), c, nil)
	require.NoError(t, err)
	_, err = unary.Call(t.Context(), c, text("fail"))
	requireCode(t, rpc.FailedPrecondition, err)
	require.EqualValues(t, 2, hooked.Load())
	require.Empty(t, log.String())

	require.Panics(t, func() { up.Register(s, nil, rpc.AsProbe()) })
}

func TestProbeSizeLimit(t *testing.T) {
	limittest.Run(t, 64<<20, func(t *testing.T) {
		s := newServer(rpc.WithCompression(compress.Gzip()))
		registerProbe(s)
		url := serve(t, s)
		for _, c := range []*rpc.Client{connect(t, url), connect(t, url, rpc.WithCompression(compress.Gzip()))} {
			_, err := unary.Call(t.Context(), c, new(make(raw, 1024)))
			require.NoError(t, err)
			_, err = unary.Call(t.Context(), c, new(make(raw, 1025)))
			requireCode(t, rpc.ResourceExhausted, err, "probe", "1024")
		}
		p, before := dialMultiplexed(t, url), allocated()
		for i, size := range []int{1025, 60 << 20} {
			stream := uint32(2*i + 1)
			p.send(frameOf(0, stream, callHeader(unary.ID)))
			p.sendLarge(stream, size)
			p.expectStatus(stream, rpc.ResourceExhausted, "probe")
		}
		require.Less(t, allocated()-before, uint64(8<<20))
	}, "The request of a method registered with `rpc.AsProbe`, before and after decompression")
}
