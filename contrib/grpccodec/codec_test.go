package grpccodec_test

import (
	"context"
	"io"
	"net"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/credentials/insecure"
	"google.golang.org/grpc/health"
	"google.golang.org/grpc/health/grpc_health_v1"
	"google.golang.org/grpc/status"

	"github.com/tensorbop/tensorbop/contrib/grpccodec"
	"github.com/tensorbop/tensorbop/internal/testing/greeter"
	"github.com/tensorbop/tensorbop/rpc"
)

var chat = grpc.StreamDesc{StreamName: "Chat", ServerStreams: true, ClientStreams: true, Handler: func(_ any, s grpc.ServerStream) error {
	var names []*greeter.Name // all are held before any is used, while gRPC reuses its buffers
	for name := new(greeter.Name); s.RecvMsg(name) == nil; name = new(greeter.Name) {
		names = append(names, name)
	}
	for _, name := range names {
		if err := s.SendMsg(&greeter.Greeting{Text: name.Name}); err != nil {
			return err
		}
	}
	return nil
}}

func connect(t *testing.T, opts ...grpc.ServerOption) *grpc.ClientConn {
	server := grpc.NewServer(opts...)
	grpc_health_v1.RegisterHealthServer(server, health.NewServer())
	server.RegisterService(&grpc.ServiceDesc{ServiceName: "Greeter", Streams: []grpc.StreamDesc{chat}, Methods: []grpc.MethodDesc{
		grpccodec.UnaryMethod("Greeter", "SayHello", sayHello),
		grpccodec.UnaryMethod("Greeter", "Nothing", func(context.Context, *greeter.Name) (*greeter.Greeting, error) { return nil, nil }),
	}}, nil)
	l, err := net.Listen("tcp", "127.0.0.1:0")
	require.NoError(t, err)
	go func() { _ = server.Serve(l) }()
	t.Cleanup(server.Stop)
	conn, err := grpc.NewClient("passthrough:///"+l.Addr().String(), grpc.WithTransportCredentials(insecure.NewCredentials()))
	require.NoError(t, err)
	t.Cleanup(func() { _ = conn.Close() })
	return conn
}

func TestRecordsTravelBesideProtobuf(t *testing.T) {
	seen := make(chan string, 2)
	conn := connect(t, grpc.UnaryInterceptor(func(ctx context.Context, request any, info *grpc.UnaryServerInfo, next grpc.UnaryHandler) (any, error) {
		seen <- info.FullMethod
		return next(ctx, request)
	}))
	var greeting greeter.Greeting
	require.NoError(t, conn.Invoke(t.Context(), "/Greeter/SayHello", &greeter.Name{Name: "you"}, &greeting, grpccodec.CallOption()))
	assert.Equal(t, "hello, you", greeting.Text)
	assert.Equal(t, "/Greeter/SayHello", <-seen)
	reply, err := grpc_health_v1.NewHealthClient(conn).Check(t.Context(), new(grpc_health_v1.HealthCheckRequest))
	require.NoError(t, err)
	assert.Equal(t, grpc_health_v1.HealthCheckResponse_SERVING, reply.Status)
}

func TestViewsOutliveGRPCsBuffers(t *testing.T) {
	stream, err := connect(t).NewStream(t.Context(), &chat, "/Greeter/Chat", grpccodec.CallOption())
	require.NoError(t, err)
	text := func(i int) string { return strings.Repeat(string(rune('a'+i%26)), i*i*40) }
	for i := range 100 {
		require.NoError(t, stream.SendMsg(&greeter.Name{Name: text(i)}))
	}
	require.NoError(t, stream.CloseSend())
	greetings := make([]greeter.Greeting, 100)
	for i := range greetings {
		require.NoError(t, stream.RecvMsg(&greetings[i]))
	}
	require.ErrorIs(t, stream.RecvMsg(new(greeter.Greeting)), io.EOF)
	for i, greeting := range greetings {
		require.True(t, text(i) == greeting.Text, "message %d", i)
	}
}

func TestBadMessagesFailTheirCall(t *testing.T) {
	conn := connect(t)
	for want, c := range map[string]struct {
		method  string
		request any
	}{
		"is not a pointer to a Bebop record": {"SayHello", new(grpc_health_v1.HealthCheckRequest)},
		"*greeter.Name is nil":               {"SayHello", (*greeter.Name)(nil)},
		"*greeter.Greeting is nil":           {"Nothing", new(greeter.Name)},
		"Name.name at byte 4: truncated":     {"SayHello", &rpc.Raw{0xff, 0xff, 0xff, 0x7f}},
	} {
		err := conn.Invoke(t.Context(), "/Greeter/"+c.method, c.request, new(greeter.Greeting), grpccodec.CallOption())
		assert.Equal(t, codes.Internal, status.Code(err), want)
		assert.ErrorContains(t, err, want)
	}
}
