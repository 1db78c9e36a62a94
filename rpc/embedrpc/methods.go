package embedrpc

import (
	"context"
	"errors"
	"io"

	"golang.org/x/sync/semaphore"

	"github.com/tensorbop/tensorbop/rpc"
	"github.com/tensorbop/tensorbop/rpc/embedrpc/internal/msg"
	"github.com/tensorbop/tensorbop/rpc/internal/seam"
	"github.com/tensorbop/tensorbop/tensor"
	"github.com/tensorbop/tensorbop/wire"
)

var (
	embedMethod  = rpc.NewUnaryMethod[msg.EmbedRequest, response](spell(&msg.EmbeddingsEmbedMethod.Method))
	streamMethod = rpc.NewDuplexMethod[msg.EmbedRequest, response](spell(&msg.EmbeddingsEmbedStreamMethod.Method))
)

// spell returns the arguments that declare m again.
func spell(m *rpc.Method) (service, name string, id uint32, request, response string) {
	return m.Service, m.Name, m.ID, m.Request, m.Response
}

// Register adds the methods of the Embeddings service to a server.
func (s *Service) Register(server *rpc.Server) {
	// Requests are not reused: the model may still read the texts of a caller who has left.
	embedMethod.Register(server, s.serveEmbed)
	streamMethod.Register(server, s.serveStream)
	msg.EmbeddingsDescribeMethod.Register(server, s.serveDescribe)
}

func parseRequest(m *msg.EmbedRequest) (req Request, err error) {
	req = Request{
		Texts: m.Texts, DType: tensor.F32, Dimensions: int(min(m.Dimensions.Value, 1<<31-1)),
		Normalize: m.Normalize.Value, SkipInvalid: m.SkipInvalid.Value,
	}
	if name := m.Dtype.Value; name != "" {
		if req.DType, err = tensor.ParseDType(name); err != nil {
			return req, rpc.Errorf(rpc.InvalidArgument, "%.40q is not a dtype: choose F32, F16 or BF16", name)
		}
	}
	return req, nil
}

func (s *Service) serveEmbed(ctx context.Context, m *msg.EmbedRequest) (res *response, err error) {
	req, err := parseRequest(m)
	if err == nil {
		res, err = s.embed(ctx, req)
	}
	s.record(err)
	return res, err
}

func (s *Service) serveDescribe(ctx context.Context, _ *msg.DescribeRequest) (*msg.Description, error) {
	name, err := s.name(ctx)
	if err != nil {
		return nil, err
	}
	d := &msg.Description{Model: wire.Some(name)}
	if width := s.dimensions(); width > 0 {
		d.Dimensions = wire.Some(uint32(width))
	}
	if s.queue.maxInputs < 1<<30-1 {
		d.MaxInputs = wire.Some(uint32(s.queue.maxInputs))
	}
	return d, nil
}

// A turn is a request of a stream that awaits its response.
type turn struct {
	job    *job
	err    error // why there is no job
	weight int64
}

// serveStream reads ahead of its responses by two batches for each that the model can run.
// So the small requests of one stream share batches, and a fast sender is slowed, not refused.
func (s *Service) serveStream(ctx context.Context, stream *rpc.DuplexStream[msg.EmbedRequest, response]) error {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	const most = 1024
	size := min(2*min(s.queue.maxBatch, most)*min(s.queue.concurrency, most), most, s.queue.maxQueue)
	window, turns, sent := semaphore.NewWeighted(int64(size)), make(chan turn, size), make(chan error, 1)
	go func() {
		var err error
		for t := range turns { // to the end, so that every job leaves the queue
			res := s.respond(t)
			if err == nil {
				if err = stream.Send(res); err != nil {
					cancel()
				}
			}
			res.Written(seam.Private{})
			window.Release(t.weight)
		}
		sent <- err
	}()
	err := s.receiveTurns(ctx, stream, window, size, turns)
	if err != nil {
		cancel()
	}
	close(turns)
	if sendErr := <-sent; sendErr != nil {
		return sendErr
	}
	return err
}

func (s *Service) receiveTurns(ctx context.Context, stream *rpc.DuplexStream[msg.EmbedRequest, response], window *semaphore.Weighted, size int, turns chan<- turn) error {
	for {
		m, err := stream.Receive()
		if errors.Is(err, io.EOF) && !errors.As(err, new(*rpc.Error)) {
			return nil
		} else if err != nil {
			return err
		}
		t := turn{weight: int64(min(max(len(m.Texts), 1), size))}
		if err := window.Acquire(ctx, t.weight); err != nil {
			return err
		}
		var req Request
		if req, t.err = parseRequest(m); t.err == nil {
			t.job, t.err = s.start(ctx, req, false)
		}
		turns <- t
	}
}

// respond returns a turn's vectors, or its error as a response.
func (s *Service) respond(t turn) (res *response) {
	err := t.err
	if err == nil {
		res, err = s.finish(t.job)
	}
	if s.record(err); err == nil {
		return res
	}
	res = &response{}
	res.Info.ErrorCode, res.Info.ErrorDetail = wire.Some(byte(rpc.CodeOf(err))), wire.Some(detailOf(err))
	if reason, ok := errors.AsType[rpc.Reason](err); ok {
		res.Info.ErrorReason = wire.Some(string(reason))
	}
	return res
}
