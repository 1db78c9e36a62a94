package tensorrpc_test

import (
	"context"
	"net"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/tensorbop/tensorbop/internal/testing/limittest"
	"github.com/tensorbop/tensorbop/internal/testing/silence"
	"github.com/tensorbop/tensorbop/rpc"
	"github.com/tensorbop/tensorbop/rpc/tensorrpc"
	"github.com/tensorbop/tensorbop/tensor"
)

func TestCallsLeaveAVanishedServer(t *testing.T) {
	t.Parallel()
	silence.Shorten(t)
	tensors := []tensor.Tensor{random("table", tensor.U8, 32, 1<<20)}
	path := write(t, "model.safetensors", tensors)
	type vanishing func(context.Context, *testing.T, *tensorrpc.Client, func())
	failsOnce := func(call func(context.Context, *tensorrpc.Client) error) vanishing {
		return func(ctx context.Context, t *testing.T, c *tensorrpc.Client, vanish func()) {
			vanish()
			err := call(ctx, c)
			require.Equal(t, rpc.Unavailable, rpc.CodeOf(err), "%v", err)
			require.NoError(t, call(ctx, c))
		}
	}
	var wg sync.WaitGroup
	for name, run := range map[string]vanishing{
		"List":    failsOnce(func(ctx context.Context, c *tensorrpc.Client) error { _, err := c.List(ctx); return err }),
		"Version": failsOnce(func(ctx context.Context, c *tensorrpc.Client) error { _, err := c.Version(ctx); return err }),
		"Gather": failsOnce(func(ctx context.Context, c *tensorrpc.Client) error {
			_, err := c.Gather(ctx, tensorrpc.Query{Tensor: "table", Rows: []int64{1}})
			return err
		}),
		"Push": failsOnce(func(ctx context.Context, c *tensorrpc.Client) error { _, err := c.Push(ctx, path, ""); return err }),
		"Pull, before its header": func(ctx context.Context, t *testing.T, c *tensorrpc.Client, vanish func()) {
			vanish()
			model, err := c.Pull(ctx)
			require.NoError(t, err)
			require.NoError(t, model.Close())
		},
		"Pull, under way": func(ctx context.Context, t *testing.T, c *tensorrpc.Client, vanish func()) {
			s, err := c.Stream(ctx)
			require.NoError(t, err)
			once := sync.OnceFunc(vanish)
			got, err := collect(s, func(tensorrpc.Shard) { once() })
			require.NoError(t, err)
			requireSame(t, tensors, got)
		},
	} {
		wg.Go(func() {
			t.Run(name, func(t *testing.T) {
				s := newSite(t, loopback, tensorrpc.WithPush(t.TempDir()))
				require.NoError(t, s.LoadTensors(tensors, nil))
				inner, err := net.Listen("tcp", "127.0.0.1:0")
				require.NoError(t, err)
				l := silence.Listen(inner)
				go s.server.Serve(l) //nolint:errcheck // it ends with the test
				c := dial(t, "tcp://"+l.Addr().String())
				for range 2 { // so that the connection is trusted without a ping
					_, err = c.List(t.Context())
					require.NoError(t, err)
				}
				ctx, cancel := context.WithTimeout(t.Context(), 20*time.Second) // less than a pull's own limit on silence
				defer cancel()
				run(ctx, t, c, func() { assert.Equal(t, 1, l.Vanish()) })
			})
		})
	}
	wg.Wait()
}

func TestASilentReplicaDoesNotUseUpTheDeadline(t *testing.T) {
	t.Parallel()
	c := dial(t, "tcp://"+silence.Address(t, "127.0.0.1:0").String(), serveTensors(t, sample()...).url)
	ctx, cancel := context.WithTimeout(t.Context(), 2*time.Second)
	defer cancel()
	var wg sync.WaitGroup
	for range 4 { // all but one wait for a shared connection
		wg.Go(func() {
			_, err := c.List(ctx)
			assert.NoError(t, err)
		})
	}
	wg.Wait()
}

func TestLimitOnConnectingToAReplica(t *testing.T) {
	t.Parallel()
	limittest.Run(t, 256<<20, func(t *testing.T) {
		c := dial(t, "tcp://"+silence.Address(t, "127.0.0.1:0").String(), serveTensors(t, sample()...).url)
		start := time.Now()
		for range 20 { // only the first waits
			_, err := c.List(t.Context())
			require.NoError(t, err)
		}
		require.GreaterOrEqual(t, time.Since(start), 2*time.Second)
		require.Less(t, time.Since(start), 20*time.Second)
	}, "Time that a replica may take to accept a connection, while another is left to try")
}
