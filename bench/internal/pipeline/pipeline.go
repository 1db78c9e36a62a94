// Package pipeline measures dependent calls over a path with a delay: in one
// batch, and one after another.
package pipeline

import (
	"context"
	"fmt"
	"time"

	"github.com/tensorbop/tensorbop/bench/internal/harness"
	"github.com/tensorbop/tensorbop/internal/methodid"
	"github.com/tensorbop/tensorbop/internal/testing/delayproxy"
	"github.com/tensorbop/tensorbop/rpc"
	"github.com/tensorbop/tensorbop/rpc/batch"
)

const chain = 5

// step appends a byte, so a response's length tells how many calls it has been through.
var step = rpc.NewUnaryMethod[rpc.Raw, rpc.Raw]("Chain", "Step", methodid.Of("/Chain/Step"), "", "")

// Group returns the group "batch". Its floor is a single call.
func Group() harness.Group {
	group := harness.Group{Name: "batch", Sample: 100 * time.Millisecond}
	for _, roundTrip := range []time.Duration{2 * time.Millisecond, 20 * time.Millisecond} {
		group.Workloads = append(group.Workloads, harness.Workload{
			Name:  fmt.Sprintf("chain-%d-rtt-%v", chain, roundTrip),
			Setup: func(env *harness.Env) ([]harness.Contender, error) { return setup(env, roundTrip) },
		})
	}
	return group
}

func setup(env *harness.Env, roundTrip time.Duration) ([]harness.Contender, error) {
	server := rpc.NewServer()
	env.Cleanup(func() { server.Close() })
	batch.Register(server)
	step.Register(server, func(_ context.Context, req *rpc.Raw) (*rpc.Raw, error) { return new(append(*req, 0)), nil })
	listener, err := rpc.Listen("tcp://127.0.0.1:0", nil)
	if err != nil {
		return nil, err
	}
	go func() { _ = server.Serve(listener) }()
	proxy, err := delayproxy.New(listener.Addr().String(), roundTrip)
	if err != nil {
		return nil, err
	}
	env.Cleanup(proxy.Close)
	client, err := rpc.Dial("tcp://" + proxy.Addr())
	if err != nil {
		return nil, err
	}
	env.Cleanup(func() { client.Close() })

	contender := func(name string, calls int, do func(*rpc.Client, int) (*rpc.Raw, error)) harness.Contender {
		run := func(n int) error {
			for range n {
				if response, err := do(client, calls); err != nil {
					return err
				} else if len(*response) != calls {
					return fmt.Errorf("the response has been through %d calls, not %d", len(*response), calls)
				}
			}
			return nil
		}
		return harness.Contender{
			Name: name, Run: run, Check: func() error { return run(2) },
			Metrics: func(int) map[string]float64 { // the contenders share the proxy, so count a run apart
				before := proxy.RoundTrips()
				if run(1) != nil {
					return nil
				}
				return map[string]float64{"round_trips": float64(proxy.RoundTrips() - before)}
			},
		}
	}
	return []harness.Contender{
		contender("tensorbop", chain, batched), contender("sequential", chain, sequential), contender("floor", 1, sequential),
	}, nil
}

func batched(client *rpc.Client, calls int) (*rpc.Raw, error) {
	var b batch.Batch
	last := batch.Call(&b, step, nil)
	for range calls - 1 {
		last = batch.Then(last, step)
	}
	if err := b.Run(context.Background(), client); err != nil {
		return nil, err
	}
	return last.Get()
}

func sequential(client *rpc.Client, calls int) (response *rpc.Raw, err error) {
	for i := 0; i < calls && err == nil; i++ {
		response, err = step.Call(context.Background(), client, response)
	}
	return response, err
}
