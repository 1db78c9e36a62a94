package batch

import (
	"context"
	"math"

	"github.com/tensorbop/tensorbop/rpc"
	"github.com/tensorbop/tensorbop/rpc/internal/inner"
	"github.com/tensorbop/tensorbop/wire/rpcmsg"
)

var method = rpc.NewUnaryMethod[rpcmsg.BatchRequest, rpcmsg.BatchResponse](
	inner.Service, "batch", inner.BatchID, "bebop.BatchRequest", "bebop.BatchResponse")

// noInput is the input_from of a call that has its own payload.
const noInput = -1

// An Option configures a server's batches.
type Option func(*service)

// WithMaxCalls limits the calls in a batch. A larger batch is refused with
// ResourceExhausted. The default is 1,024; 0 means no limit.
func WithMaxCalls(n int) Option { return func(s *service) { s.maxCalls = orNoLimit(n) } }

// WithMaxResponseSize limits the bytes of responses and trailing metadata that a
// batch collects, where a response counts as at least 64. A call that would pass
// it fails with ResourceExhausted, and the others go on. The default is 48 MiB,
// which a client accepts by default; 0 means no limit.
func WithMaxResponseSize(bytes int) Option {
	return func(s *service) { s.maxSize = orNoLimit(bytes) }
}

// WithConcurrency limits the calls of one batch that run at once; the others wait
// their turn. The default is 64; 0 means no limit.
func WithConcurrency(n int) Option { return func(s *service) { s.concurrency = orNoLimit(n) } }

func orNoLimit(n int) int {
	if n <= 0 {
		return math.MaxInt
	}
	return n
}

type service struct {
	server                         *rpc.Server
	maxCalls, maxSize, concurrency int
}

// Register makes the server answer batches of its unary and server-stream
// methods. It panics if it does so already.
func Register(server *rpc.Server, opts ...Option) {
	s := &service{server: server, maxCalls: 1024, maxSize: 48 << 20, concurrency: 64}
	for _, opt := range opts {
		opt(s)
	}
	method.Register(server, s.handle)
}

func (s *service) handle(ctx context.Context, req *rpcmsg.BatchRequest) (*rpcmsg.BatchResponse, error) {
	if len(req.Calls) > s.maxCalls {
		return nil, rpc.Errorf(rpc.ResourceExhausted,
			"the batch has %d calls, over the server's limit of %d (raise it with batch.WithMaxCalls)", len(req.Calls), s.maxCalls)
	}
	if err := inner.CheckMetadata(s.server, req.Metadata); err != nil {
		return nil, err
	}
	nodes, err := plan(req.Calls)
	if err != nil {
		return nil, err
	}
	outer := rpc.CallFrom(ctx)
	r := run{service: s, peer: outer.Peer(), metadata: inner.Overlay(outer.Metadata(), req.Metadata)}
	r.all(ctx, nodes)
	results := make([]rpcmsg.BatchResult, len(nodes))
	for i := range nodes {
		results[i] = rpcmsg.BatchResult{CallID: nodes[i].CallID, Outcome: nodes[i].outcome()}
	}
	return &rpcmsg.BatchResponse{Results: results}, nil
}

// plan links each call to its source. Sources come earlier, so there is no cycle.
func plan(calls []rpcmsg.BatchCall) ([]node, error) {
	nodes := make([]node, len(calls))
	byID := make(map[int32]*node, len(calls))
	for i := range calls {
		n := &nodes[i]
		n.BatchCall, n.source = &calls[i], byID[calls[i].InputFrom]
		switch {
		case n.CallID < 0:
			return nil, rpc.Errorf(rpc.InvalidArgument, "the batch has the negative call_id %d", n.CallID)
		case byID[n.CallID] != nil:
			return nil, rpc.Errorf(rpc.InvalidArgument, "the batch repeats the call_id %d", n.CallID)
		case n.source != nil:
			n.source.dependents = append(n.source.dependents, n)
		case n.InputFrom != noInput:
			return nil, rpc.Errorf(rpc.InvalidArgument,
				"call %d of the batch has input_from %d, which is neither -1 nor an earlier call's call_id", n.CallID, n.InputFrom)
		}
		byID[n.CallID] = n
	}
	return nodes, nil
}
