package batch

import (
	"cmp"
	"context"
	"errors"
	"io"

	"github.com/tensorbop/tensorbop/rpc"
	"github.com/tensorbop/tensorbop/rpc/internal/inner"
	"github.com/tensorbop/tensorbop/rpc/internal/seam"
	"github.com/tensorbop/tensorbop/wire"
	"github.com/tensorbop/tensorbop/wire/rpcmsg"
)

var errNotRun = errors.New("batch: the call has no result, as its batch has not run")

// A Batch is a list of calls. The zero value is an empty one. It is not safe for
// concurrent use, except that once it has run, any goroutine may read its results.
type Batch struct {
	// Metadata goes to each call, over that of the outer call.
	Metadata rpc.Metadata

	batchSeam
}

type batchSeam = seam.Internals[state]

// The linter does not see that seam.Of uses the embedded field, so it is named here.
var _ = Batch{}.batchSeam

// A state is a batch's calls and results. Package future uses its exported methods.
type state struct {
	calls    []rpcmsg.BatchCall
	buildErr error

	outcomes []rpcmsg.BatchOutcome // of the last run, by call id
	decoder  *wire.Decoder
	runErr   error
}

// Call adds a unary call to b. It encodes req at once; nil is the empty request.
func Call[Req, Res any](b *Batch, m *rpc.UnaryMethod[Req, Res], req *Req) *Result[Res] {
	return add[Res](b, &m.Method, encode(b, &m.Method, req), noInput)
}

// Stream is [Call] for a server stream, whose responses the server collects.
func Stream[Req, Res any](b *Batch, m *rpc.ServerStreamMethod[Req, Res], req *Req) *Result[Res] {
	return add[Res](b, &m.Method, encode(b, &m.Method, req), noInput)
}

// Then adds to the batch of source a unary call whose request is the first
// response of source, and whose metadata is overlaid with that call's trailer. If
// source fails or has no response, the call fails with InvalidArgument.
func Then[Req, Res any](source *Result[Req], m *rpc.UnaryMethod[Req, Res]) *Result[Res] {
	return add[Res](source.batch, &m.Method, nil, source.id)
}

// ThenStream is [Then] for a server stream.
func ThenStream[Req, Res any](source *Result[Req], m *rpc.ServerStreamMethod[Req, Res]) *Result[Res] {
	return add[Res](source.batch, &m.Method, nil, source.id)
}

func encode[Req any](b *Batch, m *rpc.Method, req *Req) []byte {
	payload, err := inner.Encode(m, req)
	seam.Of(b).buildErr = cmp.Or(seam.Of(b).buildErr, err)
	return payload
}

func add[Res any](b *Batch, m *rpc.Method, payload []byte, from int32) *Result[Res] {
	s := seam.Of(b)
	id := int32(len(s.calls))
	s.calls = append(s.calls, rpcmsg.BatchCall{CallID: id, MethodID: m.ID, Payload: payload, InputFrom: from})
	return &Result[Res]{b, m, id}
}

// Run sends the calls and waits for all of their results, which replace those of
// an earlier run. Its error is that of the batch as a whole, and each [Result]
// reports it too; the failure of a single call shows only in its Result.
func (b *Batch) Run(ctx context.Context, client *rpc.Client, opts ...rpc.CallOption) error {
	s := seam.Of(b)
	if s.buildErr != nil {
		return s.fill(nil, nil, s.buildErr)
	}
	response, err := method.Call(ctx, client, s.request(b.Metadata), opts...)
	return s.fill(response, seam.Of(client).Decoder, err)
}

func (s *state) request(md rpc.Metadata) *rpcmsg.BatchRequest {
	return &rpcmsg.BatchRequest{Calls: s.calls, Metadata: seam.Entries(md)}
}

// Encode returns the batch's request, with this metadata.
func (s *state) Encode(md rpc.Metadata) ([]byte, error) {
	if s.buildErr != nil {
		return nil, s.buildErr
	}
	return inner.Encode(&method.Method, s.request(md))
}

// Decode gives the batch its results from an encoded response.
func (s *state) Decode(encoded []byte, d *wire.Decoder) error {
	response, err := inner.Decode[rpcmsg.BatchResponse](&method.Method, encoded, d)
	return s.fill(response, d, err)
}

func (s *state) fill(response *rpcmsg.BatchResponse, d *wire.Decoder, err error) error {
	s.outcomes, s.decoder, s.runErr = nil, d, err
	if err == nil {
		s.outcomes, s.runErr = outcomesOf(response.Results, len(s.calls))
	}
	return s.runErr
}

func outcomesOf(results []rpcmsg.BatchResult, calls int) ([]rpcmsg.BatchOutcome, error) {
	if len(results) != calls {
		return nil, rpc.Errorf(rpc.Internal, "the server gave %d results for a batch of %d calls", len(results), calls)
	}
	outcomes := make([]rpcmsg.BatchOutcome, calls)
	for i, result := range results {
		if int(result.CallID) != i {
			return nil, rpc.Errorf(rpc.Internal, "the server gave the result of call %d in place of call %d", result.CallID, i)
		}
		outcomes[i] = result.Outcome
	}
	return outcomes, nil
}

// A Result is the outcome of one call, once its batch has run. The strings and
// arrays of its responses are views of the batch's one response: they stay valid
// while they are held, or with [rpc.WithArena] until the arena is reset, after
// which the Result must not be read either.
type Result[Res any] struct {
	batch  *Batch
	method *rpc.Method
	id     int32
}

// Get returns the response, or the error of the call or of the whole batch. For a
// stream it returns the first response, or io.EOF if there was none.
func (r *Result[Res]) Get() (*Res, error) {
	success, err := r.success()
	if err != nil {
		return nil, err
	}
	if len(success.Payloads) > 0 {
		return inner.Decode[Res](r.method, success.Payloads[0], seam.Of(r.batch).decoder)
	}
	if r.method.Type == rpc.TypeUnary {
		return nil, rpc.Errorf(rpc.Internal, "the server gave no response for %s", r.method)
	}
	return nil, io.EOF
}

// Responses returns all responses of a stream. One that failed has none.
func (r *Result[Res]) Responses() ([]*Res, error) {
	success, err := r.success()
	if err != nil {
		return nil, err
	}
	responses := make([]*Res, len(success.Payloads))
	for i, payload := range success.Payloads {
		if responses[i], err = inner.Decode[Res](r.method, payload, seam.Of(r.batch).decoder); err != nil {
			return nil, err
		}
	}
	return responses, nil
}

// Trailer returns the trailing metadata of a call that succeeded. That of a
// failed one is in its [*rpc.Error].
func (r *Result[Res]) Trailer() rpc.Metadata {
	success, err := r.success()
	if err != nil {
		return nil
	}
	return inner.Overlay(nil, success.Metadata)
}

func (r *Result[Res]) success() (*rpcmsg.BatchSuccess, error) {
	if int(r.id) >= len(seam.Of(r.batch).outcomes) {
		return nil, cmp.Or(seam.Of(r.batch).runErr, errNotRun)
	}
	switch outcome := seam.Of(r.batch).outcomes[r.id].Branch.(type) {
	case *rpcmsg.BatchOutcomeSuccess:
		return &outcome.BatchSuccess, nil
	case *rpcmsg.BatchOutcomeError:
		return nil, inner.RemoteStatus(&outcome.RpcError)
	}
	return nil, rpc.Errorf(rpc.Internal, "the server gave an unknown kind of outcome for %s", r.method)
}
