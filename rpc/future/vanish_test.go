package future_test

import (
	"net"
	"testing"

	"github.com/stretchr/testify/require"

	it "github.com/tensorbop/tensorbop/internal/testing/innertest"
	"github.com/tensorbop/tensorbop/internal/testing/silence"
	"github.com/tensorbop/tensorbop/rpc/future"
)

func TestWaitReconnectsAfterTheServerVanishes(t *testing.T) {
	t.Parallel()
	silence.Shorten(t)
	s := start(t, future.NewMemoryStore())
	inner, err := net.Listen("tcp", "127.0.0.1:0")
	require.NoError(t, err)
	l := silence.Listen(inner)
	go s.Serve(l) //nolint:errcheck // it ends with the test
	client := it.Dial(t, "tcp://"+l.Addr().String())
	require.Equal(t, "first!", wait(t, dispatch(t, client, it.Bang, "first"))) // so that the connection is trusted
	f := dispatch(t, client, it.Bang, "second")
	require.Equal(t, 1, l.Vanish())
	require.Equal(t, "second!", wait(t, f))
}
