package redisstore_test

import (
	"testing"
	"time"

	"github.com/redis/go-redis/v9"
	"github.com/stretchr/testify/require"

	it "github.com/tensorbop/tensorbop/internal/testing/innertest"
	"github.com/tensorbop/tensorbop/internal/testing/testredis"
	"github.com/tensorbop/tensorbop/rpc/future"
	"github.com/tensorbop/tensorbop/wire"
)

func hear(t *testing.T, s future.Store) <-chan future.Completion {
	heard := make(chan future.Completion, 8)
	t.Cleanup(s.Subscribe("ada", func(c future.Completion) { heard <- c }))
	return heard
}

// Redis's channels are common to all of its databases.
func TestAnotherDatabaseHearsNothing(t *testing.T) {
	server := testredis.Start(t)
	one := redis.NewClient(&redis.Options{Network: "unix", Addr: server.Socket, DB: 1})
	t.Cleanup(func() { _ = one.Close() })
	heard := hear(t, open(t, one))
	require.NoError(t, open(t, connect(t, server)).Notify(t.Context(), future.Completion{Owner: "ada", Result: []byte("of 0")}))
	require.NoError(t, open(t, one).Notify(t.Context(), future.Completion{Owner: "ada", Result: []byte("of 1")}))
	require.Equal(t, "of 1", string(it.Await(t, heard).Result))
}

// Redis disconnects a subscriber for which it holds 32 MiB.
func TestALargeDiscardedResultCutsOffNoSubscriber(t *testing.T) {
	client := connect(t, testredis.Start(t))
	heard, sender := hear(t, open(t, client)), open(t, client)
	c := future.Completion{ID: wire.NewUUID(), Owner: "ada", Result: make([]byte, 32<<20), Discard: true}
	require.NoError(t, sender.Notify(t.Context(), c))
	c.Result = nil
	require.Equal(t, c, it.Await(t, heard))
}

// Over its maxmemory, Redis ends a script whose first write could take memory.
func TestAFullRedisTakesNothingNewButGoesOn(t *testing.T) {
	client, ctx := connect(t, testredis.Start(t)), t.Context()
	s := open(t, client)
	complete := func(id wire.UUID, size int, age time.Duration) error {
		_, err := s.Complete(ctx, future.Completion{ID: id, Owner: "ada", Result: make([]byte, size)}, future.Retention{Age: age})
		return err
	}
	living := create(t, s, future.Entry{Lease: time.Hour})
	require.NoError(t, client.ConfigSet(ctx, "maxmemory", "1").Err())
	_, err := s.Create(ctx, future.Entry{ID: wire.NewUUID(), Owner: "ada", Lease: time.Hour, Abandoned: []byte{1}})
	require.ErrorContains(t, err, "OOM")
	require.ErrorContains(t, complete(living, 1<<20, 0), "OOM")

	ended, err := s.Renew(ctx, []wire.UUID{living})
	require.NoError(t, err)
	require.Empty(t, ended)
	require.NoError(t, complete(living, 500, 0), "an error or a cancellation must still end a future")
	require.Equal(t, future.StateEnded, state(t, s, living))

	require.NoError(t, client.ConfigSet(ctx, "maxmemory", "0").Err())
	dead := wire.NewUUID()
	_, err = s.Create(ctx, future.Entry{ID: dead, Owner: "ada", Lease: 1, Abandoned: []byte{1}, AbandonedAge: 1})
	require.NoError(t, err)
	require.NoError(t, client.ConfigSet(ctx, "maxmemory", "1").Err())
	require.Eventually(t, func() bool {
		states, err := s.States(ctx, "ada", []wire.UUID{dead})
		return err == nil && states[0] == future.StateUnknown
	}, it.WaitLimit, time.Millisecond, "leases run out, and what has expired makes room")
}
