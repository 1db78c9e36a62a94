package files

import (
	"context"
	"slices"
	"time"

	"github.com/tensorbop/tensorbop/arena"
	"github.com/tensorbop/tensorbop/bench/internal/harness"
	"github.com/tensorbop/tensorbop/bench/internal/servers"
	"github.com/tensorbop/tensorbop/rpc/tensorrpc"
	"github.com/tensorbop/tensorbop/tensor"
)

const servedRows = 1_000_000

// gathers has one caller fetch the rows of this many string keys at a time, over TCP.
func gathers(keys int) func(*harness.Env) ([]harness.Contender, error) {
	return func(env *harness.Env) ([]harness.Contender, error) {
		r := newRequests(servedRows, keys, stringKeys)
		contenders, err := ourGathers(env, r)
		if err != nil || !env.Wants("redis") && !env.Wants("go-redis") || !servers.Installed("redis-server") {
			return contenders, err
		}
		redis, err := loadRedis(env, servedRows, stringKeys)
		if err != nil {
			return nil, err
		}
		return append(contenders, eachTimed(r.rival("redis", redis.fetchBare), redis.Server), eachTimed(r.rival("go-redis", redis.fetch), redis.Server)), nil
	}
}

func ourGathers(env *harness.Env, r *requests[string]) ([]harness.Contender, error) {
	path, _, err := buildTable(env, servedRows, stringKeys)
	if err != nil {
		return nil, err
	}
	server, err := servers.Tensorbop(env, path, nil)
	if err != nil {
		return nil, err
	}
	client, err := tensorrpc.Dial(server.Address)
	if err != nil {
		return nil, err
	}
	env.Cleanup(func() { _ = client.Close() })
	memory := arena.New()
	gather := func(name string, opts ...tensorrpc.Option) harness.Contender {
		return eachTimed(r.contender(name, tensor.BF16, func(_ []byte, first int) ([]byte, error) {
			memory.Reset()
			rows, err := client.Gather(context.Background(), tensorrpc.Query{Tensor: tableName, Keys: r.keys[first:][:r.batch]}, opts...)
			return rows.Data, err
		}), server)
	}
	// The steady state: the server has mapped and checked every block once.
	for keys := range slices.Chunk(r.keys[:servedRows/4], 4096) {
		if _, err := client.Gather(context.Background(), tensorrpc.Query{Tensor: tableName, Keys: keys}); err != nil {
			return nil, err
		}
	}
	return []harness.Contender{
		gather("tensorbop"), gather("tensorbop-arena", tensorrpc.WithArena(memory)), gather("tensorbop-checksum", tensorrpc.WithChecksums()),
	}, nil
}

// eachTimed adds to c the latency of each call, and the processor time of both sides.
func eachTimed(c harness.Contender, server *servers.Server) harness.Contender {
	var latencies []time.Duration
	var cpu time.Duration
	c.Start = func() { latencies, cpu = latencies[:0], 0 }
	c.Metrics = func(int) map[string]float64 { return harness.CallMetrics(latencies, cpu) }
	c.Timed = func(n int) (time.Duration, error) {
		latencies = slices.Grow(latencies, n)
		cpu -= harness.CPUTime() + server.CPUTime()
		start, elapsed := time.Now(), time.Duration(0)
		for range n {
			if err := c.Run(1); err != nil {
				return 0, err
			}
			now := time.Since(start)
			latencies, elapsed = append(latencies, now-elapsed), now
		}
		cpu += harness.CPUTime() + server.CPUTime()
		return elapsed, nil
	}
	return c
}
