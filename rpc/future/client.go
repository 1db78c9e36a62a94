package future

import (
	"context"
	"fmt"
	"sync"
	"time"

	"github.com/tensorbop/tensorbop/rpc"
	"github.com/tensorbop/tensorbop/rpc/batch"
	"github.com/tensorbop/tensorbop/rpc/internal/inner"
	"github.com/tensorbop/tensorbop/rpc/internal/seam"
	"github.com/tensorbop/tensorbop/wire"
	"github.com/tensorbop/tensorbop/wire/rpcmsg"
)

// A DispatchOption configures one dispatch.
type DispatchOption func(*dispatchConfig)

type dispatchConfig struct {
	request rpcmsg.FutureDispatchRequest
	call    []rpc.CallOption
}

// WithKey sets an idempotency key. While the server has a future of this caller
// with that key, a dispatch returns that future, whatever its own request. The
// client therefore repeats such a dispatch after Unavailable. Cancelling the
// future releases the key.
func WithKey(key wire.UUID) DispatchOption {
	return func(c *dispatchConfig) {
		c.request.IdempotencyKey, c.call = wire.Some(key), append(c.call, rpc.WithRetry())
	}
}

// WithDeadline sets the deadline of the work. That of the context applies to the
// dispatch alone.
func WithDeadline(t time.Time) DispatchOption {
	return func(c *dispatchConfig) { c.request.Deadline = wire.Some(wire.NewTimestamp(t.UTC())) }
}

// WithDiscard tells the server not to keep the result. Only the streams that are
// waiting for it when it is ready get it; later ones get NotFound. If the future
// is cancelled or its server dies, that status is kept. A store may limit the
// size of what reaches a stream on another replica.
func WithDiscard() DispatchOption {
	return func(c *dispatchConfig) { c.request.DiscardResult = wire.Some(true) }
}

// WithCallOptions configures the dispatch call. Its metadata reaches the work too.
func WithCallOptions(opts ...rpc.CallOption) DispatchOption {
	return func(c *dispatchConfig) { c.call = append(c.call, opts...) }
}

// A Future is a call that a server runs in the background. It is safe for
// concurrent use, unless it is a batch's.
type Future[Res any] struct {
	client *rpc.Client
	id     wire.UUID
	decode func([]byte, *wire.Decoder) (*Res, error)

	mu      sync.Mutex
	trailer rpc.Metadata
}

// Dispatch starts a unary call on the server, and returns as soon as the server
// has accepted it. A nil request is the empty one.
func Dispatch[Req, Res any](ctx context.Context, client *rpc.Client, m *rpc.UnaryMethod[Req, Res], req *Req, opts ...DispatchOption) (*Future[Res], error) {
	payload, err := inner.Encode(&m.Method, req)
	if err != nil {
		return nil, err
	}
	return Resume(client, m, wire.UUID{}).dispatch(ctx, m.ID, payload, opts)
}

// DispatchBatch is [Dispatch] for a batch. Waiting for the future returns b, with
// its results to be read as after [batch.Batch.Run].
func DispatchBatch(ctx context.Context, client *rpc.Client, b *batch.Batch, opts ...DispatchOption) (*Future[batch.Batch], error) {
	payload, err := seam.Of(b).Encode(b.Metadata)
	if err != nil {
		return nil, err
	}
	return ResumeBatch(client, b, wire.UUID{}).dispatch(ctx, inner.BatchID, payload, opts)
}

func (f *Future[Res]) dispatch(ctx context.Context, method uint32, payload []byte, opts []DispatchOption) (*Future[Res], error) {
	config := dispatchConfig{request: rpcmsg.FutureDispatchRequest{MethodID: wire.Some(method), Payload: payload}}
	for _, opt := range opts {
		opt(&config)
	}
	handle, err := dispatchMethod.Call(ctx, f.client, &config.request, config.call...)
	if err != nil {
		return nil, err
	}
	f.id = handle.ID
	return f, nil
}

// Resume returns the future with this id, which was dispatched with m, perhaps by
// another process or on another replica. It makes no call.
func Resume[Req, Res any](client *rpc.Client, m *rpc.UnaryMethod[Req, Res], id wire.UUID) *Future[Res] {
	return &Future[Res]{client: client, id: id, decode: func(payload []byte, d *wire.Decoder) (*Res, error) {
		return inner.Decode[Res](&m.Method, payload, d)
	}}
}

// ResumeBatch is [Resume] for a batch. b must have the calls of the one that was
// dispatched, in the same order; their requests do not matter.
func ResumeBatch(client *rpc.Client, b *batch.Batch, id wire.UUID) *Future[batch.Batch] {
	return &Future[batch.Batch]{client: client, id: id, decode: func(payload []byte, d *wire.Decoder) (*batch.Batch, error) {
		if err := seam.Of(b).Decode(payload, d); err != nil {
			return nil, err
		}
		return b, nil
	}}
}

// ID returns the id with which [Resume] finds the future again.
func (f *Future[Res]) ID() wire.UUID { return f.id }

// Wait returns the future's response or error, once it has one. It reconnects as
// the client's [rpc.Backoff] allows. If ctx ends first, the future runs on and Wait
// can be called again. The response has garbage-collected memory of its own.
//
// To tell the future's own failure from a failure to learn of it, use [Resolve].
func (f *Future[Res]) Wait(ctx context.Context, opts ...rpc.CallOption) (*Res, error) {
	var result *Result
	for r, err := range Resolve(ctx, f.client, []wire.UUID{f.id}, opts...) { // to its end, which keeps the connection
		if err != nil {
			return nil, err
		}
		result = r
	}
	return f.Decode(result)
}

// Decode returns the response or error in a result of this future from [Resolve].
// The response's strings and arrays are views of r.Payload.
func (f *Future[Res]) Decode(r *Result) (*Res, error) {
	if r.ID != f.id {
		return nil, fmt.Errorf("future: the result is that of %s, not of %s", r.ID, f.id)
	}
	f.mu.Lock()
	f.trailer = r.Trailer
	f.mu.Unlock()
	if r.Err != nil {
		return nil, r.Err
	}
	return f.decode(r.Payload, seam.Of(f.client).Decoder)
}

// Trailer returns the trailing metadata of the work, once Wait or Decode has
// returned its response. That of a failure is in its [*rpc.Error].
func (f *Future[Res]) Trailer() rpc.Metadata {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.trailer
}

// Cancel ends a pending future as Cancelled, and cancels its handler's context
// without waiting for the handler. A future that has ended keeps its result. One
// that the server does not know gives NotFound.
func (f *Future[Res]) Cancel(ctx context.Context, opts ...rpc.CallOption) error {
	_, err := cancelMethod.Call(ctx, f.client, &rpcmsg.FutureCancelRequest{ID: f.id}, append([]rpc.CallOption{rpc.WithRetry()}, opts...)...)
	return err
}
