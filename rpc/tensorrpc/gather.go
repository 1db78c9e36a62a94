package tensorrpc

import (
	"context"
	"errors"
	"slices"
	"sync"

	"github.com/zeebo/xxh3"

	"github.com/tensorbop/tensorbop/arena"
	"github.com/tensorbop/tensorbop/rpc"
	"github.com/tensorbop/tensorbop/rpc/tensorrpc/internal/msg"
	"github.com/tensorbop/tensorbop/tensor"
	"github.com/tensorbop/tensorbop/tensor/store"
	"github.com/tensorbop/tensorbop/wire"
)

// A Query asks for rows of one tensor, by one of Rows, Keys and IDs. They may
// repeat and come in any order.
type Query struct {
	// Tensor is the tensor's name.
	Tensor string
	// Rows are row numbers, from 0.
	Rows []int64
	// Keys serve for every kind of key, as in [store.Key].
	Keys []string
	// IDs are keys of the kind [store.Uint64Keys] or [store.Int64Keys].
	IDs []uint64
	// DType is the dtype of the result. Zero means the tensor's own.
	DType tensor.DType
}

// Rows answers a [Query]. A key that no row has is no error: it gives a row of
// zeros, so look at Missing.
//
// Its slices are garbage-collected, or with [WithArena] live until the arena's Reset
// or Close. Its Name is the query's string.
type Rows struct {
	// Tensor holds the rows in the order asked for. Its Data starts at a multiple of 16.
	tensor.Tensor
	// Missing lists, in ascending order, the positions in the query of the keys that
	// no row has. Their rows are zeros.
	Missing []int
}

// An answer is a GatherResponse, and the bytes of its description as they came.
type answer struct {
	msg.GatherResponse
	info []byte
}

// atRows is where the data starts in a GatherResponse.
const atRows = 16

func (a *answer) DecodeBebop(b []byte, d *wire.Decoder) error {
	err := a.GatherResponse.DecodeBebop(b, d)
	if err == nil {
		a.info = b[atRows+len(a.Data):]
	}
	return err
}

var (
	gatherMethod       = rpc.NewUnaryMethod[msg.GatherRequest, answer](spell(&msg.TensorStoreGatherMethod.Method))
	gatherStreamMethod = rpc.NewDuplexMethod[msg.GatherRequest, answer](spell(&msg.TensorStoreGatherStreamMethod.Method))
)

// spell returns the arguments that declare m again.
func spell(m *rpc.Method) (service, name string, id uint32, request, response string) {
	return m.Service, m.Name, m.ID, m.Request, m.Response
}

// An expectation is what the answer to a query must agree with.
type expectation struct {
	name  string
	count int
	keyed bool
	dtype tensor.DType
	query uint64 // the request's checksum, if checksums are on
}

// prepare makes req the request for q.
func (q *Query) prepare(req *msg.GatherRequest, c *config) (e expectation, err error) {
	*req = msg.GatherRequest{Tensor: wire.Some(q.Tensor), Rows: q.Rows, Keys: q.Keys, IDs: q.IDs, Dtype: text(dtypeName(q.DType))}
	req.Version = text(c.version)
	e = expectation{name: q.Tensor, count: len(q.Rows) + len(q.Keys) + len(q.IDs), keyed: len(q.Rows) == 0, dtype: q.DType}
	if c.checksums {
		req.Checksums = wire.Some(true)
		e.query, err = queryChecksum(req)
	}
	return e, err
}

func (e expectation) check(res *answer, c *config) (rows Rows, err error) {
	if c.checksums && res.Checksum != xxh3.HashSeed(res.Data, xxh3.HashSeed(res.info, e.query)) {
		return Rows{}, corruptf("the rows of tensor %q fail their checksum", e.name)
	}
	t := tensor.Tensor{Name: e.name, Data: res.Data}
	if t.DType, err = tensor.ParseDType(res.Info.Dtype.Value); err != nil {
		return Rows{}, errUnknown("dtype", res.Info.Dtype.Value)
	}
	if t.Shape, err = makeSlice[int64](c.arena, len(res.Info.RowShape)+1); err != nil {
		return Rows{}, err
	}
	t.Shape[0] = int64(e.count)
	copy(t.Shape[1:], res.Info.RowShape)
	if err := t.Validate(); err != nil {
		return Rows{}, corruptf("the server's rows: %w", err)
	}
	if int64(res.Count) != t.Shape[0] || e.dtype != 0 && t.DType != e.dtype {
		return Rows{}, corruptf("%d rows of tensor %q were asked for, and %d of %s came", e.count, e.name, res.Count, t.DType)
	}
	missing, err := positions(c.arena, res.Info.Missing, res.Count, e.keyed, "missing keys")
	if err != nil {
		return Rows{}, err
	}
	return Rows{t, missing}, nil
}

// positions checks a server's list of places among count rows, which must be empty
// unless it is possible.
func positions(a *arena.Arena, list []uint32, count uint32, possible bool, what string) ([]int, error) {
	places, err := makeSlice[int](a, len(list))
	if err != nil {
		return nil, err
	}
	for i, at := range list {
		if places[i] = int(at); !possible || at >= count || i > 0 && places[i] <= places[i-1] {
			return nil, corruptf("the server's list of %s is impossible", what)
		}
	}
	return places, nil
}

// makeSlice takes a slice from a, or from the heap if a is nil.
func makeSlice[T int | int64](a *arena.Arena, n int) ([]T, error) {
	switch {
	case n == 0:
		return nil, nil
	case a == nil:
		return make([]T, n), nil
	}
	return arena.Make[T](a, n)
}

func (c *config) gatherOptions() []rpc.CallOption {
	if c.arena == nil {
		return c.call
	}
	return append(slices.Clip(c.call), rpc.WithArena(c.arena))
}

// A gatherCall is the memory of a Gather that its result does not refer to.
type gatherCall struct {
	config  config
	request msg.GatherRequest
}

var gatherCalls = sync.Pool{New: func() any { return new(gatherCall) }}

// Gather fetches rows. A row number outside the tensor is an error; a key that no
// row has is not. A null is an error that matches [store.ErrNull]: see [Client.Lookup].
func (c *Client) Gather(ctx context.Context, q Query, opts ...Option) (rows Rows, err error) {
	call := gatherCalls.Get().(*gatherCall)
	defer func() {
		*call = gatherCall{}
		gatherCalls.Put(call)
	}()
	config, req := &call.config, &call.request
	if err := config.init("Gather", useVersion|useArena, opts); err != nil {
		return Rows{}, err
	}
	expected, err := q.prepare(req, config)
	if err != nil {
		return Rows{}, failed(err)
	}
	err = c.tryReplicas(ctx, func(ctx context.Context, conn *rpc.Client) error {
		res, err := gatherMethod.Call(ctx, conn, req, config.gatherOptions()...)
		if err == nil {
			rows, err = expected.check(res, config)
		}
		return err
	})
	if c.router != nil && config.version == "" && errors.Is(err, store.ErrNotHeld) {
		return c.gatherRouted(ctx, q, config)
	}
	return rows, err
}

// A GatherStream answers queries in order, on one connection, without waiting for
// each answer before the next query. An error ends it. One goroutine may send while
// another receives; a lone one must not send far ahead, or both sides will block.
type GatherStream struct {
	call    *rpc.DuplexCall[msg.GatherRequest, answer]
	config  *config
	request msg.GatherRequest

	mu      sync.Mutex
	pending []expectation // from head on
	head    int
}

// GatherStream starts a stream of queries. With [WithArena], and the arena reset
// between answers, it does not allocate.
func (c *Client) GatherStream(ctx context.Context, opts ...Option) (*GatherStream, error) {
	config, err := newConfig("GatherStream", useVersion|useArena, opts)
	if err != nil {
		return nil, err
	}
	s := &GatherStream{config: config}
	err = c.tryReplicas(ctx, func(ctx context.Context, conn *rpc.Client) (err error) {
		s.call, err = gatherStreamMethod.Call(ctx, conn, config.gatherOptions()...)
		return err
	})
	if err != nil {
		return nil, err
	}
	return s, nil
}

// Send sends a query, whose slices are free to change when it returns. [io.EOF]
// means that the stream is over, and Receive tells how it ended.
func (s *GatherStream) Send(q Query) error {
	expected, err := q.prepare(&s.request, s.config)
	if err != nil {
		return failed(err)
	}
	s.mu.Lock()
	if s.head > len(s.pending)/2 {
		s.pending, s.head = slices.Delete(s.pending, 0, s.head), 0
	}
	s.pending = append(s.pending, expected)
	s.mu.Unlock()
	if err = s.call.Send(&s.request); err == nil {
		return nil
	}
	s.mu.Lock()
	s.pending = s.pending[:max(len(s.pending)-1, s.head)]
	s.mu.Unlock()
	if ended(err) {
		return err
	}
	return failed(err)
}

// Receive returns the answer to the oldest query that has had none. It returns
// [io.EOF] once CloseSend has been called and all are answered.
func (s *GatherStream) Receive() (Rows, error) {
	res, err := s.call.Receive()
	s.mu.Lock()
	defer s.mu.Unlock()
	switch waiting := s.head < len(s.pending); {
	case ended(err) && !waiting:
		return Rows{}, err
	case ended(err), err == nil && !waiting:
		err = corruptf("the server's answers do not match the queries in number")
	case err == nil:
		var rows Rows
		s.head++
		if rows, err = s.pending[s.head-1].check(res, s.config); err == nil {
			return rows, nil
		}
	}
	s.call.Close()
	return Rows{}, failed(err)
}

// CloseSend tells the server that there are no more queries.
func (s *GatherStream) CloseSend() error { return failed(s.call.CloseSend()) }

// Close ends the stream, unless it has ended. Any goroutine may call it.
func (s *GatherStream) Close() error { return s.call.Close() }
