package future_test

import (
	"context"
	"os"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"
	"github.com/stretchr/testify/require"

	it "github.com/tensorbop/tensorbop/internal/testing/innertest"
	"github.com/tensorbop/tensorbop/internal/testing/testredis"
	"github.com/tensorbop/tensorbop/rpc"
	"github.com/tensorbop/tensorbop/rpc/future"
	"github.com/tensorbop/tensorbop/wire"
)

// go-redis tries a command four times, so one lost reply is repeated and four are an error.
func TestADiscardedResultOutlastsLostReplies(t *testing.T) {
	t.Parallel()
	for _, lost := range []int{1, 4} {
		server := testredis.Start(t)
		link := server.Link()
		a, b := start(t, openStore(t, link.Client)), start(t, openRedis(t, server))
		f := dispatch(t, a.ada, it.Block, "once", future.WithDiscard())
		results := follow(t, b.ada, f)
		link.DropReplies("complete", lost)
		a.Release <- struct{}{}
		results.requireNext(t, f, "once")
		require.Equal(t, lost, link.Dropped())
	}
}

func TestAFailedDispatchFreesItsKey(t *testing.T) {
	t.Parallel()
	link, key := testredis.Start(t).Link(), future.WithKey(wire.NewUUID())
	s := start(t, openStore(t, link.Client))
	link.DropReplies("create", 4)
	once := it.Dial(t, s.url, rpc.WithToken("ada"), rpc.WithBackoff(rpc.Backoff{Attempts: 1}))
	it.RequireStatus(t, refusal(t, once, it.Bang, "a", key), rpc.Unavailable, "the store of futures failed")
	require.Equal(t, "a!", wait(t, dispatch(t, s.ada, it.Bang, "a", key)))
	require.EqualValues(t, 1, s.Bangs.Load())
}

// deadlines reports whether each read of the store has a deadline.
type deadlines struct {
	future.Store
	has chan bool
}

func (s deadlines) States(ctx context.Context, owner string, ids []wire.UUID) ([]future.State, error) {
	_, ok := ctx.Deadline()
	s.has <- ok
	return s.Store.States(ctx, owner, ids)
}

func TestAStreamWithoutADeadlineReadsTheStoreWithOne(t *testing.T) {
	store := deadlines{future.NewMemoryStore(), make(chan bool, 1)}
	_, err := future.Resume(start(t, store).ada, it.Bang, wire.NewUUID()).Wait(t.Context())
	require.Equal(t, rpc.NotFound, rpc.CodeOf(err))
	require.True(t, <-store.has)
}

func TestFailover(t *testing.T) {
	if testing.Short() {
		t.Skip("waits for Redis to elect a master")
	}
	t.Parallel()
	// A client sits out a silent master for this long. The default of 5 s would only slow the test.
	const timeout = time.Second
	for name, signal := range masterFailures {
		t.Run("cluster/"+name, func(t *testing.T) {
			t.Parallel()
			set := testredis.StartCluster(t, "{bebop-futures}")
			testFailover(t, set, signal, func() redis.UniversalClient {
				return redis.NewClusterClient(&redis.ClusterOptions{Addrs: set.Addrs, ReadTimeout: timeout})
			})
		})
		t.Run("sentinel/"+name, func(t *testing.T) {
			t.Parallel()
			set := testredis.StartSentinels(t)
			testFailover(t, set, signal, func() redis.UniversalClient {
				return redis.NewFailoverClient(&redis.FailoverOptions{MasterName: testredis.MasterName, SentinelAddrs: set.Addrs, ReadTimeout: timeout})
			})
		})
	}
}

// masterFailures are the ways in which a master stops, by name.
var masterFailures = map[string]os.Signal{"crash": os.Kill}

func testFailover(t *testing.T, set *testredis.Set, signal os.Signal, connect func() redis.UniversalClient) {
	// Replica a polls, to store its result after the failover. Replica b relies on notifications alone.
	a, b := start(t, longLeases{openStore(t, connect())}, future.WithLease(2*time.Second)), start(t, openStore(t, connect()))
	key := future.WithKey(wire.NewUUID())
	ended := dispatch(t, a.ada, it.Bang, "before", key)
	require.Equal(t, "before!", wait(t, via(b.ada, ended)))
	running := dispatch(t, a.ada, it.Block, "through")

	set.FailOver(signal)
	a.Release <- struct{}{}
	for _, r := range []*replica{a, b} {
		require.Eventually(t, func() bool {
			f, err := future.Dispatch(t.Context(), r.ada, it.Bang, it.Text("before"), key)
			return err == nil && f.ID() == ended.ID()
		}, 40*time.Second, 50*time.Millisecond)
	}
	require.Equal(t, "through", wait(t, running))
	require.Equal(t, "through", wait(t, via(b.ada, running)))
	require.Equal(t, "before!", wait(t, via(b.ada, ended)))
	require.EqualValues(t, 1, a.Bangs.Load()+b.Bangs.Load())

	all := follow(t, b.ada)
	require.Eventually(t, func() bool {
		_, err := future.Dispatch(t.Context(), a.ada, it.Tag, it.Text("notified"), future.WithDiscard())
		return err == nil && len(all.results) > 2
	}, it.WaitLimit, 100*time.Millisecond, "a discarded result travels only as a notification")
}
