package conformance

import (
	"context"
	"errors"
	"io"
	"log/slog"
	"math/rand/v2"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
	"go.uber.org/goleak"

	"github.com/tensorbop/tensorbop/rpc"
)

// waitLimit bounds a wait that only a bug makes long.
const waitLimit = 30 * time.Second

// A Transport is a way for calls to reach a server.
type Transport struct {
	// Start serves server until the test ends, and returns how to call it.
	Start func(t *testing.T, server *rpc.Server) (url string, opts []rpc.ClientOption)
	// Dial, if set, takes the place of rpc.Dial.
	Dial func(url string, opts ...rpc.ClientOption) (*rpc.Client, error)
	// Peer is the transport's name as handlers see it.
	Peer string
	// NoDuplex is set for HTTP/1.1.
	NoDuplex bool
	// Multiplex keeps a call under way, so that unary calls share a connection.
	Multiplex bool
	// Codec, if set, compresses the messages.
	Codec rpc.Compressor
}

// Run runs the suite. It fails if a case leaves a goroutine behind, so no other
// test may run beside it.
func Run(t *testing.T, transport Transport) {
	for _, c := range slices.Concat(messageCases, statusCases, endingCases) {
		t.Run(c.name, func(t *testing.T) {
			for _, kind := range c.types {
				if kind == rpc.TypeDuplex && transport.NoDuplex {
					continue
				}
				t.Run(kind.String(), func(t *testing.T) {
					before := goleak.IgnoreCurrent()
					t.Cleanup(func() { awaitGoroutines(t, before) })
					ctx, cancel := context.WithTimeout(t.Context(), 2*waitLimit)
					defer cancel()
					c.run(ctx, &fixture{T: t, transport: transport, kind: kind})
				})
			}
		})
	}
}

func awaitGoroutines(t *testing.T, before goleak.Option) {
	err := goleak.Find(before)
	for start := time.Now(); err != nil && time.Since(start) < waitLimit/3; {
		err = goleak.Find(before)
	}
	require.NoError(t, err)
}

type testCase struct {
	name  string
	types []rpc.MethodType
	run   func(context.Context, *fixture)
}

var (
	allTypes  = []rpc.MethodType{rpc.TypeUnary, rpc.TypeServerStream, rpc.TypeClientStream, rpc.TypeDuplex}
	unary     = []rpc.MethodType{rpc.TypeUnary}
	download  = []rpc.MethodType{rpc.TypeServerStream}
	duplex    = []rpc.MethodType{rpc.TypeDuplex}
	downwards = []rpc.MethodType{rpc.TypeServerStream, rpc.TypeDuplex}
	upwards   = []rpc.MethodType{rpc.TypeClientStream, rpc.TypeDuplex}
)

// A fixture is one case's server and client, for one type of method.
type fixture struct {
	*testing.T
	transport     Transport
	kind          rpc.MethodType
	clientOptions []rpc.ClientOption
	server        *rpc.Server
	client        *rpc.Client
}

var hold = declare(rpc.NewUnaryMethod[rpc.Raw, rpc.Raw], "Hold")

func (f *fixture) start(handle Handler, opts ...rpc.ServerOption) {
	if codec := f.transport.Codec; codec != nil {
		opts = append(opts, rpc.WithCompression(codec))
		f.clientOptions = append(f.clientOptions, rpc.WithCompression(codec))
	}
	f.server = NewServer(handle, append(opts, rpc.WithLogger(slog.New(slog.DiscardHandler)))...)
	url, clientOptions := f.transport.Start(f.T, f.server)
	f.Cleanup(func() { _ = f.server.Close() })
	dial := rpc.Dial
	if f.transport.Dial != nil {
		dial = f.transport.Dial
	}
	var err error
	f.client, err = dial(url, slices.Concat(clientOptions, f.clientOptions)...)
	require.NoError(f, err)
	f.Cleanup(func() { _ = f.client.Close() })
	if !f.transport.Multiplex {
		return
	}
	held := make(chan struct{})
	hold.Register(f.server, func(ctx context.Context, m *rpc.Raw) (*rpc.Raw, error) {
		close(held)
		select {
		case <-ctx.Done():
		case <-f.server.Stopping():
		}
		return m, nil
	})
	go func() { _, _ = hold.Call(f.Context(), f.client, nil) }()
	await(f, held)
}

func await[T any](f *fixture, c <-chan T) (value T) {
	f.Helper()
	select {
	case value = <-c:
	case <-time.After(waitLimit):
		f.Fatal("waited in vain")
	}
	return value
}

// An outcome is all that a caller gets.
type outcome struct {
	responses [][]byte
	trailer   rpc.Metadata
	err       error
}

// An openCall is a call of a streaming type, as its client sees it.
type openCall struct {
	send    func(*rpc.Raw) error
	end     func() error // of the requests
	receive func() (*rpc.Raw, error)
	cursor  func() uint64
	close   func() error
}

// open starts a streaming call, and sends its first request.
func (f *fixture) open(ctx context.Context, first []byte, opts ...rpc.CallOption) (c openCall, err error) {
	switch f.kind {
	case rpc.TypeServerStream:
		s, err := Download.Call(ctx, f.client, raw(first), opts...)
		if err != nil {
			return c, err
		}
		return openCall{nil, func() error { return nil }, s.Receive, s.Cursor, s.Close}, nil
	case rpc.TypeClientStream:
		s, err := Upload.Call(ctx, f.client, opts...)
		if err != nil {
			return c, err
		}
		c = openCall{s.Send, func() error { return nil }, s.CloseAndReceive, nil, s.Close}
	default:
		s, err := Duplex.Call(ctx, f.client, opts...)
		if err != nil {
			return c, err
		}
		c = openCall{s.Send, s.CloseSend, s.Receive, s.Cursor, s.Close}
	}
	if first != nil {
		_ = c.send(raw(first)) // receiving tells of a failure
	}
	return c, nil
}

func (f *fixture) mustOpen(ctx context.Context, first []byte, opts ...rpc.CallOption) openCall {
	c, err := f.open(ctx, first, opts...)
	require.NoError(f, err)
	f.Cleanup(func() { _ = c.close() })
	return c
}

// call makes a whole call with one request.
func (f *fixture) call(ctx context.Context, request []byte, opts ...rpc.CallOption) outcome {
	return f.exchange(ctx, [][]byte{request}, opts...)
}

// exchange makes a whole call. Only a type whose requests stream takes more or fewer than one.
func (f *fixture) exchange(ctx context.Context, requests [][]byte, opts ...rpc.CallOption) (o outcome) {
	opts = append(opts, rpc.WithTrailer(&o.trailer))
	var first []byte
	if !streamsRequests(f.kind) {
		first, requests = requests[0], nil
	}
	if f.kind == rpc.TypeUnary {
		o.add(Unary.Call(ctx, f.client, raw(first), opts...))
		return o
	}
	c, err := f.open(ctx, first, opts...)
	if o.err = err; err != nil {
		return o
	}
	var sending sync.WaitGroup
	defer sending.Wait()
	defer c.close() //nolint:errcheck // it has no error
	sending.Go(func() {
		for _, m := range requests {
			if c.send(raw(m)) != nil {
				return
			}
		}
		_ = c.end()
	})
	if f.kind == rpc.TypeClientStream {
		sending.Wait()
	}
	for o.add(c.receive()) && f.kind != rpc.TypeClientStream {
	}
	return o
}

func (o *outcome) add(m *rpc.Raw, err error) (more bool) {
	if m != nil {
		o.responses = append(o.responses, append([]byte{}, *m...))
	}
	if err != nil && !errors.Is(err, io.EOF) {
		o.err = err
	}
	return err == nil
}

// requireCode checks a status, and returns its detail.
func (f *fixture) requireCode(code rpc.Code, err error) string {
	f.Helper()
	var status *rpc.Error
	require.ErrorAs(f, err, &status)
	require.Equal(f, code, status.Code, "%v", err)
	return status.Detail
}

// noise returns bytes that depend on the size. Their second half compresses.
func noise(size int) []byte {
	b := make([]byte, size)
	_, _ = rand.NewChaCha8([32]byte{byte(size), byte(size >> 8)}).Read(b[:(size+1)/2])
	return b
}
