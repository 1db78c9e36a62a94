package rpc_test

import (
	"context"
	"encoding/json"
	"log/slog"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/tensorbop/tensorbop/rpc"
)

func TestHooksSeeEachCallOnce(t *testing.T) {
	server, client := make(chan rpc.Stats, 8), make(chan rpc.Stats, 8)
	hook := func(to chan rpc.Stats) rpc.Option {
		return rpc.WithHook(func(_ context.Context, s rpc.Stats) { to <- s })
	}
	c := connect(t, serve(t, newServer(hook(server))), hook(client))
	requireEcho(t, c)
	stream, err := count.Call(t.Context(), c, number(3))
	require.NoError(t, err)
	collect(t, stream)
	_, err = unary.Call(t.Context(), c, nil)
	require.Error(t, err)

	type row struct {
		method                       string
		code                         rpc.Code
		requests, in, responses, out int64
	}
	for _, want := range []row{{"/Test/Echo", rpc.OK, 1, 5, 1, 5}, {"/Test/Count", rpc.OK, 1, 8, 3, 24}} {
		s := await(t, server)
		require.Equal(t, want, row{s.Method.String(), s.Code, s.MessagesReceived, s.BytesReceived, s.MessagesSent, s.BytesSent})
		require.Equal(t, "tcp", s.Peer.Transport)
		require.Less(t, s.Duration, waitLimit)
		s = await(t, client)
		require.Equal(t, want, row{s.Method.String(), s.Code, s.MessagesSent, s.BytesSent, s.MessagesReceived, s.BytesReceived})
		require.Less(t, s.Duration, waitLimit)
	}
	unknown := await(t, server)
	require.Equal(t, "/_bebop/unknown", unknown.Method.String())
	require.Equal(t, rpc.NotFound, unknown.Code)
	requireCode(t, rpc.NotFound, await(t, client).Err)
	require.Empty(t, server)
	require.Empty(t, client)
}

type logLines chan map[string]any

func (l logLines) Write(p []byte) (int, error) {
	var line map[string]any
	err := json.Unmarshal(p, &line)
	l <- line
	return len(p), err
}

func TestLogging(t *testing.T) {
	lines := make(logLines, 8)
	s := newServer(rpc.WithLogger(slog.New(slog.NewJSONHandler(lines, &slog.HandlerOptions{Level: slog.LevelDebug}))))
	unary.Register(s, func(context.Context, *raw) (*raw, error) { panic("boom") })
	c := connect(t, serve(t, s))
	requireEcho(t, c)
	require.Subset(t, await(t, lines), map[string]any{"level": "DEBUG", "method": "/Test/Echo", "code": "OK", "sent": 5.0})
	_, err := unary.Call(t.Context(), c, nil)
	require.Error(t, err)
	panicked := await(t, lines)
	require.Subset(t, panicked, map[string]any{"level": "ERROR", "panic": "boom"})
	require.Contains(t, panicked["stack"], "stats_test.go")
	require.Subset(t, await(t, lines), map[string]any{"level": "WARN", "code": "INTERNAL", "error": "the handler panicked"})
}
