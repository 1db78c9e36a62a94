package conformance_test

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"maps"
	"math/rand/v2"
	"os"
	"path/filepath"
	"runtime"
	"runtime/debug"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"go.uber.org/goleak"

	"github.com/tensorbop/tensorbop/internal/checked"
	"github.com/tensorbop/tensorbop/internal/liveness"
	"github.com/tensorbop/tensorbop/internal/testing/conformance"
	"github.com/tensorbop/tensorbop/internal/testing/silence"
	"github.com/tensorbop/tensorbop/rpc"
	"github.com/tensorbop/tensorbop/rpc/batch"
	"github.com/tensorbop/tensorbop/rpc/future"
	"github.com/tensorbop/tensorbop/rpc/tensorrpc"
	"github.com/tensorbop/tensorbop/wire"
)

var soakTime = flag.Duration("soak", 2*time.Second, "how long TestSoak runs")

const (
	// soakWaitLimit is the time after which a call without a deadline counts as hung.
	soakWaitLimit = time.Minute
	// soakDeadline is the deadline of the calls that have one.
	soakDeadline = time.Second
	// soakSlack is how long a loaded machine may take to act on a deadline, a cancellation
	// or a dead connection.
	soakSlack = 5 * time.Second
	// What may stay behind, such as the runtime's records of its threads and goroutines.
	heapSlack, residentSlack = 2 << 20, 24 << 20
)

// TestSoak mixes every type of call, batches and futures with cancellations, deadlines,
// dropped and silenced connections, file swaps and renewed credentials. A call may fail
// for those reasons, but never outlives its bound or gives a wrong byte. Goroutines,
// descriptors, mappings and memory end where they began.
func TestSoak(t *testing.T) {
	dir, goroutines, before := t.TempDir(), goleak.IgnoreCurrent(), measure(t)

	t.Run("load", func(t *testing.T) {
		s := startSoak(t, filepath.Join(dir, "table.tbop"))
		idle := measure(t)
		s.run(t)
		// What a server leaks, it would give back by stopping.
		s.forgetFutures(t)
		settle(t, "with the servers still up", idle)
	})

	goleak.VerifyNone(t, goroutines)
	settle(t, "at the end", before)
}

// resources are what the process holds.
type resources struct {
	descriptors, mappedFiles int
	heap, resident           int64 // the second counts anonymous mappings too
}

func measure(t *testing.T) (r resources) {
	time.Sleep(time.Millisecond) // the runtime opens its poller's two descriptors at the first timer
	entries, err := os.ReadDir("/proc/self/fd")
	require.NoError(t, err)
	mappings, err := os.ReadFile("/proc/self/maps")
	require.NoError(t, err)
	for line := range strings.Lines(string(mappings)) {
		if strings.Contains(line, " /") && !strings.Contains(line, ".so") { // the C library loads others as it likes
			r.mappedFiles++
		}
	}

	var m runtime.MemStats
	runtime.GC()
	debug.FreeOSMemory() // this second collection empties the pools
	runtime.ReadMemStats(&m)
	r.descriptors, r.heap = len(entries), int64(m.HeapAlloc)
	if !checked.Enabled { // the race detector keeps its shadow memory
		statm, err := os.ReadFile("/proc/self/statm")
		require.NoError(t, err)
		var size, resident, shared int64
		_, err = fmt.Sscan(string(statm), &size, &resident, &shared)
		require.NoError(t, err)
		// The runtime sizes its records of the heap for the peak, and never gives them back.
		r.resident = (resident-shared)*int64(os.Getpagesize()) - int64(m.GCSys+m.MSpanSys+m.BuckHashSys)
	}
	return r
}

// settle waits until the process holds no more than it did.
func settle(t *testing.T, when string, was resources) {
	for start := time.Now(); ; time.Sleep(50 * time.Millisecond) {
		is := measure(t)
		if is.descriptors <= was.descriptors && is.mappedFiles == was.mappedFiles &&
			is.heap < was.heap+heapSlack && is.resident < was.resident+residentSlack {
			t.Logf("%s: %+v, from %+v", when, is, was)
			return
		}
		require.Less(t, time.Since(start), soakWaitLimit/2, "%s: %+v, from %+v", when, is, was)
	}
}

// A soak is a server for each transport, which share a file and a store of futures, and
// the serve command on that file.
type soak struct {
	path    string
	service *tensorrpc.Service
	futures future.Store
	command *command // nil in a short test
	routes  []*route
	// deadAfter is the silence after which a client must close a connection.
	deadAfter time.Duration

	mu                       sync.Mutex
	right                    map[string]int
	untried                  map[[2]string]bool // each call and fault on each route, until it has happened
	interrupted              map[rpc.Code]int
	silenced, reloads        int
	longestCall, longestDead time.Duration
}

// A route is one client's way to one server.
type route struct {
	name    string
	url     string
	options []rpc.ClientOption
	calls   []string // the names of those in soakCalls that the server offers
	workers int
	sockets sockets
}

// canVanish is false on a Unix socket, where both ends are on one machine.
func (r *route) canVanish() bool { return !strings.HasPrefix(r.url, "unix:") }

func startSoak(t *testing.T, path string) *soak {
	s := &soak{
		path: path, service: tensorrpc.NewService(), futures: future.NewMemoryStore(), deadAfter: liveness.DefaultLimit,
		right: map[string]int{}, untried: map[[2]string]bool{}, interrupted: map[rpc.Code]int{},
	}
	if *soakTime < time.Minute {
		silence.Shorten(t)
		s.deadAfter = silence.ShortLimit
	}
	t.Cleanup(func() { _ = s.service.Close() })
	require.NoError(t, publish(s.service, path, 0))
	for via, transport := range transports {
		server := conformance.NewServer(soakHandler, rpc.WithInterceptors(identify), rpc.WithIdleTimeout(s.idleTimeout()+time.Second))
		soakBlock.Register(server, func(ctx context.Context, _ *rpc.Raw) (*rpc.Raw, error) {
			<-ctx.Done()
			return nil, ctx.Err()
		})
		s.service.Register(server)
		batch.Register(server)
		future.Register(server, future.WithStore(s.futures), future.WithMaxRetained(0, 128), future.WithMaxRetainedSize(0, 0))
		url, opts := transport.Start(t, server)
		t.Cleanup(func() { _ = server.Close() })
		calls := slices.DeleteFunc(slices.Sorted(maps.Keys(soakCalls)), func(name string) bool { return name == "duplex" && transport.NoDuplex })
		s.addRoute(&route{name: via, url: url, options: opts, calls: calls, workers: 3})
	}
	if !testing.Short() { // it has to be built
		s.command = startCommand(t, path)
		for scheme, url := range s.command.urls {
			opts := s.command.options(scheme, lastingToken, s.command.certs...)
			s.addRoute(&route{name: "serve " + scheme, url: url, options: opts, calls: []string{"gather", "pull"}, workers: 1})
		}
	}
	return s
}

// idleTimeout is short, because net/http keeps the memory of a broken HTTP/2 connection
// for that long, at both ends. It is too long to end a silent connection within the bound.
func (s *soak) idleTimeout() time.Duration { return s.deadAfter + soakSlack + time.Second }

func (s *soak) addRoute(r *route) {
	s.routes = append(s.routes, r)
	for _, name := range r.calls {
		s.untried[[2]string{name, r.name}] = true
	}
	if r.canVanish() {
		s.untried[[2]string{"silence", r.name}] = true
	}
}

// identify believes a caller's word for who it is.
func identify(next rpc.Handler) rpc.Handler {
	return func(ctx context.Context, call *rpc.Call) error {
		if owner := call.Metadata()["owner"]; owner != "" {
			call.SetIdentity(owner)
		}
		return next(ctx, call)
	}
}

// run causes faults for the soak's time. On a slow machine the calls then go on until
// each has succeeded on each route.
func (s *soak) run(t *testing.T) {
	ctx, stop := context.WithCancel(t.Context())
	var workers, faults sync.WaitGroup
	for _, r := range s.routes {
		client, err := rpc.Dial(r.url, append(r.options, rpc.WithDialer(r.sockets.dial), rpc.WithIdleTimeout(s.idleTimeout()))...)
		require.NoError(t, err)
		defer client.Close()
		for worker := range r.workers {
			c := caller{client, rpc.WithMetadata(rpc.Metadata{"owner": fmt.Sprint(r.name, worker)})}
			workers.Go(func() { s.work(ctx, t, r, c, 4*worker) })
		}
	}
	defer func() { stop(); workers.Wait() }() // before the clients close
	end := time.Now().Add(*soakTime)
	running := func() bool { return !t.Failed() && time.Now().Before(end) }
	for _, r := range s.routes {
		if r.canVanish() {
			faults.Go(func() { s.silenceRepeatedly(t, r, running) })
		}
	}
	faults.Go(func() {
		for round := uint32(1); running(); round++ {
			time.Sleep(25 * time.Millisecond)
			for _, conn := range s.routes[rand.N(len(s.routes))].sockets.take(false) {
				_ = conn.Close()
			}
			if round%8 == 0 {
				assert.NoError(t, publish(s.service, s.path, round))
			}
		}
	})
	for ; s.command != nil && (running() || s.reloads < 2 && !t.Failed()); s.reloads++ {
		time.Sleep(250 * time.Millisecond)
		s.command.reload(t, s.reloads%4 == 1)
	}
	faults.Wait()
	for !t.Failed() && !s.covered() && time.Since(end) < 2*soakWaitLimit {
		time.Sleep(25 * time.Millisecond)
	}
	stop()
	workers.Wait()
	t.Logf("right: %v; interrupted: %v; longest call: %v", s.right, s.interrupted, s.longestCall)
	t.Logf("silenced connections: %d, left after at most %v; reloads: %d", s.silenced, s.longestDead, s.reloads)
	require.Empty(t, s.untried, "these never succeeded")
}

// silenceRepeatedly silences all of a route's connections at once, as when a machine
// vanishes, and a single one, in turn. It does so at least once.
func (s *soak) silenceRepeatedly(t *testing.T, r *route, running func() bool) {
	for start, count := time.Now(), 0; running() || count == 0 && time.Since(start) < soakWaitLimit; {
		// The pause leaves most of the time to calls that work.
		for next := time.Now().Add(rand.N(min(*soakTime, 4*s.deadAfter))); running() && time.Now().Before(next); {
			time.Sleep(20 * time.Millisecond)
		}
		var left sync.WaitGroup
		var some atomic.Bool
		for _, conn := range r.sockets.take(count%2 == 0) {
			left.Go(func() {
				if took, ok := silenceUntilLeft(t, r.name, conn, s.deadAfter+soakSlack); ok {
					some.Store(true)
					s.mu.Lock()
					defer s.mu.Unlock()
					s.silenced, s.longestDead = s.silenced+1, max(s.longestDead, took)
					delete(s.untried, [2]string{"silence", r.name})
				}
			})
		}
		if left.Wait(); some.Load() {
			count++
		} else {
			time.Sleep(time.Millisecond)
		}
	}
}

func (s *soak) covered() bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	return len(s.untried) == 0
}

// work makes each call in turn.
func (s *soak) work(ctx context.Context, t *testing.T, r *route, c caller, first int) {
	for i := first; ctx.Err() == nil; i++ {
		name, start := r.calls[i%len(r.calls)], time.Now()
		call, cancel, bound := someContext()
		hung := time.AfterFunc(bound, cancel)
		err := soakCalls[name](call, c)
		took := time.Since(start)
		assert.True(t, hung.Stop(), "%s over %s took %v, over its bound of %v: %v", name, r.name, took, bound, err)
		assert.True(t, err == nil || excusable(call, err), "%s over %s: %v", name, r.name, err)
		cancel()

		s.mu.Lock()
		if s.longestCall = max(s.longestCall, took); err == nil {
			s.right[name]++
			delete(s.untried, [2]string{name, r.name})
		} else {
			s.interrupted[rpc.CodeOf(err)]++
		}
		s.mu.Unlock()
	}
}

// someContext returns a call's context, and the time by which the call must have ended.
// One in five is cancelled at a random moment, one in five has a deadline, and the rest have no end.
func someContext() (ctx context.Context, cancel context.CancelFunc, bound time.Duration) {
	ctx, cancel = context.WithCancel(context.Background())
	switch rand.N(5) {
	case 0:
		time.AfterFunc(rand.N(5*time.Millisecond), cancel)
		return ctx, cancel, soakSlack
	case 1:
		cancel()
		ctx, cancel = context.WithTimeout(context.Background(), soakDeadline)
		return ctx, cancel, soakDeadline + soakSlack
	}
	return ctx, cancel, soakWaitLimit
}

func excusable(call context.Context, err error) bool {
	switch deadline, ok := call.Deadline(); rpc.CodeOf(err) {
	case rpc.Unavailable:
		return true
	case rpc.Cancelled:
		return call.Err() != nil
	case rpc.DeadlineExceeded:
		return ok && time.Until(deadline) < time.Millisecond // HTTP sends it in milliseconds
	}
	return errors.Is(err, tensorrpc.ErrChanged)
}

// forgetFutures evicts the retained results, by ending one more with room for only that.
func (s *soak) forgetFutures(t *testing.T) {
	id, err := s.futures.Create(t.Context(), future.Entry{ID: wire.NewUUID()})
	require.NoError(t, err)
	_, err = s.futures.Complete(t.Context(), future.Completion{ID: id, Result: []byte{0}}, future.Retention{Count: 1})
	require.NoError(t, err)
}
