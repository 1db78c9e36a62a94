package files

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/tensorbop/tensorbop/arena"
	"github.com/tensorbop/tensorbop/bench/internal/harness"
	"github.com/tensorbop/tensorbop/bench/internal/servers"
	"github.com/tensorbop/tensorbop/rpc"
	"github.com/tensorbop/tensorbop/rpc/tensorrpc"
	"github.com/tensorbop/tensorbop/tensor/store"
)

// featureTables converts the table once for each number of partitions.
func featureTables(env *harness.Env, partitions ...int) (paths []string, err error) {
	scratch := new(harness.Env)
	defer scratch.Close()
	input, err := writeParquet(scratch, rowCount(env))
	for i := 0; i < len(partitions) && err == nil; i++ {
		var path string
		path, err = convertFeatures(env, input, partitions[i])
		paths = append(paths, path)
	}
	return paths, err
}

// warmBatches is how many lookups touch nearly every block of a table: the steady state,
// in which each block has been mapped and checked.
func warmBatches(env *harness.Env) int { return rowCount(env) / 2500 }

// setUpFeatureLookup looks up all columns in this process.
func setUpFeatureLookup(env *harness.Env) ([]harness.Contender, error) {
	paths, err := featureTables(env, 0, featurePartitions)
	if err != nil {
		return nil, err
	}
	b := newFeatureBatches(rowCount(env), batches)
	var contenders []harness.Contender
	for i, name := range []string{"tensorbop", "tensorbop-4-partitions"} {
		f, err := store.Open(paths[i])
		if err != nil {
			return nil, err
		}
		env.Cleanup(func() { f.Close() })
		columns, err := f.Columns()
		if err != nil {
			return nil, err
		}
		var dst []store.Values
		for _, size := range featureSizes {
			dst = append(dst, store.Values{Data: make([]byte, batchSize*size), Nulls: make([]bool, batchSize)})
		}
		op := func() error { return store.LookupColumns(columns, b.advance(), nil, dst) }
		if err := repeat(op)(warmBatches(env)); err != nil {
			return nil, err
		}
		contenders = append(contenders, harness.Contender{Name: name, Run: repeat(op), Check: func() error { return errors.Join(op(), b.checkColumns(dst)) }})
	}
	return contenders, nil
}

// setUpFeatureServe has one caller look up all columns over TCP.
func setUpFeatureServe(env *harness.Env) ([]harness.Contender, error) {
	paths, err := featureTables(env, 0)
	if err != nil {
		return nil, err
	}
	server, err := servers.Tensorbop(env, paths[0], nil)
	if err != nil {
		return nil, err
	}
	client, err := dialAll(env, server)
	if err != nil {
		return nil, err
	}
	b, memory := newFeatureBatches(rowCount(env), batches), arena.New()
	contenders := []harness.Contender{
		eachTimed(b.lookups("tensorbop", client, nil), server),
		eachTimed(b.lookups("tensorbop-arena", client, memory), server),
	}
	if err := contenders[0].Run(warmBatches(env)); err != nil || !env.Wants("redis") && !env.Wants("go-redis") || !servers.Installed("redis-server") {
		return contenders, err
	}
	redis, err := startRedis(env, packedSize)
	if err != nil {
		return nil, err
	}
	return append(contenders,
		eachTimed(redis.featureLookups("redis", b, redis.fetchBare), redis.Server),
		eachTimed(redis.featureLookups("go-redis", b, redis.fetch), redis.Server),
	), redis.loadFeatures(rowCount(env))
}

func dialAll(env *harness.Env, all ...*servers.Server) (*tensorrpc.Client, error) {
	var conns []*rpc.Client
	for _, s := range all {
		conn, err := rpc.Dial(s.Address)
		if err != nil {
			return nil, err
		}
		env.Cleanup(func() { _ = conn.Close() })
		conns = append(conns, conn)
	}
	return tensorrpc.NewClient(conns[0], conns[1:]...), nil
}

// lookups receives into memory, unless that is nil.
func (b *featureBatches) lookups(name string, client *tensorrpc.Client, memory *arena.Arena) harness.Contender {
	var opts []tensorrpc.Option
	if memory != nil {
		opts = append(opts, tensorrpc.WithArena(memory))
	}
	var answer tensorrpc.Columns
	op := func() (err error) {
		if memory != nil {
			memory.Reset()
		}
		answer, err = client.Lookup(context.Background(), tensorrpc.LookupQuery{SignedIDs: b.advance()}, opts...)
		return err
	}
	return harness.Contender{Name: name, Run: repeat(op), Check: func() error {
		if err := op(); err != nil {
			return err
		}
		return b.checkAnswer(answer)
	}}
}

// featureLookups leaves the rows packed, so Redis pays nothing to get columns.
func (*redisServer) featureLookups(name string, b *featureBatches, fetch func(dst []byte, keys [][]byte) error) harness.Contender {
	dst := make([]byte, batchSize*packedSize)
	op := func() error {
		b.advance()
		return fetch(dst, b.raw[b.next:][:batchSize])
	}
	return harness.Contender{Name: name, Run: repeat(op), Check: func() error { return errors.Join(op(), b.checkPacked(dst)) }}
}

// failoverLookups is enough to last beyond the first probes of the servers that fail.
const failoverLookups = 4000

// setUpFailover serves each partition from two of four processes. The contender
// "tensorbop-faults" runs second, and begins by killing one and pausing another.
func setUpFailover(env *harness.Env) ([]harness.Contender, error) {
	paths, err1 := featureTables(env, featurePartitions)
	command, err2 := servers.Command(env)
	if err := errors.Join(err1, err2); err != nil {
		return nil, err
	}
	var fleet []*servers.Server
	for i := range featurePartitions {
		s, err := servers.Serve(env, command, paths[0], "--hold", fmt.Sprintf("%d,%d", i, (i+1)%featurePartitions))
		if err != nil {
			return nil, err
		}
		fleet = append(fleet, s)
	}
	client, err := dialAll(env, fleet...)
	if err != nil {
		return nil, err
	}
	b := newFeatureBatches(rowCount(env), batches)
	if err := b.lookups("", client, nil).Run(2 * warmBatches(env)); err != nil {
		return nil, err
	}
	return []harness.Contender{
		b.eachChecked("tensorbop", client, func() error { return nil }),
		b.eachChecked("tensorbop-faults", client, func() error { return errors.Join(fleet[0].Kill(), fleet[2].Pause()) }),
	}, nil
}

// eachChecked times lookups one by one after begin, and checks every answer off the clock.
func (b *featureBatches) eachChecked(name string, client *tensorrpc.Client, begin func() error) harness.Contender {
	var latencies []time.Duration
	c := b.lookups(name, client, nil)
	c.Timed = func(n int) (total time.Duration, err error) {
		for err = begin(); len(latencies) < n && err == nil; {
			began := time.Now()
			answer, lookupErr := client.Lookup(context.Background(), tensorrpc.LookupQuery{SignedIDs: b.advance()})
			latencies = append(latencies, time.Since(began))
			if total, err = total+latencies[len(latencies)-1], lookupErr; err == nil {
				err = b.checkAnswer(answer)
			}
		}
		return total, err
	}
	c.Metrics = func(int) map[string]float64 {
		figures := harness.CallMetrics(latencies, 0)
		delete(figures, "cpu_us_per_op")
		figures["slowest_us"] = float64(latencies[len(latencies)-1]) / 1e3
		return figures
	}
	return c
}
