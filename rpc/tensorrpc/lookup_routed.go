package tensorrpc

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"

	"github.com/tensorbop/tensorbop/arena"
	"github.com/tensorbop/tensorbop/internal/partition"
	"github.com/tensorbop/tensorbop/rpc"
	"github.com/tensorbop/tensorbop/rpc/tensorrpc/internal/msg"
	"github.com/tensorbop/tensorbop/rpc/tensorrpc/internal/route"
	"github.com/tensorbop/tensorbop/tensor/store"
)

// lookUpRouted is Lookup for a client of several servers.
func (c *Client) lookUpRouted(ctx context.Context, q LookupQuery, config *config) (Columns, error) {
	if q.count() != max(len(q.Keys), len(q.IDs), len(q.SignedIDs), len(q.Rows)) {
		return Columns{}, failed(badRequest("a lookup takes one of keys, ids, signed ids and rows"))
	}
	j := &routedLookup{client: c, query: q, arena: config.arena, options: config.call, checksums: config.checksums}
	err := c.router.Do(ctx, j)
	if _, lacking := errors.AsType[*route.NotHeldError](err); lacking {
		err = rpc.Errorf(rpc.Unavailable, "%w: %w", store.ErrNotHeld, err)
	} else if errors.Is(err, route.ErrAmbiguous) {
		err = fmt.Errorf("%w: %w", store.ErrKey, err)
	}
	if err != nil {
		return Columns{}, failed(err)
	}
	columns, err := j.answer.finish(j.arena)
	return columns, failed(err)
}

// A routedLookup is a route.Job.
type routedLookup struct {
	client    *Client
	query     LookupQuery
	arena     *arena.Arena
	options   []rpc.CallOption
	checksums bool

	build string
	// order holds the positions of the keys, partition by partition, and starts says where
	// each partition's begin.
	order, starts []int32
	answer        merger
}

func (j *routedLookup) Columns() []string { return j.query.Columns }
func (j *routedLookup) Len() int          { return j.query.count() }

func (j *routedLookup) Probe() route.Probe {
	servers, options := j.client.servers, slices.Clone(j.options)
	return func(ctx context.Context, i int) ([]route.Table, error) {
		tables, err := heldTables(ctx, servers[i].conn, options)
		return tables, servers[i].nameInError(err)
	}
}

func heldTables(ctx context.Context, conn *rpc.Client, options []rpc.CallOption) (tables []route.Table, err error) {
	res, err := msg.TensorStorePartitionsMethod.Call(ctx, conn, new(msg.PartitionsRequest), options...)
	if errors.Is(err, rpc.ErrNoMethod) { // so the server has no partitions
		return nil, nil
	}
	if err != nil {
		return nil, err
	}
	for _, m := range res.Tables {
		count := m.Count.Value
		if m.Build.Value == "" || count == 0 || count > partition.Max || slices.ContainsFunc(m.Held, func(p uint32) bool { return p >= count }) {
			return nil, corruptf("the server's list of partitions is impossible")
		}
		t := route.Table{Build: m.Build.Value, Count: int(count), Keys: m.Keys.Value, Columns: m.Columns, Age: int(min(m.Age.Value, partition.Max))}
		for _, p := range m.Held {
			t.Held = append(t.Held, int(p))
		}
		tables = append(tables, t)
	}
	return tables, nil
}

func (j *routedLookup) Split(t *route.Table, held int) (needed []int, err error) {
	n := j.Len()
	if len(j.query.Rows) > 0 && t.Count > 1 {
		return nil, fmt.Errorf("%w: the servers of a partitioned table each number their own rows: look up keys", errors.ErrUnsupported)
	}
	memory := make([]int32, 2*n+t.Count+1)
	partitions := memory[:n]
	j.build, j.order, j.starts, j.answer = t.Build, memory[n:2*n], memory[2*n:], merger{count: n}
	for i := range partitions {
		partitions[i] = int32(j.query.partitionOf(i, t, held))
		j.starts[partitions[i]]++
	}
	for p := range t.Count {
		if j.starts[p] > 0 || n == 0 && p == held {
			needed = append(needed, p)
		}
	}
	for p := range t.Count {
		j.starts[p+1] += j.starts[p]
	}
	for i := n - 1; i >= 0; i-- {
		j.starts[partitions[i]]--
		j.order[j.starts[partitions[i]]] = int32(i)
	}
	return needed, nil
}

// partitionOf returns the partition of key i. For a key of the wrong kind it returns
// held, whose server then says what is wrong.
func (q *LookupQuery) partitionOf(i int, t *route.Table, held int) int {
	switch {
	case t.Count == 1:
	case len(q.IDs) > 0:
		return partition.OfInteger(q.IDs[i], t.Count)
	case len(q.SignedIDs) > 0:
		return partition.OfInteger(uint64(q.SignedIDs[i]), t.Count)
	default:
		if p, ok := partition.OfText(q.Keys[i], t.Keys, t.Count); ok {
			return p
		}
	}
	return held
}

func (j *routedLookup) Prepare(server int, partitions []int) route.Call {
	c := partCalls.Get().(*partCall)
	c.job, c.server, c.build, c.positions = j, j.client.servers[server], j.build, c.positions[:0]
	for _, p := range partitions {
		c.positions = append(c.positions, j.order[j.starts[p]:j.starts[p+1]]...)
	}
	// The call may outlive the lookup, so it shares no slice with the caller.
	q, own := &j.query, &c.query
	*own = LookupQuery{
		Columns: append(own.Columns[:0], q.Columns...), DType: q.DType,
		Keys: pick(own.Keys, q.Keys, c.positions), IDs: pick(own.IDs, q.IDs, c.positions),
		SignedIDs: pick(own.SignedIDs, q.SignedIDs, c.positions), Rows: pick(own.Rows, q.Rows, c.positions),
	}
	c.config.checksums, c.options = j.checksums, append(append(c.options[:0], j.options...), c.inArena)
	return c
}

// pick returns the elements of from at positions, in the memory of buf.
func pick[T any](buf, from []T, positions []int32) []T {
	buf = buf[:0]
	for i := 0; i < len(positions) && len(from) > 0; i++ {
		buf = append(buf, from[positions[i]])
	}
	return buf
}

// A partCall asks one server for some of a lookup's keys.
type partCall struct {
	job       *routedLookup // only for Merge
	server    server
	build     string
	positions []int32 // of its keys in the lookup
	query     LookupQuery
	config    config
	inArena   rpc.CallOption
	options   []rpc.CallOption
	request   msg.LookupRequest
	answer    Columns
}

var partCalls = sync.Pool{New: func() any {
	memory := arena.New()
	return &partCall{config: config{arena: memory}, inArena: rpc.WithArena(memory)}
}}

func (c *partCall) Run(ctx context.Context) error {
	seed, err := c.query.prepare(&c.request, &c.config)
	if err != nil {
		return err
	}
	c.request.Build = text(c.build)
	res, err := lookupMethod.Call(ctx, c.server.conn, &c.request, c.options...)
	if err == nil {
		c.answer, err = c.query.check(res, &c.config, seed)
	}
	return c.server.nameInError(err)
}

// maxPooledAnswer keeps one large lookup from pinning its memory.
const maxPooledAnswer = 4 << 20

func (c *partCall) Merge() error {
	err := c.server.nameInError(c.job.answer.add(c.answer, c.positions, c.job.arena))
	if c.config.arena.Size() <= maxPooledAnswer {
		c.config.arena.Reset()
		clear(c.query.Keys)
		c.job, c.server, c.answer = nil, server{}, Columns{}
		partCalls.Put(c)
	}
	return err
}

// gatherRouted is Gather for keys of a table that is spread over the client's servers.
func (c *Client) gatherRouted(ctx context.Context, q Query, config *config) (Rows, error) {
	got, err := c.lookUpRouted(ctx, LookupQuery{Columns: []string{q.Tensor}, Keys: q.Keys, IDs: q.IDs, DType: q.DType}, config)
	if err != nil {
		return Rows{}, err
	}
	column := got.Columns[0]
	if len(column.Nulls) > 0 {
		return Rows{}, failed(fmt.Errorf("%w for the key at position %d in tensor %q: Lookup tells nulls from values", store.ErrNull, column.Nulls[0], q.Tensor))
	}
	return Rows{column.Tensor, got.Missing}, nil
}
