package future_test

import (
	"context"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	it "github.com/tensorbop/tensorbop/internal/testing/innertest"
	"github.com/tensorbop/tensorbop/rpc"
	"github.com/tensorbop/tensorbop/rpc/batch"
	"github.com/tensorbop/tensorbop/rpc/future"
	"github.com/tensorbop/tensorbop/wire"
)

func TestEveryTransport(t *testing.T) {
	eachStore(t, func(t *testing.T, open func() future.Store) {
		s := start(t, open())
		for _, scheme := range it.Schemes {
			t.Run(scheme, func(t *testing.T) {
				url := s.Listen(scheme)
				first, second := it.Dial(t, url, rpc.WithToken(scheme)), it.Dial(t, url, rpc.WithToken(scheme))
				f, doomed := dispatch(t, first, it.Block, "hello"), dispatch(t, first, it.Block, "doomed")
				it.Await(t, s.Started)
				it.Await(t, s.Started)
				require.NoError(t, first.Close())

				results := follow(t, second, f, doomed)
				require.NoError(t, via(second, doomed).Cancel(it.Context(t)))
				require.Equal(t, "doomed", it.Await(t, s.Interrupted))
				it.RequireStatus(t, it.Await(t, results.results).Err, rpc.Cancelled, "was cancelled")
				s.Release <- struct{}{}
				results.requireNext(t, f, "hello")
				require.NoError(t, it.Await(t, results.end))
				require.Equal(t, "hello", wait(t, via(second, f)))
			})
		}
	})
}

func TestOutcomes(t *testing.T) {
	eachStore(t, func(t *testing.T, open func() future.Store) {
		s := start(t, open())
		tagged := dispatch(t, s.ada, it.Tag, "")
		require.Empty(t, wait(t, tagged))
		require.Equal(t, rpc.Metadata{"tag": ""}, tagged.Trailer())
		require.Equal(t, "ada", wait(t, dispatch(t, s.ada, it.Who, "")))
		require.Equal(t, "v", wait(t, dispatch(t, s.ada, it.Meta, "k", future.WithCallOptions(rpc.WithMetadata(rpc.Metadata{"k": "v"})))))

		var status *rpc.Error
		require.ErrorAs(t, failure(t, dispatch(t, s.ada, it.Fail, "no")), &status)
		require.Equal(t, []any{rpc.Code(42), "no", rpc.Metadata{"why": "because"}}, []any{status.Code, status.Detail, status.Metadata})

		unknown := future.Resume(s.ada, it.Bang, wire.NewUUID())
		it.RequireStatus(t, failure(t, unknown), rpc.NotFound, unknown.ID().String())
		it.RequireStatus(t, unknown.Cancel(it.Context(t)), rpc.NotFound, unknown.ID().String())
		_, err := unknown.Decode(&future.Result{ID: tagged.ID()})
		require.ErrorContains(t, err, "not of "+unknown.ID().String())
	})
}

func TestDeadlines(t *testing.T) {
	eachStore(t, func(t *testing.T, open func() future.Store) {
		s := start(t, open())
		for _, past := range []time.Time{time.Now().Add(-time.Second), {}} {
			require.ErrorIs(t, failure(t, dispatch(t, s.ada, it.Bang, "", future.WithDeadline(past))), context.DeadlineExceeded)
		}
		require.Zero(t, s.Bangs.Load())

		// Neither the end of the dispatch's context nor that of a wait touches the work.
		ctx, cancel := context.WithTimeout(t.Context(), it.WaitLimit)
		f, err := future.Dispatch(ctx, s.ada, it.Block, it.Text("on"))
		cancel()
		require.NoError(t, err)
		ctx, cancel = context.WithTimeout(t.Context(), 20*time.Millisecond)
		defer cancel()
		_, err = f.Wait(ctx)
		require.ErrorIs(t, err, context.DeadlineExceeded)
		s.Release <- struct{}{}
		require.Equal(t, "on", wait(t, f))

		deaf := dispatch(t, s.ada, it.Block, "deaf", future.WithDeadline(time.Now().Add(50*time.Millisecond)))
		require.ErrorIs(t, failure(t, deaf), context.DeadlineExceeded)
	})
}

func TestBatch(t *testing.T) {
	eachStore(t, func(t *testing.T, open func() future.Store) {
		a, b := start(t, open()), start(t, open())
		var first, second batch.Batch
		results := []*batch.Result[rpc.Raw]{
			batch.Then(batch.Call(&first, it.Who, nil), it.Bang), batch.Then(batch.Call(&second, it.Who, nil), it.Bang),
		}
		f, err := future.DispatchBatch(it.Context(t), a.ada, &first)
		require.NoError(t, err)
		for i, f := range []*future.Future[batch.Batch]{f, future.ResumeBatch(b.ada, &second, f.ID())} {
			_, err = f.Wait(it.Context(t))
			require.NoError(t, err)
			require.Equal(t, it.Text("ada!"), must(results[i].Get()))
		}
		batch.Call(&second, it.Bang, nil)
		_, err = future.ResumeBatch(b.ada, &second, f.ID()).Wait(it.Context(t))
		require.ErrorContains(t, err, "2 results for a batch of 3")
	})
}

func TestReplicasShareFutures(t *testing.T) {
	eachStore(t, func(t *testing.T, open func() future.Store) {
		a, b := start(t, open()), start(t, open())
		for _, text := range []string{"small", strings.Repeat("large", 1<<18)} {
			f := dispatch(t, a.ada, it.Block, text)
			results := follow(t, b.ada, f, f)
			it.Await(t, a.Started)
			a.Release <- struct{}{}
			results.requireNext(t, f, text)
			require.NoError(t, it.Await(t, results.end))
			require.Empty(t, results.results, "an id that is named twice has one result")
		}
	})
}

func TestKeysAndCancelAcrossReplicas(t *testing.T) {
	eachStore(t, func(t *testing.T, open func() future.Store) {
		a, b, key := start(t, open()), start(t, open()), future.WithKey(wire.NewUUID())
		f := dispatch(t, a.ada, it.Block, "first", key)
		it.Await(t, a.Started)
		require.Equal(t, f.ID(), dispatch(t, b.ada, it.Bang, "repeat", key).ID())
		require.Equal(t, "bob!", wait(t, dispatch(t, a.as(t, "bob"), it.Bang, "bob", key)))

		require.NoError(t, via(b.ada, f).Cancel(it.Context(t)))
		require.Equal(t, "first", it.Await(t, a.Interrupted))
		require.ErrorIs(t, failure(t, f), context.Canceled)

		second := dispatch(t, b.ada, it.Bang, "second", key)
		require.Equal(t, "second!", wait(t, second))
		require.NoError(t, second.Cancel(it.Context(t))) // too late: the result and the key stay
		require.Equal(t, "second!", wait(t, dispatch(t, a.ada, it.Bang, "third", key)))
		require.EqualValues(t, 1, b.Bangs.Load())
	})
}

func TestCancelRacesCompletion(t *testing.T) {
	eachStore(t, func(t *testing.T, open func() future.Store) {
		a, b := start(t, open()), start(t, open())
		for range 50 {
			f := dispatch(t, a.ada, it.Bang, "")
			var racers sync.WaitGroup
			var pushed error
			racers.Go(func() { pushed = failure(t, f) })
			require.NoError(t, via(b.ada, f).Cancel(it.Context(t)))
			racers.Wait()
			require.Contains(t, []rpc.Code{rpc.OK, rpc.Cancelled}, rpc.CodeOf(pushed))
			require.Equal(t, rpc.CodeOf(pushed), rpc.CodeOf(failure(t, via(b.ada, f))), "a future has one outcome")
		}
	})
}

func TestAStreamOfAllHasEachResultOnce(t *testing.T) {
	eachStore(t, func(t *testing.T, open func() future.Store) {
		a, b := start(t, longLeases{open()}), start(t, longLeases{open()}, fastPolls)
		early := dispatch(t, a.ada, it.Bang, "early")
		wait(t, early)
		all, bob := follow(t, b.ada), a.as(t, "bob")
		all.requireNext(t, early, "early!")

		var callers sync.WaitGroup
		want := map[string]int{}
		for i := range 100 {
			want[strconv.Itoa(i)+"!"] = 1
			callers.Go(func() {
				assert.NoError(t, refusal(t, bob, it.Bang, "bob's"))
				assert.NoError(t, refusal(t, a.ada, it.Bang, strconv.Itoa(i)))
			})
		}
		callers.Wait()
		got := map[string]int{}
		for range want {
			got[string(it.Await(t, all.results).Payload)]++
		}
		require.Equal(t, want, got)
		require.Never(t, func() bool { return len(all.results) > 0 }, 300*time.Millisecond, 10*time.Millisecond)
	})
}

func TestDiscard(t *testing.T) {
	eachStore(t, func(t *testing.T, open func() future.Store) {
		a, b, key := start(t, open(), future.WithMaxRetainedSize(1000, 1000)), start(t, open()), future.WithKey(wire.NewUUID())
		text := strings.Repeat("x", 10000) // a result that is not kept is not limited
		f := dispatch(t, a.ada, it.Block, text, future.WithDiscard(), key)
		streams := []stream{follow(t, a.ada, f), follow(t, b.ada, f), follow(t, b.ada)}
		a.Release <- struct{}{}
		for _, s := range streams {
			s.requireNext(t, f, text)
		}
		it.RequireStatus(t, failure(t, f), rpc.NotFound, "no longer kept")
		require.Equal(t, f.ID(), dispatch(t, b.ada, it.Bang, "", key).ID())
		require.Zero(t, b.Bangs.Load())
	})
}

func TestGracefulStop(t *testing.T) {
	eachStore(t, func(t *testing.T, open func() future.Store) {
		a, b := start(t, open()), start(t, open())
		all := follow(t, a.ada)
		f, elsewhere := dispatch(t, a.ada, it.Block, "last"), dispatch(t, b.ada, it.Block, "elsewhere")
		waiting, idle := follow(t, a.ada, f), follow(t, a.ada, elsewhere)
		ctx, stopped := it.Context(t), make(chan error, 1)
		go func() { stopped <- a.Shutdown(ctx) }()
		require.Equal(t, rpc.Unavailable, rpc.CodeOf(it.Await(t, idle.end)))
		require.Equal(t, rpc.Unavailable, rpc.CodeOf(refusal(t, a.ada, it.Bang, "")))
		require.Empty(t, stopped)

		a.Release <- struct{}{}
		waiting.requireNext(t, f, "last")
		all.requireNext(t, f, "last")
		require.NoError(t, it.Await(t, waiting.end))
		it.RequireStatus(t, it.Await(t, all.end), rpc.Unavailable, "shutting down")
		require.NoError(t, it.Await(t, stopped))
		require.Equal(t, "last", wait(t, via(b.ada, f)))
	})
}

func TestAStopThatCannotWait(t *testing.T) {
	eachStore(t, func(t *testing.T, open func() future.Store) {
		a, b := start(t, open()), start(t, open())
		futures := []textFuture{dispatch(t, a.ada, it.Block, ""), dispatch(t, a.ada, it.Block, "deaf")}
		ctx, cancel := context.WithTimeout(t.Context(), 50*time.Millisecond)
		defer cancel()
		require.ErrorContains(t, a.Shutdown(ctx), "cancelled")
		for _, f := range futures {
			it.RequireStatus(t, failure(t, via(b.ada, f)), rpc.Unavailable, "shutting down")
		}
	})
}
