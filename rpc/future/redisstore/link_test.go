package redisstore_test

import (
	"context"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/tensorbop/tensorbop/internal/testing/testredis"
	"github.com/tensorbop/tensorbop/rpc/future"
	"github.com/tensorbop/tensorbop/rpc/future/redisstore"
	"github.com/tensorbop/tensorbop/wire"
)

// go-redis sends a command again when its reply is lost.
func TestEveryOperationSurvivesALostReply(t *testing.T) {
	for name, c := range map[string]struct {
		future.Completion
		key  bool
		keep future.Retention
		kept bool
	}{
		"kept":                 {key: true, kept: true},
		"cancelled":            {Completion: future.Completion{ReleaseKey: true}, key: true, kept: true},
		"discarded":            {Completion: future.Completion{Discard: true}},
		"discarded with a key": {Completion: future.Completion{Discard: true}, key: true},
		"evicted at once":      {keep: future.Retention{Bytes: 1}},
	} {
		t.Run(name, func(t *testing.T) {
			link, ctx := testredis.Start(t).Link(), t.Context()
			s, key := open(t, link.Client), wire.Opt[wire.UUID]{Value: wire.NewUUID(), Set: c.key}
			c.ID, c.Owner, c.Result = wire.NewUUID(), "ada", []byte("result")
			ids := []wire.UUID{c.ID}

			link.DropReplies("create", 2)
			require.Equal(t, c.ID, must(s.Create(ctx, future.Entry{ID: c.ID, Owner: "ada", Key: key, Lease: time.Hour, Abandoned: []byte{1}})))
			link.DropReplies("find", 2)
			_, found, err := s.Find(ctx, "ada", key.Value)
			require.Equal(t, []any{c.key, nil}, []any{found, err})
			link.DropReplies("renew", 2)
			require.Empty(t, must(s.Renew(ctx, ids)))
			link.DropReplies("complete", 2)
			require.True(t, must(s.Complete(ctx, c.Completion, c.keep)), "this call ended the future")
			link.DropReplies("complete", 2)
			require.False(t, must(s.Complete(ctx, c.Completion, c.keep)), "an earlier call ended the future")
			link.DropReplies("states", 2)
			require.Equal(t, c.kept, must(s.States(ctx, "ada", ids))[0] == future.StateEnded)
			link.DropReplies("list", 2)
			require.Equal(t, c.kept, len(must(s.List(ctx, "ada"))) == 1)
			link.DropReplies("result", 2)
			require.Equal(t, c.kept, string(must(s.Result(ctx, "ada", c.ID))) == "result")
			require.Equal(t, 16, link.Dropped())
			require.Equal(t, c.kept, link.HGet(ctx, prefix+"usage", "all").Val() == "6", "the result counts once")
		})
	}
}

// By default go-redis ignores a context once it has a connection, and waits 5 s for a reply.
func TestCallsEndWithTheirContext(t *testing.T) {
	server := testredis.Start(t)
	for name, call := range map[string]func(context.Context, *testredis.Link, future.Store) error{
		"open": func(ctx context.Context, link *testredis.Link, _ future.Store) error {
			_, err := redisstore.Open(ctx, link.Client)
			return err
		},
		"list": func(ctx context.Context, _ *testredis.Link, s future.Store) error {
			_, err := s.List(ctx, "ada")
			return err
		},
		"complete": func(ctx context.Context, _ *testredis.Link, s future.Store) error {
			_, err := s.Complete(ctx, future.Completion{}, future.Retention{})
			return err
		},
		"notify": func(ctx context.Context, _ *testredis.Link, s future.Store) error {
			return s.Notify(ctx, future.Completion{})
		},
	} {
		t.Run(name, func(t *testing.T) {
			link := server.Link()
			s := open(t, link.Client)
			link.Silence()
			ctx, stop := context.WithTimeout(t.Context(), 50*time.Millisecond)
			defer stop()
			start := time.Now()
			require.ErrorIs(t, call(ctx, link, s), context.DeadlineExceeded)
			require.Less(t, time.Since(start), 4*time.Second)
		})
	}
}

// The health check of go-redis sends a ping, but does not wait for the answer.
func TestASilentSubscriptionIsReplaced(t *testing.T) {
	if testing.Short() {
		t.Skip("waits out the subscription's timeout")
	}
	t.Parallel()
	server := testredis.Start(t)
	link, sender := server.Link(), open(t, connect(t, server))
	heard := hear(t, open(t, link.Client))
	link.Silence()
	require.Eventually(t, func() bool {
		return sender.Notify(t.Context(), future.Completion{Owner: "ada"}) == nil && len(heard) > 0
	}, 15*time.Second, 250*time.Millisecond)
}
