package route_test

import (
	"context"
	"fmt"
	"math/rand/v2"
	"slices"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/tensorbop/tensorbop/rpc"
	"github.com/tensorbop/tensorbop/rpc/tensorrpc/internal/route"
)

const (
	count     = 4
	roundTrip = 200 * time.Microsecond
)

// A fleet is simulated servers on a simulated clock.
type fleet struct {
	*route.Router
	mu      sync.Mutex
	servers []*server
}

type server struct {
	held   []int
	builds []string // newest first
	dead   bool
	paused bool
	calls  int
}

func newFleet(holdings ...[]int) *fleet {
	f := &fleet{Router: route.New(len(holdings))}
	for _, held := range holdings {
		f.servers = append(f.servers, &server{held: held, builds: []string{"v1"}})
	}
	return f
}

func ring() *fleet { return newFleet([]int{0, 1}, []int{1, 2}, []int{2, 3}, []int{0, 3}) }

func (f *fleet) set(i int, change func(*server)) {
	f.mu.Lock()
	defer f.mu.Unlock()
	change(f.servers[i])
}

func (f *fleet) get(i int) (now server) {
	f.set(i, func(s *server) { now = *s })
	return now
}

func (f *fleet) swap(i int, build string) {
	f.set(i, func(s *server) { s.builds = []string{build, s.builds[0]} })
}

func (f *fleet) reach(ctx context.Context, i int) (server, error) {
	for {
		select {
		case <-ctx.Done():
			return server{}, ctx.Err()
		case <-time.After(roundTrip):
		}
		if s := f.get(i); s.dead {
			return s, rpc.Errorf(rpc.Unavailable, "server %d refuses connections", i)
		} else if !s.paused {
			return s, nil
		}
	}
}

// A job asks for a key of each of some partitions, and notes which build answers for each.
type job struct {
	fleet   *fleet
	wanted  []int
	build   string
	answers map[int]string
}

func (j *job) Columns() []string { return []string{"age"} }
func (j *job) Len() int          { return len(j.wanted) }

func (j *job) Probe() route.Probe {
	return func(ctx context.Context, i int) (tables []route.Table, err error) {
		s, err := j.fleet.reach(ctx, i)
		for age, build := range s.builds {
			tables = append(tables, route.Table{Build: build, Count: count, Columns: j.Columns(), Held: s.held, Age: age})
		}
		return tables, err
	}
}

func (j *job) Split(t *route.Table, _ int) ([]int, error) {
	j.build, j.answers = t.Build, map[int]string{}
	if t.Build == "" {
		return nil, rpc.Errorf(rpc.Internal, "no server has answered a probe")
	}
	return slices.Clone(j.wanted), nil
}

func (j *job) Prepare(i int, partitions []int) route.Call { return &call{j, i, j.build, partitions} }

type call struct {
	job        *job
	server     int
	build      string
	partitions []int
}

func (c *call) Run(ctx context.Context) error {
	c.job.fleet.set(c.server, func(s *server) { s.calls++ })
	s, err := c.job.fleet.reach(ctx, c.server)
	if err == nil && !slices.Contains(s.builds, c.build) {
		return rpc.Errorf(rpc.FailedPrecondition, "no such build")
	}
	if err == nil && slices.ContainsFunc(c.partitions, func(p int) bool { return !slices.Contains(s.held, p) }) {
		return rpc.Errorf(rpc.OutOfRange, "not held")
	}
	return err
}

func (c *call) Merge() error {
	for _, p := range c.partitions {
		c.job.answers[p] = c.build
	}
	return nil
}

// lookUp returns the one build that answered for all partitions, and the time taken.
func (f *fleet) lookUp(t *testing.T) (string, time.Duration) {
	t.Helper()
	j, began := &job{fleet: f, wanted: []int{0, 1, 2, 3}}, time.Now()
	ctx, cancel := context.WithTimeout(t.Context(), 5*time.Second)
	defer cancel()
	require.NoError(t, f.Do(ctx, j))
	require.Equal(t, map[int]string{0: j.build, 1: j.build, 2: j.build, 3: j.build}, j.answers)
	return j.build, time.Since(began)
}

// busy looks up for a time, and returns the last build and every latency, ascending.
func (f *fleet) busy(t *testing.T, d time.Duration) (build string, latencies []time.Duration) {
	t.Helper()
	for end := time.Now().Add(d); time.Now().Before(end); time.Sleep(10 * time.Millisecond) {
		var took time.Duration
		build, took = f.lookUp(t)
		latencies = append(latencies, took)
	}
	slices.Sort(latencies)
	return build, latencies
}

func simulate(t *testing.T, name string, test func(*testing.T)) {
	t.Run(name, func(t *testing.T) {
		synctest.Test(t, func(t *testing.T) {
			defer time.Sleep(11 * time.Second) // the last probes end, and leave no goroutine
			test(t)
		})
	})
}

func TestFaults(t *testing.T) {
	simulate(t, "calls run in parallel, and spread over the replicas", func(t *testing.T) {
		f := ring()
		f.lookUp(t)
		_, latencies := f.busy(t, 10*time.Second)
		assert.Equal(t, roundTrip, slices.Max(latencies))
		for i := range f.servers {
			assert.InDelta(t, len(latencies)/2, f.get(i).calls, float64(len(latencies))/4)
		}
	})
	simulate(t, "a paused and a dead server are avoided, and taken back", func(t *testing.T) {
		f := ring()
		f.busy(t, time.Second)
		f.set(0, func(s *server) { s.dead = true })
		f.set(2, func(s *server) { s.paused = true })
		_, latencies := f.busy(t, 15*time.Second)
		assert.Less(t, slices.Max(latencies), 3*time.Millisecond, "a hedge")
		assert.Equal(t, roundTrip, latencies[len(latencies)-4], "only the first lookups meet the faults")

		f.set(0, func(s *server) { s.dead, s.calls = false, 0 })
		f.set(2, func(s *server) { s.paused, s.calls = false, 0 })
		f.busy(t, 2*time.Second)
		assert.Positive(t, f.get(0).calls)
		assert.Positive(t, f.get(2).calls)
	})
	simulate(t, "a server is paused before the first lookup", func(t *testing.T) {
		f := ring()
		f.set(0, func(s *server) { s.paused = true })
		_, took := f.lookUp(t)
		assert.Less(t, took, 60*time.Millisecond)
	})
	simulate(t, "a lost partition fails only its own keys", func(t *testing.T) {
		f := newFleet([]int{0, 1}, []int{2}, []int{3})
		f.set(2, func(s *server) { s.dead = true })
		require.EqualError(t, f.Do(t.Context(), &job{fleet: f, wanted: []int{0, 3}}), "no server holds partition 3 of 4; rpc: UNAVAILABLE: server 2 refuses connections")
		require.NoError(t, f.Do(t.Context(), &job{fleet: f, wanted: []int{0, 2}}))
		f.set(2, func(s *server) { s.dead = false })
		f.lookUp(t)
	})
	simulate(t, "the only holder is paused", func(t *testing.T) {
		f := newFleet([]int{0, 1}, []int{2, 3})
		f.lookUp(t)
		f.set(1, func(s *server) { s.paused = true })
		ctx, cancel := context.WithTimeout(t.Context(), 3*time.Second)
		defer cancel()
		err := f.Do(ctx, &job{fleet: f, wanted: []int{0, 3}})
		assert.ErrorIs(t, err, context.DeadlineExceeded)
		assert.Equal(t, rpc.DeadlineExceeded, rpc.CodeOf(err))
	})
	simulate(t, "partitions move between servers", func(t *testing.T) {
		f := newFleet([]int{0, 1}, []int{2, 3})
		f.lookUp(t)
		f.set(0, func(s *server) { s.held = []int{0, 2} })
		f.set(1, func(s *server) { s.held = []int{1, 3} })
		f.lookUp(t)
	})
}

func TestVersions(t *testing.T) {
	expect := func(t *testing.T, f *fleet, want string) {
		t.Helper()
		build, _ := f.busy(t, 1500*time.Millisecond)
		assert.Equal(t, want, build)
	}
	simulate(t, "a build is used once it is whole, and so is a rollback", func(t *testing.T) {
		f := newFleet([]int{0, 1}, []int{2, 3})
		f.swap(0, "v2")
		expect(t, f, "v1")
		f.swap(1, "v2")
		expect(t, f, "v2")
		f.swap(1, "v1")
		expect(t, f, "v2")
		f.swap(0, "v1")
		expect(t, f, "v1")
	})
	simulate(t, "a client that was idle sees the new build at once", func(t *testing.T) {
		f := ring()
		f.lookUp(t)
		for i := range f.servers {
			f.swap(i, "v2")
		}
		time.Sleep(4 * time.Second)
		build, _ := f.lookUp(t)
		assert.Equal(t, "v2", build)
	})
	simulate(t, "the new build loses a holder to a pause", func(t *testing.T) {
		f := ring()
		f.swap(0, "v2")
		f.swap(2, "v2")
		expect(t, f, "v2")
		f.set(2, func(s *server) { s.paused = true })
		expect(t, f, "v1")
	})
	simulate(t, "no build is whole", func(t *testing.T) {
		f := newFleet([]int{0, 1}, []int{2, 3})
		f.set(1, func(s *server) { s.builds = []string{"v2"} })
		assert.ErrorContains(t, f.Do(t.Context(), &job{fleet: f, wanted: []int{0, 3}}), "the servers hold different versions")
	})
	for seed := range uint64(10) {
		simulate(t, fmt.Sprint("rolling swaps with a faulty server, seed ", seed), func(t *testing.T) {
			f, random := ring(), rand.New(rand.NewPCG(seed, 0))
			for version := 2; version < 5; version++ {
				build, faulty := fmt.Sprint("v", version), random.IntN(4)
				f.set(faulty, func(s *server) { s.dead, s.paused = seed%2 == 0, seed%2 == 1 })
				for _, i := range random.Perm(4) {
					f.swap(i, build)
					f.busy(t, time.Duration(random.IntN(700))*time.Millisecond)
				}
				f.set(faulty, func(s *server) { s.dead, s.paused = false, false })
				expect(t, f, build)
			}
		})
	}
}
