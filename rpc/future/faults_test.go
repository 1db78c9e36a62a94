package future_test

import (
	"context"
	"errors"
	"net"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"
	"github.com/stretchr/testify/require"

	it "github.com/tensorbop/tensorbop/internal/testing/innertest"
	"github.com/tensorbop/tensorbop/internal/testing/limittest"
	"github.com/tensorbop/tensorbop/internal/testing/testredis"
	"github.com/tensorbop/tensorbop/rpc"
	"github.com/tensorbop/tensorbop/rpc/future"
	"github.com/tensorbop/tensorbop/wire"
)

var errFault = errors.New("a fault on purpose")

// mute loses every notification.
type mute struct{ future.Store }

func (mute) Notify(context.Context, future.Completion) error { return errFault }

func TestLostNotifications(t *testing.T) {
	eachStore(t, func(t *testing.T, open func() future.Store) {
		a, b := start(t, mute{longLeases{open()}}, fastPolls), start(t, mute{longLeases{open()}}, fastPolls)
		all, f := follow(t, b.ada), dispatch(t, a.ada, it.Block, "kept")
		named := follow(t, b.ada, f)
		a.Release <- struct{}{}
		named.requireNext(t, f, "kept")
		all.requireNext(t, f, "kept")

		discarded := dispatch(t, a.ada, it.Block, "gone", future.WithDiscard())
		named = follow(t, b.ada, discarded)
		a.Release <- struct{}{}
		it.RequireStatus(t, it.Await(t, named.results).Err, rpc.NotFound, "no longer kept")

		doomed := dispatch(t, a.ada, it.Block, "doomed")
		require.NoError(t, via(b.ada, doomed).Cancel(it.Context(t)))
		require.Equal(t, "doomed", it.Await(t, a.Interrupted))
	})
}

func TestADiscardedResultTooLargeForOtherReplicas(t *testing.T) {
	limittest.Run(t, 256<<20, func(t *testing.T) {
		server := testredis.Start(t)
		a, b := start(t, openRedis(t, server)), start(t, openRedis(t, server))
		for size, want := range map[int]rpc.Code{8 << 20: rpc.OK, 8<<20 + 1: rpc.ResourceExhausted} {
			f := dispatch(t, a.ada, it.Block, strings.Repeat("x", size-overhead), future.WithDiscard())
			here, there := follow(t, a.ada, f), follow(t, b.ada, f)
			a.Release <- struct{}{}
			require.NoError(t, it.Await(t, here.results).Err)
			require.Equal(t, want, rpc.CodeOf(it.Await(t, there.results).Err))
		}
	}, "A discarded result that Redis passes to another replica")
}

// picky refuses large results.
type picky struct{ future.Store }

func (s picky) Complete(ctx context.Context, c future.Completion, keep future.Retention) (bool, error) {
	if len(c.Result) > 500 {
		return false, errFault
	}
	return s.Store.Complete(ctx, c, keep)
}

func TestAResultThatTheStoreRefuses(t *testing.T) {
	s := start(t, picky{future.NewMemoryStore()}, fastPolls)
	it.RequireStatus(t, failure(t, dispatch(t, s.ada, it.Bang, string(make([]byte, 500)))), rpc.Unavailable, errFault.Error())
}

// frozen never renews, like a replica that has died or hangs.
type frozen struct{ future.Store }

func (frozen) Renew(context.Context, []wire.UUID) ([]wire.UUID, error) { return nil, errFault }

func TestASilentReplica(t *testing.T) {
	t.Parallel()
	server, key := testredis.Start(t), future.WithKey(wire.NewUUID())
	a, b := start(t, frozen{openRedis(t, server)}, fastPolls), start(t, longLeases{openRedis(t, server)}, fastPolls)
	all, f := follow(t, b.ada), dispatch(t, a.ada, it.Block, "late", key)
	it.RequireStatus(t, it.Await(t, all.results).Err, rpc.Unavailable, "is gone")

	a.Release <- struct{}{}
	require.NoError(t, a.Shutdown(it.Context(t)))
	it.RequireStatus(t, failure(t, via(b.ada, f)), rpc.Unavailable, "is gone") // the late result changes nothing
	require.Equal(t, f.ID(), dispatch(t, b.ada, it.Bang, "", key).ID(), "the work may have been done")
}

func TestALivingReplicaKeepsItsLease(t *testing.T) {
	t.Parallel()
	const lease = 2 * time.Second
	server := testredis.Start(t)
	a, b := start(t, openRedis(t, server), future.WithLease(lease)), start(t, openRedis(t, server), fastPolls)
	f := dispatch(t, a.ada, it.Block, "slow")
	results := follow(t, b.ada, f)
	time.Sleep(lease + lease/8)
	require.Empty(t, results.results)
	a.Release <- struct{}{}
	results.requireNext(t, f, "slow")
}

// watched tells when a result could not be stored.
type watched struct {
	future.Store
	failed chan error
}

func (s watched) Complete(ctx context.Context, c future.Completion, keep future.Retention) (bool, error) {
	first, err := s.Store.Complete(ctx, c, keep)
	if err != nil && len(s.failed) == 0 {
		s.failed <- err
	}
	return first, err
}

func TestRedisRestart(t *testing.T) {
	t.Parallel()
	server, key := testredis.Start(t), future.WithKey(wire.NewUUID())
	store := watched{longLeases{openRedis(t, server)}, make(chan error, 8)}
	a, b := start(t, store, fastPolls), start(t, openRedis(t, server), future.WithLease(10*time.Second))
	before := dispatch(t, a.ada, it.Bang, "before", key)
	wait(t, before)
	during := dispatch(t, a.ada, it.Block, "during")
	results := follow(t, b.ada, during)

	server.Kill()
	a.Release <- struct{}{}
	it.RequireStatus(t, refusal(t, a.ada, it.Bang, "refused"), rpc.Unavailable, "redisstore")
	require.ErrorContains(t, it.Await(t, store.failed), "redisstore: complete")
	server.Restart()

	results.requireNext(t, during, "during")
	require.Equal(t, "before!", wait(t, via(b.ada, before)))
	require.Equal(t, before.ID(), dispatch(t, b.ada, it.Bang, "", key).ID())
	require.EqualValues(t, 1, a.Bangs.Load()+b.Bangs.Load())
}

// blind fails its reads on demand.
type blind struct {
	future.Store
	failing *atomic.Bool
}

func (s blind) States(ctx context.Context, owner string, ids []wire.UUID) ([]future.State, error) {
	if s.failing.Load() {
		return nil, errFault
	}
	return s.Store.States(ctx, owner, ids)
}

func TestAStreamDoesNotHangOnADeadStore(t *testing.T) {
	t.Parallel()
	store := blind{future.NewMemoryStore(), new(atomic.Bool)}
	s := start(t, store, fastPolls)
	f := dispatch(t, s.ada, it.Block, "")
	results := follow(t, s.ada, f)
	store.failing.Store(true)
	it.RequireStatus(t, it.Await(t, results.end), rpc.Unavailable, errFault.Error())
	it.RequireStatus(t, f.Cancel(it.Context(t)), rpc.Unavailable, errFault.Error())
}

func TestResolveReconnects(t *testing.T) {
	s, conns := start(t, future.NewMemoryStore()), make(chan net.Conn, 16)
	client := it.Dial(t, s.url, rpc.WithToken("ada"), rpc.WithDialer(func(ctx context.Context, network, address string) (net.Conn, error) {
		conn, err := new(net.Dialer).DialContext(ctx, network, address)
		conns <- conn
		return conn, err
	}))
	done, f := dispatch(t, s.ada, it.Bang, "done"), dispatch(t, s.ada, it.Block, "later")
	results := follow(t, client, done, f)
	results.requireNext(t, done, "done!")
	for range 2 { // after a result, and again before the next
		require.NoError(t, it.Await(t, conns).Close())
	}
	s.Release <- struct{}{}
	results.requireNext(t, f, "later")
	require.NoError(t, it.Await(t, results.end))
}

func TestRedisLosesItsData(t *testing.T) {
	t.Parallel()
	server := testredis.Start(t)
	s := start(t, longLeases{openRedis(t, server)}, fastPolls)
	f := dispatch(t, s.ada, it.Block, "lost")
	results := follow(t, s.ada, f)
	it.Await(t, s.Started)
	admin := redis.NewClient(&redis.Options{Network: "unix", Addr: server.Socket})
	defer admin.Close()
	require.NoError(t, admin.FlushAll(t.Context()).Err())
	it.RequireStatus(t, it.Await(t, results.results).Err, rpc.NotFound, "unknown")
	require.Equal(t, "lost", it.Await(t, s.Interrupted))
}
