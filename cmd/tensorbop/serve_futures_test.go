package main

import (
	"context"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"
	"github.com/stretchr/testify/require"

	"github.com/tensorbop/tensorbop/internal/methodid"
	"github.com/tensorbop/tensorbop/internal/testing/testredis"
	"github.com/tensorbop/tensorbop/rpc"
	"github.com/tensorbop/tensorbop/rpc/batch"
	"github.com/tensorbop/tensorbop/rpc/future"
	"github.com/tensorbop/tensorbop/tensor/store"
	"github.com/tensorbop/tensorbop/wire"
)

var (
	listMethod   = rpc.NewUnaryMethod[rpc.Raw, rpc.Raw]("TensorStore", "List", methodid.Of("/TensorStore/List"), "", "")
	emptyMessage = &rpc.Raw{1, 0, 0, 0, 0}
)

func dial(t *testing.T, url string, opts ...rpc.ClientOption) *rpc.Client {
	t.Helper()
	client, err := rpc.Dial(url, opts...)
	require.NoError(t, err)
	t.Cleanup(func() { _ = client.Close() })
	return client
}

// listLater dispatches a List on one server, and waits for it on another.
func listLater(t *testing.T, on, from *rpc.Client) error {
	f, err := future.Dispatch(t.Context(), on, listMethod, emptyMessage)
	if err != nil {
		return err
	}
	listing, err := future.Resume(from, listMethod, f.ID()).Wait(t.Context())
	if err == nil {
		require.Contains(t, string(*listing), "embed")
	}
	return err
}

// requireRefusal checks a status, and the flag that the command would name for it.
func requireRefusal(t *testing.T, err error, code rpc.Code, flag string) {
	t.Helper()
	require.Equal(t, code, rpc.CodeOf(err), "%v", err)
	require.Contains(t, flagNames.Replace(err.Error()), flag)
}

func TestBatchFlags(t *testing.T) {
	model := smallModel(t)
	lists := func(n int, flags ...string) (err error) {
		var b batch.Batch
		results := make([]*batch.Result[rpc.Raw], n)
		for i := range results {
			results[i] = batch.Call(&b, listMethod, emptyMessage)
		}
		err = b.Run(t.Context(), dial(t, servingTCP(t, append(flags, model)...)))
		for i := 0; i < n && err == nil; i++ {
			_, err = results[i].Get()
		}
		return err
	}
	require.NoError(t, lists(2, "--max-batch-calls", "2"))
	requireRefusal(t, lists(3, "--max-batch-calls", "2"), rpc.ResourceExhausted, "--max-batch-calls")
	requireRefusal(t, lists(1025), rpc.ResourceExhausted, "--max-batch-calls")
	require.NoError(t, lists(1025, "--max-batch-calls", "0", "--max-message-size", "0"))
	requireRefusal(t, lists(20, "--max-message-size", "1000"), rpc.ResourceExhausted, "750 bytes (raise it with --max-message-size)")
}

func TestRetainedSizeFlag(t *testing.T) {
	// The limit has no room for the listing, but enough to keep the error that says so.
	model := filepath.Join(t.TempDir(), "model.tbop")
	require.NoError(t, store.Write(model, nil, store.WithMetadata(map[string]string{"long": strings.Repeat("x", 1000)})))
	client := dial(t, servingTCP(t, model, "--max-retained-size", "4000"))
	requireRefusal(t, listLater(t, client, client), rpc.ResourceExhausted, "limit of 1000 (raise it with --max-retained-size)")
}

func TestAddressOwnersFlag(t *testing.T) {
	model, listen := smallModel(t), []string{"http://127.0.0.1:0"}
	strict, lax := dial(t, serving(t, listen, model)[0]), dial(t, serving(t, listen, model, "--address-owners")[0])
	requireRefusal(t, listLater(t, strict, strict), rpc.Unauthenticated, "--address-owners")
	require.NoError(t, listLater(t, lax, lax))
}

func TestTheHolderOfATokenOwnsItsFutures(t *testing.T) {
	url := servingTCP(t, smallModel(t), "--token-file", textFile(t, "tokens", "old trainer\nnew trainer\nother\n"))
	as := func(token string) *rpc.Client { return dial(t, url, rpc.WithToken(token)) }
	require.NoError(t, listLater(t, as("old"), as("new")))
	require.Equal(t, rpc.PermissionDenied, rpc.CodeOf(listLater(t, as("old"), as("other"))))
}

func TestRedisFlags(t *testing.T) {
	model, url := smallModel(t), "unix://"+testredis.Start(t).Socket
	first := dial(t, servingTCP(t, model, "--redis", url))
	t.Setenv(redisVariable, url)
	require.NoError(t, listLater(t, first, dial(t, servingTCP(t, model))))
	require.Equal(t, rpc.NotFound, rpc.CodeOf(listLater(t, first, dial(t, servingTCP(t, model, "--redis-prefix", "apart")))))
}

// No method of serve waits, so these flags go to a server with one that does.
func TestPendingFuturesAndTheirLease(t *testing.T) {
	socket := testredis.Start(t).Socket
	parsed, err := newParser().Parse([]string{"serve", "--max-futures", "7", "--future-lease", "2h", "--redis", "unix://" + socket})
	require.NoError(t, err)
	server := rpc.NewServer()
	closeStore, err := parsed.Selected().Target.Addr().Interface().(*serveCommand).registerFutures(t.Context(), server)
	require.NoError(t, err)
	defer closeStore()
	defer server.Close()
	listMethod.Register(server, func(ctx context.Context, _ *rpc.Raw) (*rpc.Raw, error) {
		<-ctx.Done()
		return nil, ctx.Err()
	})
	listener, err := rpc.Listen("tcp://127.0.0.1:0", nil)
	require.NoError(t, err)
	go func() { _ = server.Serve(listener) }()

	client, id := dial(t, listener.URL()), wire.UUID{}
	for range 2 {
		f, err := future.Dispatch(t.Context(), client, listMethod, nil)
		require.NoError(t, err)
		id = f.ID()
	}
	requireRefusal(t, listLater(t, client, client), rpc.ResourceExhausted, "2 futures for one caller (raise it with --max-futures)")

	db := redis.NewClient(&redis.Options{Network: "unix", Addr: socket})
	defer db.Close()
	halfway := time.UnixMicro(int64(db.ZScore(t.Context(), "{bebop-futures}:leases", id.String()).Val()))
	require.WithinDuration(t, time.Now().Add(time.Hour), halfway, 10*time.Minute)
}

func TestWrongFutureFlags(t *testing.T) {
	model := smallModel(t)
	serve := func(code int, flags ...string) string {
		return fail(t, code, append([]string{"serve", model, "--listen", "tcp://127.0.0.1:0"}, flags...)...)
	}
	require.Contains(t, serve(exitUsage, "--future-lease", "0s"), "--future-lease")
	require.Contains(t, serve(exitUsage, "--max-futures=-1"), "--max-futures must not be negative")
	require.Contains(t, serve(exitUsage, "--grace=-1s"), "--grace must not be negative")
	require.Contains(t, serve(exitUsage, "--redis-prefix", "mine"), "without --redis")
	require.Contains(t, serve(exitUsage, "--redis", "http://127.0.0.1:0"), "--redis")
	require.NotContains(t, serve(exitUsage, "--redis", "redis://:secret%zz@127.0.0.1:0"), "secret")
	require.Contains(t, serve(exitFailure, "--redis", socketURL(t)+"?max_retries=-1"), "--redis: ")
}
