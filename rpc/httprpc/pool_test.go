package httprpc_test

import (
	"context"
	"net"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/tensorbop/tensorbop/internal/testing/conformance"
	"github.com/tensorbop/tensorbop/rpc"
)

func TestClientClosesIdleConnections(t *testing.T) {
	for _, scheme := range []string{"http", "h2c"} {
		synctest.Test(t, func(t *testing.T) {
			pipes, dials := servePipes(t, conformance.Echo), 0
			client := newClient(t, scheme+"://127.0.0.1:1", rpc.WithDialer(func(context.Context, string, string) (net.Conn, error) {
				dials++
				return pipes.Connect(), nil
			}))
			for i, pause := range []time.Duration{0, 89 * time.Second, 89 * time.Second, 91 * time.Second} {
				time.Sleep(pause)
				_, err := conformance.Unary.Call(t.Context(), client, nil)
				require.NoError(t, err)
				require.Equal(t, 1+i/3, dials, scheme)
			}
		})
	}
}

func TestDialOutlivesACallWithAShortDeadline(t *testing.T) {
	for _, scheme := range []string{"http", "h2c"} {
		synctest.Test(t, func(t *testing.T) {
			pipes := servePipes(t, conformance.Echo)
			client := newClient(t, scheme+"://127.0.0.1:1", rpc.WithDialer(func(ctx context.Context, _, _ string) (net.Conn, error) {
				time.Sleep(1500 * time.Millisecond)
				if err := ctx.Err(); err != nil {
					return nil, err
				}
				return pipes.Connect(), nil
			}))
			for _, want := range []rpc.Code{rpc.DeadlineExceeded, rpc.OK} {
				ctx, cancel := context.WithTimeout(t.Context(), time.Second)
				_, err := conformance.Unary.Call(ctx, client, nil)
				cancel()
				require.Equal(t, want, rpc.CodeOf(err), "%s: %v", scheme, err)
				time.Sleep(time.Second)
			}
		})
	}
}
