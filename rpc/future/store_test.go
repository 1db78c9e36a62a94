package future_test

import (
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	it "github.com/tensorbop/tensorbop/internal/testing/innertest"
	"github.com/tensorbop/tensorbop/rpc/future"
	"github.com/tensorbop/tensorbop/wire"
)

// must returns v, and panics on an error of the store.
func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

func create(t *testing.T, s future.Store, owner string, key ...wire.UUID) wire.UUID {
	e := future.Entry{ID: wire.NewUUID(), Owner: owner, Lease: time.Hour, Abandoned: []byte("abandoned")}
	if len(key) > 0 {
		e.Key = wire.Some(key[0])
	}
	return must(s.Create(t.Context(), e))
}

func end(t *testing.T, s future.Store, c future.Completion, keep future.Retention) bool {
	return must(s.Complete(t.Context(), c, keep))
}

func TestStoreLifeCycle(t *testing.T) {
	eachStore(t, func(t *testing.T, open func() future.Store) {
		a, b, ctx := open(), open(), t.Context()
		const owner, other = "a\x00\xff {b}", "a"
		id, pending, unknown := create(t, a, owner), create(t, a, owner), wire.NewUUID()
		ids, result := []wire.UUID{id, pending, unknown}, []byte("\x00\xffresult")
		require.False(t, end(t, b, future.Completion{ID: id, Owner: other, Result: []byte("forged")}, future.Retention{}))
		require.False(t, end(t, b, future.Completion{ID: unknown, Owner: owner, Result: result}, future.Retention{}))
		require.True(t, end(t, b, future.Completion{ID: id, Owner: owner, Result: result}, future.Retention{}))
		require.False(t, end(t, a, future.Completion{ID: id, Owner: owner, Result: []byte("late")}, future.Retention{}))

		require.Equal(t, []future.State{future.StateEnded, future.StatePending, future.StateUnknown}, must(a.States(ctx, owner, ids)))
		require.Equal(t, []future.State{future.StateForeign, future.StateForeign, future.StateUnknown}, must(a.States(ctx, other, ids)))
		require.Equal(t, []wire.UUID{id, unknown}, must(a.Renew(ctx, ids)))
		require.Equal(t, result, must(a.Result(ctx, owner, id)))
		require.Nil(t, must(a.Result(ctx, other, id)))
		require.Nil(t, must(a.Result(ctx, owner, pending)))
		require.Equal(t, []wire.UUID{id}, must(a.List(ctx, owner)))
		require.Empty(t, must(a.List(ctx, other)))
		require.Len(t, must(a.States(ctx, owner, make([]wire.UUID, 10000))), 10000)
	})
}

func TestStoreKeys(t *testing.T) {
	eachStore(t, func(t *testing.T, open func() future.Store) {
		stores, key := []future.Store{open(), open()}, wire.UUID{} // the nil UUID is a key like any other
		ids := make([]wire.UUID, 16)
		var racers sync.WaitGroup
		for i := range ids {
			racers.Go(func() { ids[i] = create(t, stores[i%2], "ada", key) })
		}
		racers.Wait()
		s, id := stores[0], ids[0]
		for _, got := range ids {
			require.Equal(t, id, got)
		}
		require.NotEqual(t, id, create(t, s, "bob", key))

		end(t, s, future.Completion{ID: id, Owner: "ada", Result: []byte("x"), ReleaseKey: true}, future.Retention{})
		_, found, err := s.Find(t.Context(), "ada", key)
		require.NoError(t, err)
		require.False(t, found)

		// A discarded future keeps its key, also when the key's earlier future is evicted.
		second, one := create(t, s, "ada", key), future.Retention{OwnerCount: 1}
		end(t, s, future.Completion{ID: second, Owner: "ada", Result: []byte("x"), Discard: true}, one)
		require.Equal(t, []future.State{future.StateUnknown, future.StateUnknown}, must(s.States(t.Context(), "ada", []wire.UUID{id, second})))
		require.Empty(t, must(s.List(t.Context(), "ada")))
		got, found, err := s.Find(t.Context(), "ada", key)
		require.Equal(t, []any{second, true, nil}, []any{got, found, err})

		end(t, s, future.Completion{ID: create(t, s, "ada"), Owner: "ada", Result: []byte("x")}, one)
		require.NotEqual(t, second, create(t, s, "ada", key))
	})
}

func TestStoreRetention(t *testing.T) {
	for name, c := range map[string]struct {
		keep future.Retention
		want []int // of the results of bob, ada, ada and ada, with 10 bytes each
	}{
		"at the limits": {future.Retention{Count: 4, Bytes: 40, OwnerCount: 3, OwnerBytes: 30}, []int{0, 1, 2, 3}},
		"count":         {future.Retention{Count: 3}, []int{1, 2, 3}},
		"bytes":         {future.Retention{Bytes: 39}, []int{1, 2, 3}},
		"owner count":   {future.Retention{OwnerCount: 2}, []int{0, 2, 3}},
		"owner bytes":   {future.Retention{OwnerBytes: 29}, []int{0, 2, 3}},
		"too large":     {future.Retention{Bytes: 9}, nil},
	} {
		t.Run(name, func(t *testing.T) {
			eachStore(t, func(t *testing.T, open func() future.Store) {
				s := open()
				pending, order := create(t, s, "ada"), map[wire.UUID]int{}
				for i, owner := range []string{"bob", "ada", "ada", "ada"} {
					id := create(t, s, owner)
					order[id] = i
					end(t, s, future.Completion{ID: id, Owner: owner, Result: make([]byte, 10)}, c.keep)
				}
				var kept []int
				for _, id := range append(must(s.List(t.Context(), "bob")), must(s.List(t.Context(), "ada"))...) {
					kept = append(kept, order[id])
				}
				require.Equal(t, c.want, kept)
				require.Empty(t, must(s.Renew(t.Context(), []wire.UUID{pending})), "a pending future is never evicted")
			})
		})
	}
}

func TestStorePersistsAndNotifiesApart(t *testing.T) {
	eachStore(t, func(t *testing.T, open func() future.Store) {
		a, b := open(), open()
		heard := make(chan future.Completion, 8)
		stop := b.Subscribe("ada", func(c future.Completion) { heard <- c })
		defer b.Subscribe("bob", func(c future.Completion) { assert.Fail(t, "bob heard of ada's future") })()
		end(t, a, future.Completion{ID: create(t, a, "ada"), Owner: "ada", Result: []byte("silent")}, future.Retention{})

		told := future.Completion{ID: create(t, a, "ada"), Owner: "ada", Result: make([]byte, 100<<10), Discard: true}
		require.NoError(t, a.Notify(t.Context(), told))
		require.Equal(t, told, it.Await(t, heard))
		require.Equal(t, []future.State{future.StatePending}, must(b.States(t.Context(), "ada", []wire.UUID{told.ID})))

		stop()
		require.NoError(t, b.Notify(t.Context(), told))
		require.Empty(t, heard)
	})
}
