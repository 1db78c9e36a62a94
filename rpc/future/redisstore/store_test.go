package redisstore_test

import (
	"os"
	"path/filepath"
	"slices"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"
	"github.com/stretchr/testify/require"
	"go.uber.org/goleak"

	it "github.com/tensorbop/tensorbop/internal/testing/innertest"
	"github.com/tensorbop/tensorbop/internal/testing/testredis"
	"github.com/tensorbop/tensorbop/rpc/future"
	"github.com/tensorbop/tensorbop/rpc/future/redisstore"
	"github.com/tensorbop/tensorbop/wire"
)

// What both stores must do is tested in package future.

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

func connect(t *testing.T, server *testredis.Server) *redis.Client {
	client := redis.NewClient(&redis.Options{Network: "unix", Addr: server.Socket})
	t.Cleanup(func() { _ = client.Close() })
	return client
}

func open(t *testing.T, client *redis.Client, opts ...redisstore.Option) *redisstore.Store {
	s, err := redisstore.Open(t.Context(), client, opts...)
	require.NoError(t, err)
	t.Cleanup(func() { require.NoError(t, s.Close()) })
	return s
}

func create(t *testing.T, s future.Store, e future.Entry) wire.UUID {
	t.Helper()
	e.ID, e.Owner, e.Abandoned = wire.NewUUID(), "ada", []byte("abandoned")
	for range 2 { // as when the client repeats a command
		id, err := s.Create(t.Context(), e)
		require.NoError(t, err)
		require.Equal(t, e.ID, id)
	}
	return e.ID
}

func state(t *testing.T, s future.Store, id wire.UUID) future.State {
	states, err := s.States(t.Context(), "ada", []wire.UUID{id})
	require.NoError(t, err)
	return states[0]
}

func TestFormatVersion(t *testing.T) {
	client, ctx := connect(t, testredis.Start(t)), t.Context()
	s := open(t, client)
	create(t, s, future.Entry{Lease: time.Hour})
	require.Equal(t, "1", client.Get(ctx, "{bebop-futures}:format").Val())

	require.NoError(t, client.Set(ctx, "{bebop-futures}:format", "2", 0).Err())
	_, err := s.List(ctx, "ada")
	require.ErrorContains(t, err, "format version 2, and this program knows version 1")
	_, err = redisstore.Open(ctx, client)
	require.ErrorContains(t, err, "format version 2")
}

func TestPrefixes(t *testing.T) {
	client := connect(t, testredis.Start(t))
	id := create(t, open(t, client, redisstore.WithPrefix("a")), future.Entry{Lease: time.Hour})
	require.Equal(t, future.StatePending, state(t, open(t, client, redisstore.WithPrefix("a")), id))
	require.Equal(t, future.StateUnknown, state(t, open(t, client, redisstore.WithPrefix("b")), id))
	for _, prefix := range []string{"", "a}"} {
		_, err := redisstore.Open(t.Context(), client, redisstore.WithPrefix(prefix))
		require.ErrorContains(t, err, "prefix")
	}
}

func TestNothingIsLeftBehind(t *testing.T) {
	client, ctx := connect(t, testredis.Start(t)), t.Context()
	s := open(t, client)
	for i := range 8 {
		id := create(t, s, future.Entry{Lease: time.Hour, Key: wire.Opt[wire.UUID]{Value: wire.NewUUID(), Set: i&1 != 0}})
		c := future.Completion{ID: id, Owner: "ada", Result: []byte("x"), Discard: i&2 != 0, ReleaseKey: i&4 != 0}
		_, err := s.Complete(ctx, c, future.Retention{Age: time.Millisecond, OwnerCount: 2})
		require.NoError(t, err)
	}
	create(t, s, future.Entry{Lease: time.Millisecond, AbandonedAge: time.Nanosecond, Key: wire.Some(wire.NewUUID())})
	require.Eventually(t, func() bool {
		_, err := s.List(ctx, "bob") // any read sweeps
		return err == nil && slices.Equal(client.Keys(ctx, "*").Val(), []string{"{bebop-futures}:format"})
	}, it.WaitLimit, 5*time.Millisecond)
}

func TestAnOutageLongerThanTheLease(t *testing.T) {
	const lease = 400 * time.Millisecond
	server := testredis.Start(t)
	s := open(t, connect(t, server))
	id := create(t, s, future.Entry{Lease: lease})
	_, err := s.Renew(t.Context(), []wire.UUID{id})
	require.NoError(t, err)
	server.Kill()
	time.Sleep(lease)
	server.Restart()
	require.Equal(t, future.StatePending, state(t, s, id), "its replica gets time to come back")
	ended, err := s.Renew(t.Context(), []wire.UUID{id})
	require.NoError(t, err)
	require.Empty(t, ended)

	require.Eventually(t, func() bool { return state(t, s, id) == future.StateEnded }, it.WaitLimit, 10*time.Millisecond)
	result, err := s.Result(t.Context(), "ada", id)
	require.NoError(t, err)
	require.Equal(t, "abandoned", string(result))
}

func TestNotificationBytes(t *testing.T) {
	server, ctx := testredis.Start(t), t.Context()
	client := connect(t, server)
	heard := make(chan future.Completion, 1024)
	defer open(t, client).Subscribe("abc", func(c future.Completion) { heard <- c })()
	id, owner := wire.NewUUID(), "ba7816bf8f01cfea414140de5dae2223b00361a396177a9cb410ff61f20015ad"
	message := func(version byte, result string) []byte {
		return slices.Concat([]byte{version, 1}, make([]byte, 16), id[:], []byte(owner+result))
	}
	server.Restart() // the store subscribes again by itself
	require.Eventually(t, func() bool {
		return client.PubSubNumSub(ctx, "{bebop-futures}:ended@0").Val()["{bebop-futures}:ended@0"] == 1
	}, it.WaitLimit, 5*time.Millisecond)
	for _, m := range [][]byte{nil, message(1, "")[:97], message(2, "newer"), message(1, "result")} {
		require.NoError(t, client.Publish(ctx, "{bebop-futures}:ended@0", m).Err())
	}
	require.Equal(t, future.Completion{ID: id, Owner: "abc", Result: []byte("result"), Discard: true}, it.Await(t, heard))
}

// The example needs a server, so it cannot have its output checked in the usual way.
func TestTheExample(t *testing.T) {
	t.Setenv("REDIS_URL", "unix://"+testredis.Start(t).Socket)
	printed, err := os.Create(filepath.Join(t.TempDir(), "stdout"))
	require.NoError(t, err)
	defer printed.Close()
	stdout := os.Stdout
	os.Stdout = printed
	Example()
	os.Stdout = stdout
	output, err := os.ReadFile(printed.Name())
	require.NoError(t, err)
	require.Equal(t, "[13 2]\n", string(output))
}
