// Package innertest is what the tests of batches and futures share: a small
// service, its transports, and a peer that writes the protocol's bytes itself.
package innertest

import (
	"context"
	"os"
	"path/filepath"
	"strconv"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/tensorbop/tensorbop/rpc"
	"github.com/tensorbop/tensorbop/rpc/httprpc"
	"github.com/tensorbop/tensorbop/rpc/wsrpc"
)

// WaitLimit is how long a test waits for what must happen.
const WaitLimit = 30 * time.Second

// The methods of a [Service]. Their messages are plain text.
var (
	// Bang appends "!".
	Bang = unary("Bang", 0x101)
	// Tag echoes, with the request as the trailer "tag".
	Tag = unary("Tag", 0x102)
	// Meta returns the metadata entry that the request names.
	Meta = unary("Meta", 0x103)
	// Who returns the caller's identity.
	Who = unary("Who", 0x104)
	// Fail fails with the code 42, the request as the detail, and the trailer why=because.
	Fail = unary("Fail", 0x105)
	// Panic panics.
	Panic = unary("Panic", 0x106)
	// Block echoes once it is released. With the request "deaf" it ignores its context.
	Block = unary("Block", 0x107)
	// Zeros returns as many zero bytes as the request says.
	Zeros = unary("Zeros", 0x10b)
	// Hold is Block for large requests: it reports and returns an empty text.
	Hold = unary("Hold", 0x10c)
	// Count streams the numbers from 1 to the request, and ignores the errors of sending.
	Count = rpc.NewServerStreamMethod[rpc.Raw, rpc.Raw]("Test", "Count", 0x108, "", "")
	// Upload is a client stream.
	Upload = rpc.NewClientStreamMethod[rpc.Raw, rpc.Raw]("Test", "Upload", 0x109, "", "")
	// Chat is a duplex stream.
	Chat = rpc.NewDuplexMethod[rpc.Raw, rpc.Raw]("Test", "Chat", 0x10a, "", "")
)

func unary(name string, id uint32) *rpc.UnaryMethod[rpc.Raw, rpc.Raw] {
	return rpc.NewUnaryMethod[rpc.Raw, rpc.Raw]("Test", name, id, "", "")
}

// Text returns s as a message.
func Text(s string) *rpc.Raw { return new(rpc.Raw(s)) }

// A Service is a server with the methods above, which ends with its test.
type Service struct {
	*rpc.Server
	// Bangs counts the calls of Bang.
	Bangs atomic.Int64
	// Started and Interrupted get the request of each Block call that starts, or whose context ends.
	Started, Interrupted chan string
	// Release lets one Block call return for each value sent.
	Release chan struct{}

	t testing.TB
}

// New returns a service that does not listen yet.
func New(t testing.TB, opts ...rpc.ServerOption) *Service {
	s := &Service{
		Server: rpc.NewServer(opts...), t: t,
		Started: make(chan string, 8192), Interrupted: make(chan string, 8192), Release: make(chan struct{}),
	}
	t.Cleanup(func() { _ = s.Close(); close(s.Release) })
	type raw = rpc.Raw
	Bang.Register(s.Server, func(_ context.Context, req *raw) (*raw, error) {
		s.Bangs.Add(1)
		return Text(string(*req) + "!"), nil
	})
	Tag.Register(s.Server, func(ctx context.Context, req *raw) (*raw, error) {
		rpc.CallFrom(ctx).SetTrailer("tag", string(*req))
		return req, nil
	})
	Meta.Register(s.Server, func(ctx context.Context, req *raw) (*raw, error) {
		return Text(rpc.CallFrom(ctx).Metadata()[string(*req)]), nil
	})
	Who.Register(s.Server, func(ctx context.Context, _ *raw) (*raw, error) { return Text(rpc.CallFrom(ctx).Peer().Identity), nil })
	Fail.Register(s.Server, func(ctx context.Context, req *raw) (*raw, error) {
		rpc.CallFrom(ctx).SetTrailer("why", "because")
		return nil, rpc.Errorf(42, "%s", *req)
	})
	Panic.Register(s.Server, func(context.Context, *raw) (*raw, error) { panic("on purpose") })
	Block.Register(s.Server, s.block)
	Hold.Register(s.Server, func(ctx context.Context, _ *raw) (*raw, error) { return s.block(ctx, Text("")) })
	Zeros.Register(s.Server, func(_ context.Context, req *raw) (*raw, error) {
		n, err := strconv.Atoi(string(*req))
		return new(make(raw, n)), err
	})
	Count.Register(s.Server, count)
	Upload.Register(s.Server, func(context.Context, *rpc.ClientStream[raw]) (*raw, error) { return Text(""), nil })
	Chat.Register(s.Server, func(context.Context, *rpc.DuplexStream[raw, raw]) error { return nil })
	return s
}

func (s *Service) block(ctx context.Context, req *rpc.Raw) (*rpc.Raw, error) {
	s.Started <- string(*req)
	done := ctx.Done()
	if string(*req) == "deaf" {
		done = nil
	}
	select {
	case <-s.Release:
		return req, nil
	case <-done:
		s.Interrupted <- string(*req)
		return nil, ctx.Err()
	}
}

func count(_ context.Context, req *rpc.Raw, stream *rpc.ServerStream[rpc.Raw]) error {
	n, err := strconv.Atoi(string(*req))
	for i := range n {
		_ = stream.Send(Text(strconv.Itoa(i + 1)))
	}
	return err
}

// Schemes are those that [Service.Listen] takes.
var Schemes = []string{"tcp", "unix", "http", "h2c", "ws"}

// Listen serves on loopback or a Unix socket, and returns the URL.
func (s *Service) Listen(scheme string) string {
	url := scheme + "://127.0.0.1:0"
	switch scheme {
	case "unix":
		dir, err := os.MkdirTemp("", "rpc") // t.TempDir can be too long for a socket
		require.NoError(s.t, err)
		s.t.Cleanup(func() { _ = os.RemoveAll(dir) })
		url = "unix://" + filepath.Join(dir, "socket")
		fallthrough
	case "tcp":
		listener, err := rpc.Listen(url, nil)
		require.NoError(s.t, err)
		go func() { _ = s.Serve(listener) }()
		return listener.URL()
	}
	listener, err := httprpc.Listen(url, nil)
	require.NoError(s.t, err)
	web := httprpc.NewServer(s.Server, httprpc.WithUpgrade(wsrpc.NewHandler(s.Server)))
	s.t.Cleanup(func() { _ = web.Close() })
	go func() { _ = web.Serve(listener) }()
	return scheme + "://" + listener.Addr().String()
}

// Dial returns a client that ends with the test.
func Dial(t testing.TB, url string, opts ...rpc.ClientOption) *rpc.Client {
	client, err := rpc.Dial(url, opts...)
	require.NoError(t, err)
	t.Cleanup(func() { _ = client.Close() })
	return client
}

// Context returns a context that keeps a broken test from hanging.
func Context(t testing.TB) context.Context {
	ctx, cancel := context.WithTimeout(t.Context(), WaitLimit)
	t.Cleanup(cancel)
	return ctx
}

// Await returns the next value of c.
func Await[T any](t testing.TB, c <-chan T) (v T) {
	t.Helper()
	select {
	case v = <-c:
	case <-time.After(WaitLimit):
		t.Fatal("waited in vain")
	}
	return v
}

// RequireStatus checks an error's code, and a part of its text.
func RequireStatus(t testing.TB, err error, code rpc.Code, text string) {
	t.Helper()
	require.Equal(t, code, rpc.CodeOf(err), "%v", err)
	require.ErrorContains(t, err, text)
}
