package transport

import (
	"context"
	"errors"
	"io"
	"net"
	"net/http"
	"slices"

	connectrpc "connectrpc.com/connect"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/types/known/wrapperspb"

	"github.com/tensorbop/tensorbop/bench/internal/codecs/pb"
)

// This file has connect-go at its best: its own protocol over HTTP/2 without TLS, no
// gzip, the windows of tuned gRPC, large frames, and vtprotobuf encoding into pooled
// buffers and decoding streams in place.

func connectHTTP2() (*http.Protocols, *http.HTTP2Config) {
	protocols := new(http.Protocols)
	protocols.SetUnencryptedHTTP2(true)
	return protocols, &http.HTTP2Config{
		MaxReadFrameSize: 1 << 20, MaxReceiveBufferPerStream: grpcWindow, MaxReceiveBufferPerConnection: grpcWindow,
	}
}

type connectCodec struct{}

// A streamed is a message of a stream. Connect takes its buffer back once the codec
// returns, so the codec itself shows the payload to the receiver.
type streamed struct {
	message fastMessage
	show    func()
}

func (connectCodec) Name() string { return "proto" }

func (c connectCodec) Marshal(v any) ([]byte, error) { return c.MarshalAppend(nil, v) }

func (connectCodec) MarshalAppend(b []byte, v any) ([]byte, error) {
	m, ok := v.(fastMessage)
	if !ok {
		return proto.MarshalOptions{}.MarshalAppend(b, v.(proto.Message))
	}
	size := m.SizeVT()
	b = slices.Grow(b, size)[:len(b)+size]
	_, err := m.MarshalToSizedBufferVT(b[len(b)-size:])
	return b, err
}

func (connectCodec) Unmarshal(b []byte, v any) error {
	switch v := v.(type) {
	case *streamed:
		defer v.show()
		return v.message.UnmarshalVTUnsafe(b)
	case fastMessage:
		return v.UnmarshalVTUnsafe(slices.Clone(b))
	}
	return proto.Unmarshal(b, v.(proto.Message))
}

func serveConnect(j *job, l listener) error {
	opts := connectrpc.WithHandlerOptions(connectrpc.WithCodec(connectCodec{}), connectrpc.WithCompression("gzip", nil, nil))
	mux := http.NewServeMux()
	mux.Handle(echoPath, connectrpc.NewUnaryHandlerSimple(echoPath,
		func(_ context.Context, m *pb.EmbeddingBF16) (*pb.EmbeddingBF16, error) { return m, nil }, opts))
	mux.Handle(streamPath, connectrpc.NewServerStreamHandler(streamPath,
		func(_ context.Context, count *connectrpc.Request[wrapperspb.UInt64Value], s *connectrpc.ServerStream[streamed]) error {
			receive := func(m proto.Message) error {
				proto.Merge(m, count.Msg)
				return nil
			}
			return sendStream(j, receive, func(m proto.Message) error { return s.Conn().Send(m) })
		}, opts))
	server := &http.Server{Handler: mux}
	server.Protocols, server.HTTP2 = connectHTTP2()
	return server.Serve(l)
}

type connectClient struct {
	job       *job
	transport *http.Transport
	streams   *connectrpc.Client[wrapperspb.UInt64Value, streamed]
	echo      *connectrpc.Client[pb.EmbeddingBF16, pb.EmbeddingBF16]
}

// A directClient skips what an http.Client adds to each request.
type directClient struct{ *http.Transport }

func (c directClient) Do(r *http.Request) (*http.Response, error) { return c.RoundTrip(r) }

func dialConnect(j *job, address string) (client, error) {
	transport := &http.Transport{
		DialContext:        func(ctx context.Context, _, address string) (net.Conn, error) { return connect(ctx, address) },
		DisableCompression: true,
	}
	transport.Protocols, transport.HTTP2 = connectHTTP2()
	opts := connectrpc.WithClientOptions(connectrpc.WithCodec(connectCodec{}), connectrpc.WithAcceptCompression("gzip", nil, nil))
	return &connectClient{
		job: j, transport: transport,
		streams: connectrpc.NewClient[wrapperspb.UInt64Value, streamed](directClient{transport}, "http://"+address+streamPath, opts),
		echo:    connectrpc.NewClient[pb.EmbeddingBF16, pb.EmbeddingBF16](directClient{transport}, "http://"+address+echoPath, opts),
	}, nil
}

func (c *connectClient) stream(n int, got func([]byte)) error {
	s, err := c.streams.CallServerStream(context.Background(), connectrpc.NewRequest(wrapperspb.UInt64(uint64(n))))
	if err != nil {
		return err
	}
	defer s.Close()
	conn, err := s.Conn()
	shard, embedding := new(pb.TensorShard), new(pb.EmbeddingBF16)
	m := &streamed{embedding, func() { got(embedding.Vector) }}
	if c.job.Kind == shards {
		m = &streamed{shard, func() { got(shard.Data) }}
	}
	for err == nil {
		err = conn.Receive(m)
	}
	if errors.Is(err, io.EOF) {
		return nil
	}
	return err
}

func (c *connectClient) caller() func([]byte) ([]byte, error) {
	request := &pb.EmbeddingBF16{Id: anID}
	return func(payload []byte) ([]byte, error) {
		request.Vector = payload
		reply, err := c.echo.CallUnary(context.Background(), connectrpc.NewRequest(request))
		if err != nil {
			return nil, err
		}
		return reply.Msg.Vector, nil
	}
}

func (c *connectClient) Close() error {
	c.transport.CloseIdleConnections()
	return nil
}
