package tensorrpc

import (
	"context"
	"slices"
	"sync"

	"github.com/tensorbop/tensorbop/arena"
	"github.com/tensorbop/tensorbop/rpc"
	"github.com/tensorbop/tensorbop/rpc/tensorrpc/internal/msg"
	"github.com/tensorbop/tensorbop/tensor"
	"github.com/tensorbop/tensorbop/wire"
)

// A Query asks for rows of one tensor, by one of Rows, Keys and IDs. They may
// repeat and come in any order.
type Query struct {
	Tensor string
	Rows   []int64
	// Keys serve for every kind of key, as in [store.Key].
	Keys []string
	// IDs are keys of the kind [store.Uint64Keys].
	IDs []uint64
	// DType is the dtype of the result. Zero means the tensor's own.
	DType tensor.DType
}

func (q *Query) request() msg.GatherRequest {
	return msg.GatherRequest{Tensor: wire.Some(q.Tensor), Rows: q.Rows, Keys: q.Keys, IDs: q.IDs, Dtype: text(dtypeName(q.DType))}
}

// Rows answers a [Query].
type Rows struct {
	// Tensor holds the rows in the order asked for. Its Data starts at a multiple of
	// 16 and is garbage-collected, unless [WithArena] was given.
	tensor.Tensor
	// Missing lists, in ascending order, the positions in the query of the keys that
	// no row has. Their rows are zeros.
	Missing []uint32
}

// An expectation is what the answer to a query must agree with.
type expectation struct {
	name  string
	count int
	keyed bool
	dtype tensor.DType
	arena *arena.Arena
}

func (q *Query) expect(a *arena.Arena) expectation {
	return expectation{q.Tensor, len(q.Rows) + len(q.Keys) + len(q.IDs), len(q.Rows) == 0, q.DType, a}
}

func (e expectation) check(res *msg.GatherResponse) (rows Rows, err error) {
	t := tensor.Tensor{Name: e.name, Data: res.Data}
	if e.arena == nil {
		t.Shape = make(tensor.Shape, len(res.RowShape)+1)
	} else if t.Shape, err = arena.Make[int64](e.arena, len(res.RowShape)+1); err != nil {
		return Rows{}, err
	}
	t.Shape[0] = int64(e.count)
	copy(t.Shape[1:], res.RowShape)
	if t.DType, err = tensor.ParseDType(res.Dtype); err == nil {
		err = t.Validate()
	}
	if err != nil {
		return Rows{}, corruptf("the server's rows: %w", err)
	}
	if int64(res.Count) != t.Shape[0] || e.dtype != 0 && t.DType != e.dtype {
		return Rows{}, corruptf("%d rows of tensor %q were asked for, and %d of %s came", e.count, e.name, res.Count, t.DType)
	}
	for i, at := range res.Missing {
		if !e.keyed || at >= res.Count || i > 0 && at <= res.Missing[i-1] {
			return Rows{}, corruptf("the server's list of missing keys is impossible")
		}
	}
	return Rows{t, res.Missing}, nil
}

func (c *config) gatherOptions() []rpc.CallOption {
	if c.arena == nil {
		return c.call
	}
	return append(slices.Clip(c.call), rpc.WithArena(c.arena))
}

// Gather fetches rows. A row number outside the tensor is an error; a key that no
// row has is not.
func (c *Client) Gather(ctx context.Context, q Query, opts ...Option) (rows Rows, err error) {
	config, req := newConfig(opts), q.request()
	err = c.reach(func(conn *rpc.Client) error {
		res, err := msg.TensorStoreGatherMethod.Call(ctx, conn, &req, config.gatherOptions()...)
		if err == nil {
			rows, err = q.expect(config.arena).check(res)
		}
		return err
	})
	return rows, err
}

// A GatherStream answers queries in order, on one connection, without waiting for
// each answer before the next query. An error ends it. One goroutine may send while
// another receives; a lone one must not send far ahead, or both sides will block.
type GatherStream struct {
	call    *rpc.DuplexCall[msg.GatherRequest, msg.GatherResponse]
	arena   *arena.Arena
	request msg.GatherRequest

	mu      sync.Mutex
	pending []expectation // from head on
	head    int
}

// GatherStream starts a stream of queries. With [WithArena], and the arena reset
// between answers, it does not allocate.
func (c *Client) GatherStream(ctx context.Context, opts ...Option) (*GatherStream, error) {
	config := newConfig(opts)
	s := &GatherStream{arena: config.arena}
	err := c.reach(func(conn *rpc.Client) (err error) {
		s.call, err = msg.TensorStoreGatherStreamMethod.Call(ctx, conn, config.gatherOptions()...)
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
	s.mu.Lock()
	if s.head > len(s.pending)/2 {
		s.pending, s.head = slices.Delete(s.pending, 0, s.head), 0
	}
	s.pending = append(s.pending, q.expect(s.arena))
	s.mu.Unlock()
	s.request = q.request()
	err := s.call.Send(&s.request)
	if err == nil {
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
		if rows, err = s.pending[s.head-1].check(res); err == nil {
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
