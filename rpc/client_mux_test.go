package rpc_test

import (
	"context"
	"testing"

	"github.com/stretchr/testify/require"
)

func TestASlowCallKeepsItsPlaceWhileStreamIDsPassIt(t *testing.T) {
	s := newServer()
	c := connect(t, serve(t, s))
	multiplexed(t, s, c)
	entered, release, done := make(chan struct{}), make(chan struct{}), make(chan result)
	unary.Register(s, func(_ context.Context, m *raw) (*raw, error) {
		close(entered)
		<-release
		return m, nil
	})
	go func() {
		response, err := unary.Call(t.Context(), c, text("slow"))
		done <- result{response, err}
	}()
	await(t, entered)
	for n := range uint64(1500) { // several times round the client's table
		got, err := echo.Call(t.Context(), c, number(n))
		require.NoError(t, err)
		require.Equal(t, n, numberOf(got))
	}
	close(release)
	requireResponse(t, "slow", done)
}
