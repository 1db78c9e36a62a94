// Package transport is the benchmark group "transport": tensorbop against a raw
// socket, gRPC, connect-go, drpc and Arrow Flight, on loopback.
//
// Each contender has a server process of its own. All servers send from a mapping
// of the same file, and all sockets
// have the same congestion control. A client is done with a message once it has
// it in memory; rivals are not made to copy it anywhere.
//
//   - shard-*: a stream of shards of a file that is larger than the processor's
//     caches. An operation is one shard.
//   - embedding-stream: a stream of vectors of 1,536 bfloat16, each with an id. They
//     go round 256 vectors, and so are in the cache, as a model's output is.
//   - unary-1, unary-64: one caller or 64 have an id and 64 bytes echoed.
//   - tls-*: the same over TLS 1.3.
//
// Allocations are the client's; the metric server_allocs has the server's. CPU
// time is that of both processes, the kernel's part included.
package transport

import (
	"bytes"
	"errors"
	"fmt"
	"maps"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/zeebo/xxh3"

	"github.com/tensorbop/tensorbop/bench/internal/congestion"
	"github.com/tensorbop/tensorbop/bench/internal/harness"
)

const (
	idSize        = 16
	embeddingSize = 1536 * 2
	echoSize      = 64
)

// A kind is what a workload does.
type kind string

const (
	shards     kind = "shards"
	embeddings kind = "embeddings"
	unary      kind = "unary"
	batches    kind = "batches" // of the group "embed"
)

// A client is a contender's connection to its server.
type client interface {
	// stream receives the first n messages of the job, and shows got each payload.
	stream(n int, got func(payload []byte)) error
	// caller returns a function, for one goroutine, that has a payload echoed.
	caller() func(payload []byte) ([]byte, error)
	Close() error
}

// A system is a contender.
type system struct {
	serve func(*job, listener) error
	dial  func(j *job, address string) (client, error)
}

var systems = map[string]system{
	"tensorbop":          ours{}.system(),
	"tensorbop-default":  ours{fresh: true}.system(),
	"tensorbop-checksum": ours{checksums: true}.system(),
	"tensorbop-http1":    ours{scheme: "http"}.system(),
	"tensorbop-http2":    ours{scheme: "h2c"}.system(),
	"raw":                {serveRaw, dialRaw},
	"grpc":               grpcSetup{}.system(),
	"grpc-tuned":         grpcSetup{tuned: true}.system(),
	"drpc":               {serveDRPC, dialDRPC},
	"connect":            {serveConnect, dialConnect},
	"flight":             {serveFlight, dialFlight},
}

// Group returns the group.
func Group() harness.Group {
	few := []string{"tensorbop", "raw", "grpc-tuned"}
	all := func(more ...string) []string {
		return slices.Concat(few, []string{"grpc", "drpc", "tensorbop-default"}, more)
	}
	return harness.Group{Name: "transport", Sample: 25 * time.Millisecond, Turns: 3, Workloads: []harness.Workload{
		workload("shard-1MiB", job{Kind: shards, Size: 1 << 20}, all("flight", "tensorbop-checksum", "tensorbop-http1", "tensorbop-http2", "connect")),
		workload("shard-64KiB", job{Kind: shards, Size: 64 << 10}, all("flight", "tensorbop-checksum")),
		workload("embedding-stream", job{Kind: embeddings, Size: embeddingSize}, all("tensorbop-http1", "tensorbop-http2", "connect")),
		workload("unary-1", job{Kind: unary, Callers: 1}, all("tensorbop-http1", "tensorbop-http2", "connect")),
		workload("unary-64", job{Kind: unary, Callers: 64}, all("tensorbop-http2", "connect")),
		workload("tls-shard-1MiB", job{Kind: shards, Size: 1 << 20, TLS: true}, few),
		workload("tls-unary-1", job{Kind: unary, Callers: 1, TLS: true}, few),
	}}
}

func workload(name string, j job, contenders []string) harness.Workload {
	return harness.Workload{Name: name, Bytes: int64(j.Size), Setup: func(env *harness.Env) (out []harness.Contender, err error) {
		congestion.Announce()
		if err := j.create(env); err != nil {
			return nil, err
		}
		for _, name := range contenders {
			if !env.Wants(name) {
				continue
			}
			r := &runner{job: &j}
			if r.server, err = startServer(env, name, &j); err != nil {
				return nil, fmt.Errorf("%s: %w", name, err)
			}
			if r.client, err = systems[name].dial(&j, r.server.address); err != nil {
				return nil, fmt.Errorf("%s: %w", name, err)
			}
			env.Cleanup(func() { _ = r.client.Close() })
			for range j.Callers {
				r.callers = append(r.callers, &caller{echo: r.client.caller()})
			}
			out = append(out, harness.Contender{Name: name, Check: r.check, Timed: r.timed, Start: r.start, Metrics: r.metrics})
		}
		return out, nil
	}}
}

// A runner runs one contender, and keeps its accounts.
type runner struct {
	job     *job
	server  *server
	client  client
	callers []*caller

	cpu          time.Duration
	serverAllocs uint64
}

type caller struct {
	echo      func([]byte) ([]byte, error)
	latencies []time.Duration
	err       error
}

func (r *runner) check() error {
	if r.job.Kind == unary {
		return r.call(16 * len(r.callers))
	}
	hash, want, n := xxh3.New(), xxh3.New(), min(r.job.messages(), 4096)
	for i := range n {
		_, _ = want.Write(r.job.payload(i))
	}
	if err := r.client.stream(n, func(payload []byte) { _, _ = hash.Write(payload) }); err != nil {
		return err
	}
	if hash.Sum64() != want.Sum64() {
		return errors.New("the stream differs from the file")
	}
	return nil
}

func (r *runner) timed(n int) (time.Duration, error) {
	for _, c := range r.callers {
		c.latencies = slices.Grow(c.latencies, min(n, 8*n/len(r.callers)))
	}
	before, err := r.server.usage()
	if err != nil {
		return 0, err
	}
	cpu, start := harness.CPUTime(), time.Now()
	if r.job.Kind == unary {
		err = r.call(n)
	} else {
		err = r.receive(n)
	}
	took := time.Since(start)
	r.cpu += harness.CPUTime() - cpu
	after, usageErr := r.server.usage()
	r.cpu += after.cpu - before.cpu
	r.serverAllocs += after.allocs - before.allocs
	return took, errors.Join(err, usageErr)
}

// receive takes n messages, in as few streams as the file's size allows.
func (r *runner) receive(n int) error {
	missing := n * r.job.Size
	got := func(payload []byte) { missing -= len(payload) }
	for ; n > 0; n -= r.job.messages() {
		if err := r.client.stream(min(n, r.job.messages()), got); err != nil {
			return err
		}
	}
	if missing != 0 {
		return fmt.Errorf("%d bytes are missing", missing)
	}
	return nil
}

// call has the callers make n calls between them, and checks each reply.
func (r *runner) call(n int) error {
	var wg sync.WaitGroup
	var next atomic.Int64
	for _, c := range r.callers {
		wg.Go(func() {
			for i := next.Add(1); i <= int64(n) && c.err == nil; i = next.Add(1) {
				payload, start := r.job.data[i%1024*echoSize:][:echoSize], time.Now()
				reply, err := c.echo(payload)
				c.latencies = append(c.latencies, time.Since(start))
				if c.err = err; err == nil && !bytes.Equal(reply, payload) {
					c.err = errors.New("the reply differs from the request")
				}
			}
		})
	}
	wg.Wait()
	for _, c := range r.callers {
		if c.err != nil {
			return c.err
		}
	}
	return nil
}

func (r *runner) start() {
	r.cpu, r.serverAllocs = 0, 0
	for _, c := range r.callers {
		c.latencies = c.latencies[:0]
	}
}

func (r *runner) metrics(ops int) map[string]float64 {
	m := map[string]float64{"server_allocs": float64(r.serverAllocs*100/uint64(ops)) / 100}
	if r.job.Kind != unary {
		m["cpu_s_per_gb"] = float64(r.cpu) / float64(ops*r.job.Size)
		return m
	}
	var all []time.Duration
	for _, c := range r.callers {
		all = append(all, c.latencies...)
	}
	maps.Copy(m, harness.CallMetrics(all, r.cpu))
	return m
}
