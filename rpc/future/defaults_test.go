package future_test

import (
	"context"
	"slices"
	"strconv"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/require"

	it "github.com/tensorbop/tensorbop/internal/testing/innertest"
	"github.com/tensorbop/tensorbop/internal/testing/limittest"
	"github.com/tensorbop/tensorbop/rpc"
	"github.com/tensorbop/tensorbop/rpc/future"
	"github.com/tensorbop/tensorbop/wire"
	"github.com/tensorbop/tensorbop/wire/rpcmsg"
)

// Each limit at its default.

// fillPending has four callers dispatch all that they may, which is all that the server takes.
func fillPending(t *testing.T, each int, request *rpc.Raw, option string) {
	s := start(t, future.NewMemoryStore())
	for caller := range 4 {
		client := s.as(t, strconv.Itoa(caller))
		for range each {
			_, err := future.Dispatch(t.Context(), client, it.Hold, request)
			require.NoError(t, err)
		}
		it.RequireStatus(t, refusal(t, client, it.Hold, "1"), rpc.ResourceExhausted, "one caller (raise it with "+option+")")
	}
	it.RequireStatus(t, refusal(t, s.ada, it.Hold, "1"), rpc.ResourceExhausted, "all callers (raise it with "+option+")")
}

func TestDefaultPending(t *testing.T) {
	limittest.Run(t, 256<<20, func(t *testing.T) {
		fillPending(t, 1024, nil, "future.WithMaxPending")
	}, "Pending futures on a server, in all and per owner")
}

func TestDefaultPendingSize(t *testing.T) {
	limittest.Run(t, 1280<<20, func(t *testing.T) {
		fillPending(t, 32, new(make(rpc.Raw, 4<<20)), "future.WithMaxPendingSize")
	}, "Bytes of the requests of pending futures, in all and per owner")
}

// requireEviction puts these results of an owner in a store. The server's limit
// must have room for one of the smallest more, and evict the oldest for a second.
func requireEviction(t *testing.T, owner string, results ...[]byte) {
	store := future.NewMemoryStore()
	for _, result := range results {
		end(t, store, future.Completion{ID: create(t, store, owner), Owner: owner, Result: result}, future.Retention{})
	}
	s, oldest := start(t, store), must(store.List(t.Context(), owner))[:2]
	for _, want := range []future.State{future.StateEnded, future.StateUnknown} {
		wait(t, dispatch(t, s.ada, it.Zeros, "0"))
		require.Equal(t, []future.State{want, future.StateEnded}, must(store.States(t.Context(), owner, oldest)))
	}
}

func TestDefaultRetained(t *testing.T) {
	limittest.Run(t, 128<<20, func(t *testing.T) {
		requireEviction(t, "identity ada", slices.Repeat([][]byte{{1}}, 4096-1)...)
		requireEviction(t, "identity bob", slices.Repeat([][]byte{{1}}, 65536-1)...)
	}, "Retained futures in a store, in all and per owner (the oldest are evicted)")
}

func TestDefaultRetainedSize(t *testing.T) {
	limittest.Run(t, 768<<20, func(t *testing.T) {
		mib := make([]byte, 1<<20)
		requireEviction(t, "identity ada", append(slices.Repeat([][]byte{mib}, 64-1), mib[overhead:])...)
		requireEviction(t, "identity bob", append(slices.Repeat([][]byte{mib}, 256-1), mib[overhead:])...)

		s := start(t, future.NewMemoryStore())
		require.NoError(t, failure(t, dispatch(t, s.ada, it.Zeros, strconv.Itoa(64<<20-overhead))))
		it.RequireStatus(t, failure(t, dispatch(t, s.ada, it.Zeros, strconv.Itoa(64<<20-overhead+1))), rpc.ResourceExhausted, "future.WithMaxRetainedSize")
	}, "Bytes of the results of retained futures, in all and per owner (the oldest are evicted; a single larger result fails)")
}

// telling reports the retention that a server asks for.
type telling struct {
	future.Store
	keep chan future.Retention
}

func (s telling) Complete(ctx context.Context, c future.Completion, keep future.Retention) (bool, error) {
	s.keep <- keep
	return s.Store.Complete(ctx, c, keep)
}

func TestDefaultAge(t *testing.T) {
	limittest.Run(t, 64<<20, func(t *testing.T) {
		told := telling{future.NewMemoryStore(), make(chan future.Retention, 1)}
		dispatch(t, start(t, told).ada, it.Bang, "")
		keep := it.Await(t, told.keep)
		synctest.Test(t, func(t *testing.T) {
			store := future.NewMemoryStore()
			end(t, store, future.Completion{ID: create(t, store, "ada"), Owner: "ada", Result: []byte{1}}, keep)
			time.Sleep(24*time.Hour - 1)
			require.Len(t, must(store.List(t.Context(), "ada")), 1)
			time.Sleep(2 * time.Nanosecond)
			require.Empty(t, must(store.List(t.Context(), "ada")))
		})
	}, "Age of a retained future (then it is evicted)")
}

func newIDs(n int) []wire.UUID {
	ids := make([]wire.UUID, n)
	for i := range ids {
		ids[i] = wire.NewUUID()
	}
	return ids
}

// resolved returns the ids of the results that a stream gives, and its error.
func resolved(tb testing.TB, client *rpc.Client, ids []wire.UUID) (got []wire.UUID, _ error) {
	for r, err := range future.Resolve(tb.Context(), client, ids) {
		if err != nil {
			return got, err
		}
		got = append(got, r.ID)
	}
	return got, nil
}

func TestDefaultResolveIDs(t *testing.T) {
	limittest.Run(t, 64<<20, func(t *testing.T) {
		s, ids := start(t, future.NewMemoryStore()), newIDs(4097)
		require.Equal(t, ids[1:], must(resolved(t, s.ada, ids[1:])))
		got, err := resolved(t, s.ada, ids)
		require.Empty(t, got)
		it.RequireStatus(t, err, rpc.ResourceExhausted, "future.WithMaxResolveIDs")
		for _, raised := range []int{4097, 0} {
			require.Equal(t, ids, must(resolved(t, start(t, future.NewMemoryStore(), future.WithMaxResolveIDs(raised)).ada, ids)))
		}
	}, "Ids in a resolve request")
}

func TestDefaultMetadataSize(t *testing.T) {
	limittest.Run(t, 64<<20, func(t *testing.T) {
		s := start(t, future.NewMemoryStore())
		send := func(size int) error {
			method := rpc.NewUnaryMethod[rpcmsg.FutureDispatchRequest, rpcmsg.FutureHandle]("_bebop", "dispatch", 2, "", "")
			metadata := wire.MapOf(map[string]string{"k": strings.Repeat("x", size-11)})
			_, err := method.Call(t.Context(), s.ada, &rpcmsg.FutureDispatchRequest{MethodID: wire.Some(it.Bang.ID), Metadata: metadata})
			return err
		}
		require.NoError(t, send(64<<10))
		it.RequireStatus(t, send(64<<10+1), rpc.ResourceExhausted, "rpc.WithMaxMetadataSize")
	}, "Metadata inside a batch or dispatch")
}
