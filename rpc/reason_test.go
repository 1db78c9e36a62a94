package rpc_test

import (
	"context"
	"errors"
	"fmt"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/tensorbop/tensorbop/rpc"
	"github.com/tensorbop/tensorbop/rpc/batch"
)

// serveOffered returns a client of a server with batches and the method offered.
func serveOffered(t *testing.T, handle func(context.Context, *rpc.Raw) (*rpc.Raw, error)) *rpc.Client {
	server := rpc.NewServer()
	t.Cleanup(func() { server.Close() })
	batch.Register(server)
	offered.Register(server, handle)
	l, err := rpc.Listen("tcp://127.0.0.1:0", nil)
	require.NoError(t, err)
	go server.Serve(l) //nolint:errcheck // it ends with the test
	client, err := rpc.Dial(l.URL())
	require.NoError(t, err)
	t.Cleanup(func() { client.Close() })
	return client
}

var (
	offered    = rpc.NewUnaryMethod[rpc.Raw, rpc.Raw]("Reasons", "Offered", 1000, "", "")
	notOffered = rpc.NewUnaryMethod[rpc.Raw, rpc.Raw]("Reasons", "NotOffered", 1001, "", "")
)

func TestAHandlerPassesOnReasonsButNotThoseOfOneHop(t *testing.T) {
	const banned rpc.Reason = "users.banned"
	back := serveOffered(t, func(context.Context, *rpc.Raw) (*rpc.Raw, error) { return nil, fmt.Errorf("ada: %w", banned) })
	_, err := notOffered.Call(t.Context(), back, nil)
	require.ErrorIs(t, err, rpc.ErrNoMethod)

	for _, method := range []*rpc.UnaryMethod[rpc.Raw, rpc.Raw]{offered, notOffered} {
		front := serveOffered(t, func(ctx context.Context, _ *rpc.Raw) (*rpc.Raw, error) { return method.Call(ctx, back, nil) })
		_, direct := offered.Call(t.Context(), front, nil)
		var calls batch.Batch
		result := batch.Call(&calls, offered, nil)
		require.NoError(t, calls.Run(t.Context(), front))
		_, batched := result.Get()
		for _, err := range []error{direct, batched} {
			require.Error(t, err)
			require.Equal(t, method == offered, errors.Is(err, banned))
			require.NotErrorIs(t, err, rpc.ErrNoMethod)
			require.NotContains(t, err.Error(), offered.String())
		}
	}
}
