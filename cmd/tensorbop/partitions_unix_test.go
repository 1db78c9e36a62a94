//go:build unix

package main

import (
	"context"
	"fmt"
	"math/rand/v2"
	"slices"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/tensorbop/tensorbop/internal/testing/testtable"
	"github.com/tensorbop/tensorbop/rpc"
	"github.com/tensorbop/tensorbop/rpc/tensorrpc"
	"github.com/tensorbop/tensorbop/tensor/store"
)

const fleetRows = 5000

// A fleet is four server processes that hold each of four partitions twice, and callers
// who check every answer until the test ends.
type fleet struct {
	t       *testing.T
	servers []*serveProcess
	answers [4]atomic.Int64 // the lookups that each server has answered
	version atomic.Int64    // of the last answer

	mu        sync.Mutex
	latencies []time.Duration
}

func startFleet(t *testing.T, args ...string) *fleet {
	f := &fleet{t: t}
	var conns []*rpc.Client
	for i := range f.answers {
		p := startServe(t, nil, []string{"tcp"}, append(args, "--hold", fmt.Sprintf("%d,%d", i, (i+1)%4))...)
		conn, err := rpc.Dial(p.urls[0], rpc.WithHook(func(_ context.Context, call rpc.Stats) {
			if call.Method.Name == "Lookup" && call.Err == nil {
				f.answers[i].Add(1)
			}
		}))
		require.NoError(t, err)
		t.Cleanup(func() { conn.Close() })
		f.servers, conns = append(f.servers, p), append(conns, conn)
	}
	client := tensorrpc.NewClient(conns[0], conns[1:]...)
	var callers sync.WaitGroup
	t.Cleanup(callers.Wait)
	for range 3 {
		callers.Go(func() {
			for t.Context().Err() == nil && !t.Failed() {
				f.lookUp(client)
			}
		})
	}
	return f
}

func (f *fleet) lookUp(client *tensorrpc.Client) {
	ctx, cancel := context.WithTimeout(context.Background(), time.Minute)
	defer cancel()
	began := time.Now()
	version, err := testtable.CheckLookup(ctx, client, testtable.Keys(rand.IntN(fleetRows-100), 256), fleetRows)
	assert.NoError(f.t, err)
	f.version.Store(int64(version))
	f.mu.Lock()
	f.latencies = append(f.latencies, time.Since(began))
	f.mu.Unlock()
	time.Sleep(time.Millisecond)
}

func (f *fleet) await(what string, done func() bool) {
	f.t.Helper()
	require.Eventually(f.t, func() bool { return done() || f.t.Failed() }, time.Minute, 5*time.Millisecond, what)
}

// p99 waits for at least 300 more lookups and for d, and returns their 99th percentile.
func (f *fleet) p99(d time.Duration) (p99 time.Duration) {
	f.mu.Lock()
	f.latencies = nil
	f.mu.Unlock()
	time.Sleep(d)
	f.await("lookups go on", func() bool {
		f.mu.Lock()
		defer f.mu.Unlock()
		if slices.Sort(f.latencies); len(f.latencies) >= 300 {
			p99 = f.latencies[len(f.latencies)*99/100]
		}
		return p99 > 0
	})
	return p99
}

func (f *fleet) awaitVersion(version int64) {
	f.t.Helper()
	f.await(fmt.Sprint("version ", version), func() bool { return f.version.Load() == version })
}

func TestNoLookupFailsWhileOneServerIsKilledAndAnotherPaused(t *testing.T) {
	t.Parallel()
	dir := testtable.Folder(t, fleetRows, 1, 4)
	f := startFleet(t, dir)
	before := f.p99(0)
	require.NoError(t, f.servers[0].Process.Kill())
	require.NoError(t, f.servers[2].Process.Signal(syscall.SIGSTOP))
	t.Log("p99 before:", before, "during:", f.p99(2500*time.Millisecond))

	// The two that are left swap at different moments.
	require.NoError(t, testtable.Write(dir, fleetRows, 2, store.WithPartitions(4)))
	require.NotContains(t, f.servers[1].hangUp(), "ERROR")
	f.p99(0)
	require.NotContains(t, f.servers[3].hangUp(), "ERROR")
	f.awaitVersion(2)

	// Both come back, and are used again.
	require.NoError(t, f.servers[2].Process.Signal(syscall.SIGCONT))
	f.servers[2].hangUp()
	startServe(t, nil, nil, dir, "--hold", "0,1", "--listen", f.servers[0].urls[0])
	for _, i := range []int{0, 2} {
		answered := f.answers[i].Load()
		f.await(fmt.Sprint("server ", i, " is taken back"), func() bool { return f.answers[i].Load() > answered+10 })
	}
}
