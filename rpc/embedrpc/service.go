package embedrpc

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math"
	"slices"
	"sync/atomic"
	"unicode/utf8"

	"github.com/tensorbop/tensorbop/internal/cast"
	"github.com/tensorbop/tensorbop/rpc"
	"github.com/tensorbop/tensorbop/rpc/embedrpc/internal/msg"
	"github.com/tensorbop/tensorbop/rpc/internal/seam"
	"github.com/tensorbop/tensorbop/tensor"
	"github.com/tensorbop/tensorbop/wire"
)

// maxDimensions is far above the width of any model, and keeps sizes from overflowing.
const maxDimensions = 1 << 16

// A Service offers one model to any number of callers, whose texts it joins into batches.
// Make one with [NewService]. It is safe for concurrent use, and needs no closing.
type Service struct {
	model  Model
	queue  queue
	bodies atomic.Int64 // the bytes of the HTTP requests in progress
}

// NewService returns a service of the model. Offer it with [Service.Register] and
// [Service.Handler].
func NewService(model Model, opts ...Option) (*Service, error) {
	if model.Embed == nil {
		return nil, errors.New("embedrpc: the model has no Embed function")
	}
	if model.upstream == nil && (model.Dimensions < 1 || model.Dimensions > maxDimensions) {
		return nil, fmt.Errorf("embedrpc: the model has %d dimensions, and must have from 1 to %d", model.Dimensions, maxDimensions)
	}
	s := &Service{model: model}
	s.queue.config = newConfig(opts)
	s.queue.run = func(f *flight) { s.run(f.ctx, f.items) }
	s.queue.stats.requests = map[rpc.Code]int64{}
	return s, nil
}

// dimensions returns the width of the model's vectors, or 0 if an upstream has yet to show it.
func (s *Service) dimensions() int {
	if u := s.model.upstream; u != nil {
		return int(u.dimensions.Load())
	}
	return s.model.Dimensions
}

func (s *Service) name(ctx context.Context) (name string, err error) {
	if name = s.model.Name; name == "" && s.model.upstream != nil {
		name, err = s.model.upstream.modelName(ctx)
	}
	return cmp.Or(name, "default"), err
}

func (s *Service) tooManyInputs() error {
	return rpc.Errorf(rpc.ResourceExhausted, "too many inputs: the limit is %d in a request (raise it with embedrpc.WithMaxInputs)", s.queue.maxInputs)
}

func checkDimensions(asked, width int) error {
	if asked < 0 || asked > cmp.Or(width, maxDimensions) {
		return rpc.Errorf(rpc.InvalidArgument, "%d dimensions were asked for, and the model's vectors have at most %d", asked, cmp.Or(width, maxDimensions))
	}
	return nil
}

func checkDType(d tensor.DType) error {
	if d != tensor.F32 && d != tensor.F16 && d != tensor.BF16 {
		return rpc.Errorf(rpc.InvalidArgument, "vectors cannot have the dtype %v: choose F32, F16 or BF16", d)
	}
	return nil
}

// start checks a request and queues it. With inline, it may run the model before it returns.
func (s *Service) start(ctx context.Context, req Request, inline bool) (*job, error) {
	switch n := len(req.Texts); {
	case n == 0:
		return nil, rpc.Errorf(rpc.InvalidArgument, "the input is empty: send at least one text")
	case n > s.queue.maxInputs:
		return nil, s.tooManyInputs()
	}
	if err := cmp.Or(checkDType(req.DType), checkDimensions(req.Dimensions, s.dimensions())); err != nil {
		return nil, err
	}
	j := &job{Request: req, ctx: ctx, done: make(chan struct{}), waiting: make([]int, 0, len(req.Texts))}
	for i, text := range req.Texts {
		var err error
		switch {
		case text == "":
			err = j.skip(i, "the text is empty")
		case !utf8.ValidString(text):
			err = j.skip(i, "the text is not valid UTF-8")
		default:
			j.waiting, j.waitingSize = append(j.waiting, i), j.waitingSize+len(text)
		}
		if err != nil {
			return nil, err
		}
	}
	j.rows, j.open = make([][]float32, len(req.Texts)), len(j.waiting)
	if j.open == 0 {
		close(j.done)
		return j, nil
	}
	return j, s.queue.submit(j, inline)
}

// A response is an EmbedResponse with the memory behind it.
type response struct {
	msg.EmbedResponse
	matrix *matrix  // on a server
	shape  [2]int64 // on a client
}

// Written gives the response's memory back.
func (r *response) Written(seam.Private) {
	r.matrix.release()
	r.matrix, r.Data = nil, nil
}

// finish waits for a job, and puts its rows into the form that the request names.
func (s *Service) finish(j *job) (*response, error) {
	err := s.queue.wait(j)
	defer func() {
		for _, m := range j.held {
			m.release()
		}
	}()
	width := s.dimensions()
	if err = cmp.Or(err, checkDimensions(j.Dimensions, width)); err != nil {
		return nil, err
	}
	kept := cmp.Or(j.Dimensions, width)
	_, elementSize := j.DType.Block()
	rowSize := kept * elementSize

	res := &response{}
	res.Rows, res.Dimensions, res.Tokens = uint32(len(j.rows)), uint32(kept), uint32(min(int64(j.tokens), math.MaxUint32))
	res.Info.Dtype = wire.Some(j.DType.String())
	slices.SortFunc(j.skipped, func(a, b Skipped) int { return a.Index - b.Index })
	for _, skipped := range j.skipped {
		res.Info.Skipped = append(res.Info.Skipped, msg.Skipped{Index: uint32(skipped.Index), Detail: skipped.Detail})
	}
	if j.Normalize {
		for _, row := range j.rows {
			normalize(row[:min(kept, len(row))])
		}
	}
	if len(j.held) == 1 && len(j.skipped) == 0 && kept == width && j.DType == tensor.F32 {
		// The rows are adjacent in the model's matrix, and are sent from there.
		res.matrix, res.Data, j.held = j.held[0], toLittleEndian(j.rows[0][:len(j.rows)*width]), nil
		return res, nil
	}
	res.matrix = newMatrix(len(j.rows) * rowSize)
	res.Data = res.matrix.data
	for i, row := range j.rows {
		out := res.Data[i*rowSize : (i+1)*rowSize]
		if row == nil {
			clear(out)
		} else if err := tensor.Convert(out, j.DType, toLittleEndian(row[:kept]), tensor.F32); err != nil {
			return nil, err
		}
	}
	return res, nil
}

// embed answers one request.
func (s *Service) embed(ctx context.Context, req Request) (*response, error) {
	j, err := s.start(ctx, req, true)
	if err != nil {
		return nil, err
	}
	return s.finish(j)
}

// normalize works in float64, where no square of a float32 overflows or vanishes.
func normalize(row []float32) {
	var sum float64
	for _, x := range row {
		sum += float64(x) * float64(x)
	}
	if sum == 0 {
		return
	}
	scale := 1 / math.Sqrt(sum)
	for i, x := range row {
		row[i] = float32(float64(x) * scale)
	}
}

// toLittleEndian returns the memory of values, which on a big-endian CPU it reorders in place.
func toLittleEndian(values []float32) []byte {
	b := cast.Bytes(values)
	for i := 0; !cast.LittleEndian && i < len(b); i += 4 {
		slices.Reverse(b[i : i+4])
	}
	return b
}
