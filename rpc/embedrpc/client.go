package embedrpc

import (
	"cmp"
	"context"
	"sync"

	"github.com/tensorbop/tensorbop/rpc"
	"github.com/tensorbop/tensorbop/rpc/embedrpc/internal/msg"
	"github.com/tensorbop/tensorbop/tensor"
	"github.com/tensorbop/tensorbop/wire"
)

// A Request asks for the vectors of some texts.
type Request struct {
	// Texts holds at least one text. An empty text, or one that is not UTF-8, is invalid.
	Texts []string
	// DType is [tensor.F32], [tensor.F16] or [tensor.BF16]. Zero means F32.
	DType tensor.DType
	// Dimensions keeps only this many leading elements of each vector. Zero keeps all.
	Dimensions int
	// Normalize scales each vector to length 1, after it is truncated.
	Normalize bool
	// SkipInvalid lets the request succeed although some texts are invalid, or the model
	// rejects them. See [Result.Skipped].
	SkipInvalid bool
}

// A Result answers a [Request]. It is a view of the message that was received: its memory
// is garbage-collected, or with [rpc.WithArena] lives until the arena's Reset or Close.
type Result struct {
	// Tensor is a matrix with a row for each text. Its Data starts at a multiple of 16.
	// Read it with [tensor.View].
	tensor.Tensor
	// Tokens is how many tokens the model read, or 0 if it does not count them.
	Tokens int
	// Skipped lists, in ascending order, the texts that got no vector. Their rows are zeros.
	Skipped []Skipped
}

// Skipped tells why a text got no vector.
type Skipped struct {
	// Index is the text's position in the request.
	Index  int
	Detail string
}

// A Description tells of the model behind a server.
type Description struct {
	Model string
	// Dimensions is 0 until a gateway has had a vector from its upstream.
	Dimensions int
	// MaxInputs is the most texts in a request, or 0 if there is no limit.
	MaxInputs int
}

// A Client calls the Embeddings service. It is safe for concurrent use.
type Client struct{ conn *rpc.Client }

// NewClient returns a client that calls through conn, which the caller closes.
func NewClient(conn *rpc.Client) *Client { return &Client{conn} }

// Describe asks which model the server has.
func (c *Client) Describe(ctx context.Context, opts ...rpc.CallOption) (Description, error) {
	d, err := msg.EmbeddingsDescribeMethod.Call(ctx, c.conn, nil, opts...)
	if err != nil {
		return Description{}, err
	}
	return Description{d.Model.Value, int(d.Dimensions.Value), int(d.MaxInputs.Value)}, nil
}

// Embed returns the vectors of the request's texts. With [rpc.WithArena], the socket
// delivers them into that arena.
func (c *Client) Embed(ctx context.Context, req Request, opts ...rpc.CallOption) (Result, error) {
	m := new(msg.EmbedRequest)
	want, err := req.encode(m)
	if err != nil {
		return Result{}, err
	}
	res, err := embedMethod.Call(ctx, c.conn, m, opts...)
	if err != nil {
		return Result{}, err
	}
	return want.check(res)
}

// An expectation is what the response to a request must agree with.
type expectation struct {
	rows, dimensions int
	dtype            tensor.DType
	maySkip          bool
}

func (r *Request) encode(m *msg.EmbedRequest) (expectation, error) {
	dtype := cmp.Or(r.DType, tensor.F32)
	*m = msg.EmbedRequest{
		Texts: r.Texts, Dtype: wire.Some(dtype.String()), Dimensions: wire.Some(uint32(r.Dimensions)),
		Normalize: wire.Some(r.Normalize), SkipInvalid: wire.Some(r.SkipInvalid),
	}
	return expectation{len(r.Texts), r.Dimensions, dtype, r.SkipInvalid}, cmp.Or(checkDType(dtype), checkDimensions(r.Dimensions, 0))
}

func (e expectation) check(res *response) (Result, error) {
	if code := rpc.Code(res.Info.ErrorCode.Value); code != rpc.OK {
		// The strings are copied, since an error may outlive an arena.
		status := &rpc.Error{Code: code, Detail: string([]byte(res.Info.ErrorDetail.Value))}
		if reason := res.Info.ErrorReason.Value; reason != "" {
			status.Reasons = []rpc.Reason{rpc.Reason([]byte(reason))}
		}
		return Result{}, &RequestError{status}
	}
	res.shape = [2]int64{int64(res.Rows), int64(res.Dimensions)}
	result := Result{Tensor: tensor.Tensor{DType: e.dtype, Shape: res.shape[:], Data: res.Data}, Tokens: int(res.Tokens)}
	if res.shape[0] != int64(e.rows) || e.dimensions != 0 && res.shape[1] != int64(e.dimensions) ||
		res.Info.Dtype.Value != e.dtype.String() || result.Validate() != nil {
		return Result{}, rpc.Errorf(rpc.DataLoss, "the server answered %d texts with %d bytes of %.20q in the shape %v, which is not what was asked for",
			e.rows, len(res.Data), res.Info.Dtype.Value, result.Shape)
	}
	for i, s := range res.Info.Skipped {
		if !e.maySkip || s.Index >= res.Rows || i > 0 && s.Index <= res.Info.Skipped[i-1].Index {
			return Result{}, rpc.Errorf(rpc.DataLoss, "the server's list of skipped texts is impossible")
		}
		result.Skipped = append(result.Skipped, Skipped{int(s.Index), s.Detail})
	}
	return result, nil
}

// A RequestError is the failure of one request of a [Stream], which goes on.
type RequestError struct {
	// Err is the request's status, an [*rpc.Error].
	Err error
}

// Error returns the text of the status.
func (e *RequestError) Error() string { return e.Err.Error() }

// Unwrap returns the status, for [rpc.CodeOf] and [errors.Is].
func (e *RequestError) Unwrap() error { return e.Err }

// A Stream gets the answers to its requests in order, without waiting for each before it
// sends the next. One goroutine may send while another receives. A lone goroutine must not
// send far ahead, or both sides will block.
type Stream struct {
	call    *rpc.DuplexCall[msg.EmbedRequest, response]
	request msg.EmbedRequest

	mu      sync.Mutex
	pending []expectation
}

// Stream starts a stream of requests. Read it to its end, or close it. With [rpc.WithReuse],
// each result takes the memory of the one before.
func (c *Client) Stream(ctx context.Context, opts ...rpc.CallOption) (*Stream, error) {
	call, err := streamMethod.Call(ctx, c.conn, opts...)
	if err != nil {
		return nil, err
	}
	return &Stream{call: call}, nil
}

// Send sends a request, whose texts are free to change when it returns. [io.EOF] means
// that the stream is over, and Receive tells how it ended.
func (s *Stream) Send(req Request) error {
	want, err := req.encode(&s.request)
	if err != nil {
		return err
	}
	s.mu.Lock()
	s.pending = append(s.pending, want)
	s.mu.Unlock()
	return s.call.Send(&s.request)
}

// Receive returns the answer to the oldest request that has had none. After a
// [*RequestError] the stream goes on. Any other error ends it, as [io.EOF] does after
// CloseSend and the last answer.
func (s *Stream) Receive() (Result, error) {
	res, err := s.call.Receive()
	if err != nil {
		return Result{}, err
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if len(s.pending) == 0 {
		return Result{}, rpc.Errorf(rpc.DataLoss, "the server sent more responses than it had requests")
	}
	want := s.pending[0]
	s.pending = s.pending[1:]
	return want.check(res)
}

// CloseSend tells the server that the requests are complete. The answers go on.
func (s *Stream) CloseSend() error { return s.call.CloseSend() }

// Close cancels the stream, unless it has ended.
func (s *Stream) Close() error { return s.call.Close() }
