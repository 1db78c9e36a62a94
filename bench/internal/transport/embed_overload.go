package transport

import (
	"context"
	"errors"
	"runtime"
	"slices"
	"sync"
	"time"

	"github.com/tensorbop/tensorbop/bench/internal/harness"
	"github.com/tensorbop/tensorbop/rpc"
	"github.com/tensorbop/tensorbop/rpc/embedrpc"
)

const (
	modelTime    = 10 * time.Millisecond // for a batch
	requestTexts = 8
	overload     = 5
	loadTime     = 3 * time.Second
)

func setUpOverload(env *harness.Env) ([]harness.Contender, error) {
	usual, err := overloaded(env, "tensorbop")
	if err != nil {
		return nil, err
	}
	short, err := overloaded(env, "tensorbop-delay-50ms", embedrpc.WithMaxQueueDelay(50*time.Millisecond))
	return []harness.Contender{usual, short}, err
}

func overloaded(env *harness.Env, name string, opts ...embedrpc.Option) (c harness.Contender, err error) {
	service, err := embedrpc.NewService(embedrpc.Model{Dimensions: batchWidth, Embed: func(context.Context, *embedrpc.Batch) error {
		time.Sleep(modelTime)
		return nil
	}}, opts...)
	if err != nil {
		return c, err
	}
	server := rpc.NewServer()
	env.Cleanup(func() { server.Close() })
	service.Register(server)
	l, err := rpc.Listen("tcp://127.0.0.1:0", nil)
	if err != nil {
		return c, err
	}
	go func() { _ = server.Serve(l) }()
	conn, err := rpc.Dial(l.URL())
	if err != nil {
		return c, err
	}
	env.Cleanup(func() { conn.Close() })
	client, request := embedrpc.NewClient(conn), embedrpc.Request{Texts: sentences(requestTexts)}
	call := func() error {
		_, err := client.Embed(context.Background(), request) // which checks the matrix's shape
		return err
	}
	var metrics map[string]float64
	return harness.Contender{
		Name: name, Check: call,
		Timed: func(int) (median time.Duration, err error) {
			median, metrics, err = offerLoad(call)
			return median, err
		},
		Metrics: func(int) map[string]float64 { return metrics },
	}, nil
}

// offerLoad starts calls on a schedule, however slowly they are answered.
func offerLoad(call func() error) (median time.Duration, metrics map[string]float64, err error) {
	const gap = modelTime * requestTexts / batchTexts / overload
	var mu sync.Mutex
	var calls sync.WaitGroup
	var accepted, refused []time.Duration
	before, start := heldBytes(), time.Now()
	for due := time.Duration(0); due < loadTime; due += gap {
		time.Sleep(due - time.Since(start))
		calls.Go(func() {
			began := time.Now()
			failure := call()
			took := time.Since(began)
			mu.Lock()
			defer mu.Unlock()
			switch {
			case failure == nil:
				accepted = append(accepted, took)
			case errors.Is(failure, embedrpc.ErrOverloaded):
				refused = append(refused, took)
			default:
				err = failure
			}
		})
	}
	held := heldBytes() - before
	if calls.Wait(); err != nil || len(accepted) == 0 || len(refused) == 0 {
		return 0, nil, errors.Join(errors.New("calls must be accepted and refused, and none may fail"), err)
	}
	slices.Sort(accepted)
	slices.Sort(refused)
	return accepted[len(accepted)/2], map[string]float64{
		"accepted_p99_ms":  accepted[len(accepted)*99/100].Seconds() * 1e3,
		"refused_p99_ms":   refused[len(refused)*99/100].Seconds() * 1e3,
		"texts_per_second": float64(requestTexts*len(accepted)) / time.Since(start).Seconds(),
		"held_MB":          max(held, 0) / 1e6,
	}, nil
}

func heldBytes() float64 {
	runtime.GC()
	runtime.GC() // empties the pools
	var stats runtime.MemStats
	runtime.ReadMemStats(&stats)
	return float64(stats.HeapAlloc + stats.StackInuse)
}
