package future_test

import (
	"testing"

	"github.com/stretchr/testify/require"

	it "github.com/tensorbop/tensorbop/internal/testing/innertest"
	"github.com/tensorbop/tensorbop/internal/testing/limittest"
	"github.com/tensorbop/tensorbop/rpc/future"
	"github.com/tensorbop/tensorbop/wire"
)

var scaling = []limittest.Case{
	{Name: "futures of one owner that are pending together", N: 100, Prepare: func(tb testing.TB, n int) func() {
		s := start(tb, future.NewMemoryStore())
		return func() {
			ids := make([]wire.UUID, n)
			for i := range ids {
				ids[i] = must(future.Dispatch(tb.Context(), s.ada, it.Hold, nil)).ID()
				<-s.Started
			}
			for range ids {
				s.Release <- struct{}{}
			}
			require.Equal(tb, n, len(must(resolved(tb, s.ada, ids))))
		}
	}},
	{Name: "ids in a resolve request", N: 400, Prepare: func(tb testing.TB, n int) func() {
		s, ids := start(tb, future.NewMemoryStore()), newIDs(n)
		return func() { require.Equal(tb, n, len(must(resolved(tb, s.ada, ids)))) }
	}},
	{Name: "results that evict others", N: 2000, Prepare: func(tb testing.TB, n int) func() {
		ids := newIDs(n)
		return func() {
			store := future.NewMemoryStore()
			for _, id := range ids {
				must(store.Create(tb.Context(), future.Entry{ID: id, Key: wire.Some(id)}))
				must(store.Complete(tb.Context(), future.Completion{ID: id, Result: []byte{1}}, future.Retention{OwnerCount: n / 2}))
			}
			require.Equal(tb, n/2, len(must(store.List(tb.Context(), ""))))
		}
	}},
}

func TestScaling(t *testing.T)      { limittest.Linear(t, scaling) }
func BenchmarkScaling(b *testing.B) { limittest.Scaling(b, scaling) }
