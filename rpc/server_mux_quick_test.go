package rpc_test

import (
	"bytes"
	"context"
	"runtime"
	"testing"

	"github.com/stretchr/testify/require"
)

func runsInTheReader() bool {
	stack := make([]byte, 16<<10)
	return bytes.Contains(stack[:runtime.Stack(stack, false)], []byte("runQuick"))
}

// blockInTheReader calls a quick method until a call of it blocks in the connection's reader.
func blockInTheReader(t *testing.T, call func(string) error, blocked <-chan struct{}) <-chan error {
	t.Helper()
	for range 200 {
		for range 100 {
			require.NoError(t, call("quick"))
		}
		done := make(chan error, 1)
		go func() { done <- call("block") }()
		select {
		case <-blocked:
			return done
		case err := <-done:
			require.NoError(t, err)
		}
	}
	t.Fatal("the reader never ran a call")
	return nil
}

func TestAQuickMethodThatBlocksHoldsUpNothing(t *testing.T) {
	for _, ending := range []string{"release", "disconnect"} {
		t.Run(ending, func(t *testing.T) {
			s := newServer()
			c := connect(t, serve(t, s))
			multiplexed(t, s, c)
			blocked, release, returned := make(chan struct{}), make(chan struct{}), make(chan struct{})
			unary.Register(s, func(ctx context.Context, m *raw) (*raw, error) {
				if string(*m) == "block" && runsInTheReader() {
					defer close(returned)
					close(blocked)
					select {
					case <-release:
					case <-ctx.Done():
					}
				}
				return m, ctx.Err()
			})
			call := func(word string) error {
				_, err := unary.Call(t.Context(), c, text(word))
				return err
			}
			done := blockInTheReader(t, call, blocked)
			for range 100 {
				require.NoError(t, call("quick"))
			}
			if ending == "release" {
				close(release)
				require.NoError(t, await(t, done))
			} else {
				require.NoError(t, c.Close())
				require.Error(t, await(t, done))
			}
			await(t, returned)
		})
	}
}
