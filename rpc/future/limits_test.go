package future_test

import (
	"context"
	"net"
	"runtime"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	it "github.com/tensorbop/tensorbop/internal/testing/innertest"
	"github.com/tensorbop/tensorbop/rpc"
	"github.com/tensorbop/tensorbop/rpc/future"
	"github.com/tensorbop/tensorbop/wire"
)

// overhead is what a result has besides its response: its id, and the framing of its outcome.
const overhead = 29

func TestPendingLimits(t *testing.T) {
	for option, limit := range map[string]future.Option{
		"future.WithMaxPending)": future.WithMaxPending(3, 2), "future.WithMaxPendingSize": future.WithMaxPendingSize(12, 8),
	} {
		t.Run(option, func(t *testing.T) {
			eachStore(t, func(t *testing.T, open func() future.Store) {
				s, key := start(t, open(), limit), future.WithKey(wire.NewUUID())
				bob := s.as(t, "bob")
				for range 10 { // a future's room is free by the time that it has a result
					wait(t, dispatch(t, s.ada, it.Bang, "12345678"))
				}
				keyed, deaf := dispatch(t, s.ada, it.Block, "four", key), dispatch(t, s.ada, it.Block, "deaf")
				it.RequireStatus(t, refusal(t, s.ada, it.Bang, "1"), rpc.ResourceExhausted, "one caller (raise it with "+option)
				dispatch(t, bob, it.Block, "four")
				it.RequireStatus(t, refusal(t, bob, it.Bang, "1", key), rpc.ResourceExhausted, "all callers (raise it with "+option)
				require.Equal(t, keyed.ID(), dispatch(t, s.ada, it.Block, "four", key).ID(), "a repeat needs no room")

				for range 3 {
					it.Await(t, s.Started)
				}
				require.NoError(t, deaf.Cancel(it.Context(t)))
				it.RequireStatus(t, refusal(t, s.ada, it.Bang, "1"), rpc.ResourceExhausted, option) // its handler runs on
				require.NoError(t, keyed.Cancel(it.Context(t)))
				require.Eventually(t, func() bool { return refusal(t, s.ada, it.Bang, "1") == nil }, it.WaitLimit, time.Millisecond)
			})
		})
	}
}

func TestRetainedLimits(t *testing.T) {
	eachStore(t, func(t *testing.T, open func() future.Store) {
		s, key := start(t, open(), future.WithMaxRetained(0, 1), future.WithMaxRetainedSize(0, 1000)), future.WithKey(wire.NewUUID())
		full := strings.Repeat("x", 1000-overhead-1)
		f := dispatch(t, s.ada, it.Bang, full, key)
		require.Equal(t, full+"!", wait(t, f))
		require.Equal(t, full+"!", wait(t, f))
		it.RequireStatus(t, failure(t, dispatch(t, s.ada, it.Bang, full+"x")), rpc.ResourceExhausted, "future.WithMaxRetainedSize")
		it.RequireStatus(t, failure(t, f), rpc.NotFound, "no longer kept")

		again := dispatch(t, s.ada, it.Bang, "again", key)
		require.Equal(t, "again!", wait(t, again))
		wait(t, dispatch(t, s.ada, it.Bang, ""))
		it.RequireStatus(t, failure(t, again), rpc.NotFound, "no longer kept")
	})
}

func TestAgeLimit(t *testing.T) {
	eachStore(t, func(t *testing.T, open func() future.Store) {
		s := start(t, open(), future.WithMaxAge(20*time.Millisecond))
		pending, f := dispatch(t, s.ada, it.Block, "old"), dispatch(t, s.ada, it.Bang, "")
		require.Eventually(t, func() bool { return rpc.CodeOf(failure(t, f)) == rpc.NotFound }, it.WaitLimit, 5*time.Millisecond)
		results := follow(t, s.ada, pending)
		s.Release <- struct{}{}
		results.requireNext(t, pending, "old")
	})
}

// evicting is a store that loses each result just before it is read.
type evicting struct{ future.Store }

func (evicting) Result(context.Context, string, wire.UUID) ([]byte, error) { return nil, nil }

func TestAResultEvictedAsItIsReadIsNotFound(t *testing.T) {
	store := future.NewMemoryStore()
	f := dispatch(t, start(t, store).ada, it.Bang, "gone")
	require.Equal(t, "gone!", wait(t, f))
	it.RequireStatus(t, failure(t, via(start(t, evicting{store}).ada, f)), rpc.NotFound, "no longer kept")
}

// A stream that nobody reads holds up no future and bounds its memory. What it
// had no room for comes from the store, or if that was discarded, it says so.
func TestASlowStream(t *testing.T) {
	t.Parallel()
	for _, discard := range []bool{false, true} {
		s := start(t, future.NewMemoryStore(), future.WithMaxRetainedSize(0, 0), future.WithMaxPending(0, 0))
		var opts []future.DispatchOption
		if discard {
			opts = append(opts, future.WithDiscard())
		}
		const count = 16
		text, got := strings.Repeat("x", 4<<20), 0
		first := dispatch(t, s.ada, it.Bang, "")
		for r, err := range future.Resolve(it.Context(t), s.ada, nil) {
			if err != nil {
				it.RequireStatus(t, err, rpc.ResourceExhausted, "too slowly")
				break
			}
			if r.ID == first.ID() {
				for range count {
					_ = failure(t, dispatch(t, s.ada, it.Bang, text, opts...)) // returns once it has ended
				}
			} else if got++; got == count {
				break
			}
		}
		require.Equal(t, discard, got < count, "%d results", got)
	}
}

func TestAnAnnouncedResultTakesLittleMemory(t *testing.T) {
	client := it.Dial(t, "tcp://pipe:1", rpc.WithBackoff(rpc.Backoff{Attempts: 1}),
		rpc.WithDialer(func(context.Context, string, string) (net.Conn, error) {
			near, far := net.Pipe()
			go func() {
				defer far.Close()
				_, _ = far.Read(make([]byte, 1024))
				_, _ = far.Write([]byte{0, 0, 0, 4, 0, 0, 0, 0, 0}) // the header of a frame of 64 MiB
			}()
			return near, nil
		}))
	var before, after runtime.MemStats
	runtime.ReadMemStats(&before)
	it.RequireStatus(t, failure(t, future.Resume(client, it.Bang, wire.NewUUID())), rpc.Unavailable, "unexpected EOF")
	runtime.ReadMemStats(&after)
	require.Less(t, after.TotalAlloc-before.TotalAlloc, uint64(16<<20))
}

func TestALargeResult(t *testing.T) {
	s, text := start(t, future.NewMemoryStore()), strings.Repeat("1234567", 1<<20)
	require.Zero(t, strings.Compare(text+"!", wait(t, dispatch(t, s.ada, it.Bang, text))))
}
