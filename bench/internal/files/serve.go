package files

import (
	"strconv"
	"time"

	"github.com/tensorbop/tensorbop/bench/internal/harness"
	"github.com/tensorbop/tensorbop/bench/internal/servers"
)

// Serve returns the group that sets the public client, against "tensorbop serve",
// beside what people run today: nginx for weights, and Redis for lookups.
func Serve() harness.Group {
	g := harness.Group{Name: "serve", Sample: 50 * time.Millisecond, Turns: 2, Workloads: []harness.Workload{
		{Name: "pull-reused", Bytes: modelSize, Setup: pulls{}.setUp},
		{Name: "pull-fresh", Bytes: modelSize, Setup: pulls{fresh: true}.setUp},
		{Name: "pull-tls", Bytes: modelSize, Setup: pulls{tls: true}.setUp},
	}}
	for _, keys := range []int{1, 16, batchSize} {
		g.Workloads = append(g.Workloads, harness.Workload{Name: "gather-" + strconv.Itoa(keys), Bytes: int64(keys * rowSize), Setup: gathers(keys)})
	}
	return g
}

// serverTime returns the processor time that the servers have used.
func serverTime(of ...*servers.Server) (sum time.Duration) {
	for _, s := range of {
		sum += s.CPUTime()
	}
	return sum
}
