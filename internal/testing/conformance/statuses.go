package conformance

import (
	"context"
	"errors"
	"strings"

	"github.com/stretchr/testify/require"

	"github.com/tensorbop/tensorbop/rpc"
)

var statusCases = []testCase{
	{"every status", allTypes, everyStatus},
	{"reasons", allTypes, reasons},
	{"an error after data", downwards, errorAfterData},
	{"plain errors and panics", allTypes, plainErrors},
	{"calls that cannot run", unary, cannotRun},
	{"the server's limits", allTypes, serverLimits},
	{"the client's limit", allTypes, clientLimit},
	{"tokens", allTypes, tokens},
}

func everyStatus(ctx context.Context, f *fixture) {
	f.start(func(_ context.Context, s *Stream) error {
		m, err := s.Receive()
		if err != nil {
			return err
		}
		s.SetTrailer("set", "first")
		return &rpc.Error{Code: rpc.Code((*m)[0]), Detail: "naïve\ndetail", Metadata: rpc.Metadata{"Own": "second\n"}}
	})
	for code := rpc.Cancelled; code != rpc.OK; code++ {
		if code > 17 {
			code = 255
		}
		o := f.call(ctx, []byte{byte(code)})
		require.Equal(f, "naïve\ndetail", f.requireCode(code, o.err))
		status, _ := errors.AsType[*rpc.Error](o.err)
		require.True(f, status.Remote())
		require.Equal(f, rpc.Metadata{"set": "first", "Own": "second\n"}, o.trailer)
		require.Empty(f, o.responses)
	}
}

func reasons(ctx context.Context, f *fixture) {
	const first, second rpc.Reason = "test.first", "test.second"
	failures := []error{
		rpc.Errorf(rpc.NotFound, "wrapped: %w", first),
		first,
		&rpc.Error{Code: rpc.Aborted, Detail: string(second), Reasons: []rpc.Reason{first}},
		&rpc.Error{Code: rpc.Aborted, Reasons: []rpc.Reason{second, first}},
	}
	f.start(func(_ context.Context, s *Stream) error {
		m, err := s.Receive()
		if err != nil {
			return err
		}
		return failures[(*m)[0]]
	})
	for i, failure := range failures {
		o := f.call(ctx, []byte{byte(i)})
		f.requireCode(rpc.CodeOf(failure), o.err)
		require.ErrorIs(f, o.err, first)
		require.Equal(f, errors.Is(failure, second), errors.Is(o.err, second))
		require.Empty(f, o.trailer)
	}
}

func errorAfterData(ctx context.Context, f *fixture) {
	f.start(func(ctx context.Context, s *Stream) error {
		return errors.Join(Echo(ctx, s), rpc.Errorf(rpc.DataLoss, "the rest is gone"))
	})
	o := f.call(ctx, []byte("some"))
	f.requireCode(rpc.DataLoss, o.err)
	require.Equal(f, [][]byte{[]byte("some")}, o.responses)
}

func plainErrors(ctx context.Context, f *fixture) {
	f.start(func(_ context.Context, s *Stream) error {
		if s.Metadata()["panic"] != "" {
			panic("a secret")
		}
		return errors.New("plain")
	})
	detail := f.requireCode(rpc.Internal, f.call(ctx, nil, rpc.WithMetadata(rpc.Metadata{"panic": "yes"})).err)
	require.NotContains(f, detail, "secret")
	require.NotContains(f, detail, ".go")
	require.Equal(f, "plain", f.requireCode(rpc.Internal, f.call(ctx, nil).err))
}

func cannotRun(ctx context.Context, f *fixture) {
	f.start(Echo)
	asUnary := rpc.NewUnaryMethod[rpc.Raw, rpc.Raw]
	_, err := declare(asUnary, "Absent").Call(ctx, f.client, nil)
	f.requireCode(rpc.NotFound, err)
	_, err = declare(asUnary, "Typed").Call(ctx, f.client, raw([]byte("short")))
	f.requireCode(rpc.InvalidArgument, err)
	_, err = asUnary("_bebop", "batch", 1, "", "").Call(ctx, f.client, nil)
	f.requireCode(rpc.Unimplemented, err)

	stream, err := declare(rpc.NewClientStreamMethod[rpc.Raw, rpc.Raw], "Unary").Call(ctx, f.client)
	require.NoError(f, err)
	_, _ = stream.Send(raw([]byte("one"))), stream.Send(raw([]byte("two")))
	_, err = stream.CloseAndReceive()
	f.requireCode(rpc.Unimplemented, err)

	require.NoError(f, f.call(ctx, nil).err)
}

func serverLimits(ctx context.Context, f *fixture) {
	const limit = 10_000
	f.start(Echo, rpc.WithMaxMessageSize(limit), rpc.WithMaxMetadataSize(1000))
	for _, size := range []int{limit + 1, 2 << 20} {
		detail := f.requireCode(rpc.ResourceExhausted, f.call(ctx, noise(size)).err)
		require.Contains(f, detail, "rpc.WithMaxMessageSize on the server")
	}
	err := f.call(ctx, nil, rpc.WithMetadata(rpc.Metadata{"large": strings.Repeat("x", 1000)})).err
	require.Contains(f, f.requireCode(rpc.ResourceExhausted, err), "rpc.WithMaxMetadataSize on the server")
	require.NoError(f, f.call(ctx, noise(limit)).err)
}

func clientLimit(ctx context.Context, f *fixture) {
	const limit = 10_000
	f.clientOptions = []rpc.ClientOption{rpc.WithMaxMessageSize(limit)}
	f.start(Echo)
	detail := f.requireCode(rpc.ResourceExhausted, f.call(ctx, noise(limit+1)).err)
	require.Contains(f, detail, "rpc.WithMaxMessageSize on the client")
	require.NoError(f, f.call(ctx, noise(limit)).err)
}

func tokens(ctx context.Context, f *fixture) {
	f.clientOptions = []rpc.ClientOption{rpc.WithToken("right")}
	f.start(func(_ context.Context, s *Stream) error { return s.Send([]byte(s.Peer().Identity), 0) },
		rpc.WithInterceptors(rpc.RequireToken(map[string]string{"right": "reader"})))
	require.Equal(f, outcome{responses: [][]byte{[]byte("reader")}}, f.call(ctx, nil))
	f.requireCode(rpc.Unauthenticated, f.call(ctx, nil, rpc.WithMetadata(rpc.Metadata{"authorization": "Bearer wrong"})).err)
}
