package transport

import (
	"context"
	"errors"
	"slices"

	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/types/known/wrapperspb"
	"storj.io/drpc"
	"storj.io/drpc/drpcconn"
	"storj.io/drpc/drpcmanager"
	"storj.io/drpc/drpcserver"
	"storj.io/drpc/drpcstream"

	"github.com/tensorbop/tensorbop/bench/internal/codecs/pb"
)

// drpc has vtprotobuf, large writes, and a connection for each caller.

var drpcOptions = drpcmanager.Options{WriterBufferSize: 128 << 10, Stream: drpcstream.Options{SplitSize: -1}}

// A drpcEncoding serves one goroutine. drpc takes a packet's buffer back as soon
// as Unmarshal returns, so a message points into a reused copy.
type drpcEncoding struct{ buffer []byte }

func (e *drpcEncoding) Marshal(m drpc.Message) ([]byte, error) { return e.MarshalAppend(nil, m) }

func (*drpcEncoding) MarshalAppend(b []byte, m drpc.Message) ([]byte, error) {
	fast, ok := m.(fastMessage)
	if !ok {
		return proto.MarshalOptions{}.MarshalAppend(b, m.(proto.Message))
	}
	size := fast.SizeVT()
	out := slices.Grow(b, size)[:len(b)+size]
	_, err := fast.MarshalToSizedBufferVT(out[len(b):])
	return out, err
}

func (e *drpcEncoding) Unmarshal(b []byte, m drpc.Message) error {
	fast, ok := m.(fastMessage)
	if !ok {
		return proto.Unmarshal(b, m.(proto.Message))
	}
	e.buffer = append(e.buffer[:0], b...)
	return fast.UnmarshalVTUnsafe(e.buffer)
}

type drpcHandler struct{ job *job }

func (h drpcHandler) HandleRPC(s drpc.Stream, path string) error {
	e := new(drpcEncoding)
	if path == streamPath {
		return sendStream(h.job, func(m proto.Message) error { return s.MsgRecv(m, e) }, func(m proto.Message) error { return s.MsgSend(m, e) })
	}
	m := new(pb.EmbeddingBF16)
	if err := s.MsgRecv(m, e); err != nil {
		return err
	}
	return s.MsgSend(m, e)
}

func serveDRPC(j *job, l listener) error {
	options := drpcOptions
	options.Stream.ManualFlush = true // a full buffer, or the end of the call, flushes
	return drpcserver.NewWithOptions(drpcHandler{j}, drpcserver.Options{Manager: options}).Serve(context.Background(), l)
}

type drpcClient struct {
	job      *job
	conns    []*drpcconn.Conn
	callers  int
	encoding drpcEncoding
}

func dialDRPC(j *job, address string) (client, error) {
	c := &drpcClient{job: j}
	for range max(j.Callers, 1) {
		conn, err := connect(context.Background(), address)
		if err != nil {
			return nil, errors.Join(err, c.Close())
		}
		c.conns = append(c.conns, drpcconn.NewWithOptions(conn, drpcconn.Options{Manager: drpcOptions}))
	}
	return c, nil
}

func (c *drpcClient) stream(n int, got func([]byte)) error {
	s, err := c.conns[0].NewStream(context.Background(), streamPath, &c.encoding)
	if err != nil {
		return err
	}
	defer s.Close()
	if err := errors.Join(s.MsgSend(wrapperspb.UInt64(uint64(n)), &c.encoding), s.CloseSend()); err != nil {
		return err
	}
	return receiveStream(c.job, func(m proto.Message) error { return s.MsgRecv(m, &c.encoding) }, got)
}

func (c *drpcClient) caller() func([]byte) ([]byte, error) {
	conn, e := c.conns[c.callers], new(drpcEncoding)
	c.callers++
	request, reply := &pb.EmbeddingBF16{Id: anID}, new(pb.EmbeddingBF16)
	return func(payload []byte) ([]byte, error) {
		request.Vector = payload
		err := conn.Invoke(context.Background(), echoPath, e, request, reply)
		return reply.Vector, err
	}
}

func (c *drpcClient) Close() (err error) {
	for _, conn := range c.conns {
		err = errors.Join(err, conn.Close())
	}
	return err
}
