package transport

import (
	"context"
	"encoding/binary"
	"runtime"

	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials"
	"google.golang.org/grpc/credentials/insecure"
	"google.golang.org/grpc/experimental"
	"google.golang.org/grpc/mem"
	"google.golang.org/protobuf/encoding/protowire"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/types/known/wrapperspb"

	"github.com/tensorbop/tensorbop/bench/internal/codecs/pb"
)

const (
	grpcWindow = 16 << 20
	grpcBuffer = 512 << 10
)

// grpcSetup is gRPC with its defaults, or tuned: large windows and buffers, a pool
// that does not clear, stream workers, payloads sent from where they lie, and vtprotobuf
// decoding in place.
type grpcSetup struct{ tuned bool }

func (g grpcSetup) system() system { return system{g.serve, g.dial} }

func grpcCredentials(j *job) credentials.TransportCredentials {
	if j.TLS {
		return credentials.NewTLS(j.tlsConfig())
	}
	return insecure.NewCredentials()
}

func (g grpcSetup) newServer(j *job, opts ...grpc.ServerOption) *grpc.Server {
	if opts = append(opts, grpc.Creds(grpcCredentials(j))); g.tuned {
		opts = append(opts, grpc.StaticStreamWindowSize(grpcWindow), grpc.StaticConnWindowSize(grpcWindow),
			grpc.ReadBufferSize(grpcBuffer), grpc.WriteBufferSize(grpcBuffer), experimental.BufferPool(pool),
			grpc.NumStreamWorkers(uint32(max(runtime.NumCPU(), j.Callers))))
	}
	return grpc.NewServer(opts...)
}

func (g grpcSetup) connect(j *job, address string, opts ...grpc.DialOption) (*grpc.ClientConn, error) {
	if opts = append(opts, grpc.WithTransportCredentials(grpcCredentials(j)), grpc.WithContextDialer(connect)); g.tuned {
		opts = append(opts, grpc.WithStaticStreamWindowSize(grpcWindow), grpc.WithStaticConnWindowSize(grpcWindow),
			grpc.WithReadBufferSize(grpcBuffer), grpc.WithWriteBufferSize(grpcBuffer), experimental.WithBufferPool(pool))
	}
	return grpc.NewClient("passthrough:///"+address, opts...)
}

func (g grpcSetup) serve(j *job, l listener) error {
	var opts []grpc.ServerOption
	if g.tuned {
		opts = append(opts, grpc.ForceServerCodecV2(pooledCodec{}))
	}
	server := g.newServer(j, opts...)
	server.RegisterService(&grpc.ServiceDesc{
		ServiceName: serviceName,
		Methods: []grpc.MethodDesc{{MethodName: "Echo",
			Handler: func(_ any, _ context.Context, decode func(any) error, _ grpc.UnaryServerInterceptor) (any, error) {
				m := new(pb.EmbeddingBF16)
				return m, decode(m)
			}}},
		Streams: []grpc.StreamDesc{{StreamName: "Stream", ServerStreams: true,
			Handler: func(_ any, s grpc.ServerStream) error {
				return sendStream(j, func(m proto.Message) error { return s.RecvMsg(m) }, func(m proto.Message) error { return s.SendMsg(m) })
			}}},
	}, nil)
	return server.Serve(l)
}

// pooledCodec encodes into pooled buffers, hands large payloads to gRPC without a
// copy, and decodes in place.
type pooledCodec struct{}

// A borrower is a message that holds a pooled buffer until it is decoded into again.
type borrower struct {
	message fastMessage
	buffer  mem.Buffer
}

func (pooledCodec) Name() string { return "proto" }

func (pooledCodec) Marshal(v any) (mem.BufferSlice, error) {
	switch m := v.(type) {
	case pooledMatrix:
		head := protowire.AppendVarint(protowire.AppendTag(nil, 2, protowire.BytesType), uint64(len(*m.data)))
		return mem.BufferSlice{mem.SliceBuffer(head), mem.NewBuffer(m.data, pool)}, nil
	case *pb.TensorShard:
		return withPayload(m, &m.Data, 4)
	case *pb.EmbeddingBF16:
		if !mem.IsBelowBufferPoolingThreshold(len(m.Vector)) {
			return withPayload(m, &m.Vector, 2)
		}
	}
	m, ok := v.(fastMessage)
	if !ok {
		b, err := proto.Marshal(v.(proto.Message))
		return mem.BufferSlice{mem.SliceBuffer(b)}, err
	}
	size := m.SizeVT()
	if mem.IsBelowBufferPoolingThreshold(size) {
		b := make([]byte, size)
		_, err := m.MarshalToSizedBufferVT(b)
		return mem.BufferSlice{mem.SliceBuffer(b)}, err
	}
	b := pool.Get(size)
	_, err := m.MarshalToSizedBufferVT(*b)
	return mem.BufferSlice{mem.NewBuffer(b, pool)}, err
}

// withPayload encodes m with one of its bytes fields last, and leaves those bytes
// where they are. They must never change, as a mapped file's do not.
func withPayload(m fastMessage, field *[]byte, number protowire.Number) (mem.BufferSlice, error) {
	payload := *field
	*field = nil
	size := m.SizeVT()
	head := make([]byte, size, size+2*binary.MaxVarintLen32)
	_, err := m.MarshalToSizedBufferVT(head)
	*field = payload
	head = protowire.AppendVarint(protowire.AppendTag(head, number, protowire.BytesType), uint64(len(payload)))
	return mem.BufferSlice{mem.SliceBuffer(head), mem.SliceBuffer(payload)}, err
}

func (pooledCodec) Unmarshal(data mem.BufferSlice, v any) error {
	switch v := v.(type) {
	case *borrower:
		if v.buffer != nil {
			v.buffer.Free()
		}
		v.buffer = data.MaterializeToBuffer(pool)
		return v.message.UnmarshalVTUnsafe(v.buffer.ReadOnlyData())
	case fastMessage:
		return v.UnmarshalVTUnsafe(data.Materialize())
	}
	return proto.Unmarshal(data.Materialize(), v.(proto.Message))
}

type grpcClient struct {
	*grpc.ClientConn
	grpcSetup
	job *job
}

func (g grpcSetup) dial(j *job, address string) (client, error) {
	var opts []grpc.DialOption
	if g.tuned {
		opts = append(opts, grpc.WithDefaultCallOptions(grpc.ForceCodecV2(pooledCodec{})))
	}
	conn, err := g.connect(j, address, opts...)
	return &grpcClient{conn, g, j}, err
}

// target returns what gRPC is to decode m through.
func (c *grpcClient) target(b *borrower, m proto.Message) any {
	if !c.tuned {
		return m
	}
	b.message = m.(fastMessage)
	return b
}

func (c *grpcClient) stream(n int, got func([]byte)) error {
	s, err := c.NewStream(context.Background(), &grpc.StreamDesc{ServerStreams: true}, streamPath)
	if err == nil {
		err = s.SendMsg(wrapperspb.UInt64(uint64(n)))
	}
	if err != nil {
		return err
	}
	b := new(borrower)
	return receiveStream(c.job, func(m proto.Message) error { return s.RecvMsg(c.target(b, m)) }, got)
}

func (c *grpcClient) caller() func([]byte) ([]byte, error) {
	request, reply, b := &pb.EmbeddingBF16{Id: anID}, new(pb.EmbeddingBF16), new(borrower)
	return func(payload []byte) ([]byte, error) {
		request.Vector = payload
		err := c.Invoke(context.Background(), echoPath, request, c.target(b, reply))
		return reply.Vector, err
	}
}
