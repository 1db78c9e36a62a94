package conformance_test

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"maps"
	"math/rand/v2"
	"net"
	"os"
	"path/filepath"
	"runtime"
	"runtime/debug"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"go.uber.org/goleak"

	"github.com/tensorbop/tensorbop/internal/checked"
	"github.com/tensorbop/tensorbop/internal/testing/conformance"
	"github.com/tensorbop/tensorbop/rpc"
	"github.com/tensorbop/tensorbop/rpc/batch"
	"github.com/tensorbop/tensorbop/rpc/future"
	"github.com/tensorbop/tensorbop/rpc/tensorrpc"
	"github.com/tensorbop/tensorbop/wire"
)

var soakTime = flag.Duration("soak", 2*time.Second, "how long TestSoak runs")

var soakTransports = []string{"tcp", "tls", "unix", "http1", "h2c", "ws"}

const (
	// soakPatience is the time after which a call counts as hung.
	soakPatience = time.Minute
	// What may stay behind, such as the runtime's records of its threads and goroutines.
	heapSlack, residentSlack = 2 << 20, 24 << 20
)

// TestSoak mixes every type of call, batches and futures with cancellations, dropped
// connections and file swaps. A call may fail for those reasons, but never gives a
// wrong byte. Goroutines, descriptors, mappings and memory end where they began.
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
		r.resident = (resident - shared) * int64(os.Getpagesize())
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
		require.Less(t, time.Since(start), soakPatience/2, "%s: %+v, from %+v", when, is, was)
	}
}

// A soak is a server for each transport, which share a file and a store of futures.
type soak struct {
	path    string
	service *tensorrpc.Service
	futures future.Store
	dial    map[string]func() (*rpc.Client, error)
	sockets sockets

	mu          sync.Mutex
	right       map[string]int
	untried     map[[2]string]bool // each call and transport, until it has succeeded
	interrupted int
}

func startSoak(t *testing.T, path string) *soak {
	s := &soak{
		path: path, service: tensorrpc.NewService(), futures: future.NewMemoryStore(),
		dial: map[string]func() (*rpc.Client, error){}, right: map[string]int{}, untried: map[[2]string]bool{},
	}
	t.Cleanup(func() { _ = s.service.Close() })
	require.NoError(t, publish(s.service, path, 0))
	for _, via := range soakTransports {
		server := conformance.NewServer(soakHandler, rpc.WithInterceptors(identify))
		soakBlock.Register(server, func(ctx context.Context, _ *rpc.Raw) (*rpc.Raw, error) {
			<-ctx.Done()
			return nil, ctx.Err()
		})
		s.service.Register(server)
		batch.Register(server)
		future.Register(server, future.WithStore(s.futures), future.WithMaxRetained(0, 128), future.WithMaxRetainedSize(0, 0))
		url, opts := transports[via].Start(t, server)
		t.Cleanup(func() { _ = server.Close() })
		s.dial[via] = func() (*rpc.Client, error) { return rpc.Dial(url, append(opts, rpc.WithDialer(s.sockets.dial))...) }
		for name := range soakCalls {
			s.untried[[2]string{name, via}] = true
		}
	}
	return s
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

// run drops connections and swaps files for the soak's time. On a slow machine the
// calls then go on until each has succeeded on each transport.
func (s *soak) run(t *testing.T) {
	ctx, stop := context.WithCancel(t.Context())
	defer stop()
	var workers sync.WaitGroup
	for via, dial := range s.dial {
		client, err := dial()
		require.NoError(t, err)
		defer client.Close()
		for worker := range 3 {
			c := caller{client, rpc.WithMetadata(rpc.Metadata{"owner": fmt.Sprint(via, worker)})}
			workers.Go(func() { s.work(ctx, t, via, c, 4*worker) })
		}
	}
	end := time.Now().Add(*soakTime)
	for round := uint32(1); !t.Failed() && time.Now().Before(end); round++ {
		time.Sleep(25 * time.Millisecond)
		if s.sockets.dropOne(); round%8 == 0 {
			assert.NoError(t, publish(s.service, s.path, round))
		}
	}
	for !t.Failed() && !s.covered() && time.Since(end) < 2*soakPatience {
		time.Sleep(25 * time.Millisecond)
	}
	stop()
	workers.Wait()
	t.Logf("right: %v; interrupted: %d", s.right, s.interrupted)
	require.Empty(t, s.untried, "these never succeeded")
}

func (s *soak) covered() bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	return len(s.untried) == 0
}

// work makes each call in turn, and cancels one in five at a random moment.
func (s *soak) work(ctx context.Context, t *testing.T, via string, c caller, first int) {
	names := slices.Sorted(maps.Keys(soakCalls))
	for i := first; ctx.Err() == nil; i++ {
		name := names[i%len(names)]
		call, cancel := context.WithTimeout(context.Background(), soakPatience)
		if rand.N(5) == 0 {
			time.AfterFunc(rand.N(5*time.Millisecond), cancel)
		}
		err := soakCalls[name](call, c)
		assert.True(t, err == nil || excusable(call, err), "%s over %s: %v", name, via, err)
		cancel()

		s.mu.Lock()
		if err == nil {
			s.right[name]++
			delete(s.untried, [2]string{name, via})
		} else {
			s.interrupted++
		}
		s.mu.Unlock()
	}
}

func excusable(call context.Context, err error) bool {
	code := rpc.CodeOf(err)
	return code == rpc.Unavailable || code == rpc.Cancelled && call.Err() != nil || errors.Is(err, tensorrpc.ErrChanged)
}

// forgetFutures evicts the retained results, by ending one more with room for only that.
func (s *soak) forgetFutures(t *testing.T) {
	id, err := s.futures.Create(t.Context(), future.Entry{ID: wire.NewUUID()})
	require.NoError(t, err)
	_, err = s.futures.Complete(t.Context(), future.Completion{ID: id, Result: []byte{0}}, future.Retention{Count: 1})
	require.NoError(t, err)
}

// sockets remembers the latest connections, to drop them.
type sockets struct {
	mu     sync.Mutex
	recent [32]net.Conn
}

func (s *sockets) dial(ctx context.Context, network, address string) (net.Conn, error) {
	conn, err := new(net.Dialer).DialContext(ctx, network, address)
	s.mu.Lock()
	defer s.mu.Unlock()
	s.recent[rand.N(len(s.recent))] = conn
	return conn, err
}

func (s *sockets) dropOne() {
	s.mu.Lock()
	defer s.mu.Unlock()
	if conn := s.recent[rand.N(len(s.recent))]; conn != nil {
		_ = conn.Close()
	}
}
