package rpc_test

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/tensorbop/tensorbop/arena"
	"github.com/tensorbop/tensorbop/internal/cast"
	"github.com/tensorbop/tensorbop/rpc"
	"github.com/tensorbop/tensorbop/wire"
	"github.com/tensorbop/tensorbop/wire/rpcmsg"
)

var sizes = []int{0, 1, 500, 503, 512, 3000, 32<<10 - 1, 32 << 10, 100, 64<<10 + 1, 1 << 20, 7, 5<<20 + 3, 0}

func TestUnaryCarriesEverySize(t *testing.T) {
	eachUnaryPath(t, func(t *testing.T, s *rpc.Server, c *rpc.Client) {
		unary.Register(s, func(_ context.Context, m *raw) (*raw, error) { return pattern(int(numberOf(m))), nil })
		var kept []*raw
		for _, size := range sizes {
			got, err := echo.Call(t.Context(), c, pattern(size))
			require.NoError(t, err)
			require.True(t, size == 0 || cast.Aligned(*got, 16))
			made, err := unary.Call(t.Context(), c, number(uint64(size)))
			require.NoError(t, err)
			kept = append(kept, got, made)
		}
		for i, m := range kept { // later calls have not touched earlier responses
			require.True(t, bytes.Equal(*pattern(sizes[i/2]), *m), "size %d", sizes[i/2])
		}
	})
}

func TestSequentialCallsShareOneConnection(t *testing.T) {
	var dials atomic.Int64
	s := newServer()
	unary.Register(s, func(context.Context, *raw) (*raw, error) { return nil, rpc.Errorf(rpc.InvalidArgument, "no") })
	c := connect(t, serve(t, s), countDials(&dials))
	for range 3 {
		requireEcho(t, c)
		_, err := unary.Call(t.Context(), c, nil)
		requireCode(t, rpc.InvalidArgument, err)
		stream, err := count.Call(t.Context(), c, number(3))
		require.NoError(t, err)
		require.Equal(t, []uint64{1, 2, 3}, collect(t, stream))
		sender, err := upload.Call(t.Context(), c)
		require.NoError(t, err)
		_, err = sender.CloseAndReceive()
		require.NoError(t, err)
	}
	require.EqualValues(t, 1, dials.Load())
}

func TestConcurrentCallsShareAConnection(t *testing.T) {
	const callers = 300 // more than one connection takes
	var dials atomic.Int64
	var arrived, wg sync.WaitGroup
	arrived.Add(callers)
	s := newServer()
	unary.Register(s, func(_ context.Context, m *raw) (*raw, error) {
		arrived.Done()
		arrived.Wait()
		return m, nil
	})
	c := connect(t, serve(t, s), countDials(&dials))
	for i := range uint64(callers) {
		wg.Go(func() {
			got, err := unary.Call(t.Context(), c, number(i))
			for j := uint64(0); assert.NoError(t, err) && assert.Equal(t, i+j*callers, numberOf(got)) && j < 20; {
				j++
				got, err = echo.Call(t.Context(), c, number(i+j*callers))
			}
		})
	}
	wg.Wait()
	require.EqualValues(t, 3, dials.Load(), "one for the first caller, and two that are multiplexed")
}

func TestClientFallsBackIfTheServerDoesNotMultiplex(t *testing.T) {
	var dials atomic.Int64
	s := newServer(rpc.WithoutMultiplexing())
	c := connect(t, serve(t, s), countDials(&dials))
	multiplexed(t, s, c)
	for range 5 {
		requireEcho(t, c)
	}
	require.EqualValues(t, 3, dials.Load(), "the held call, the refusal, and one for the rest")
}

func TestStatuses(t *testing.T) {
	eachUnaryPath(t, func(t *testing.T, s *rpc.Server, c *rpc.Client) {
		failures := map[string]error{
			"status":  fmt.Errorf("wrapped: %w", rpc.Errorf(rpc.PermissionDenied, "not for %s", "you")),
			"custom":  &rpc.Error{Code: 200, Metadata: rpc.Metadata{"why": "because"}},
			"plain":   errors.New("disk on fire"),
			"ok":      &rpc.Error{Detail: "odd"},
			"context": context.DeadlineExceeded,
			"long":    errors.New(string(*pattern(1 << 20))),
		}
		unary.Register(s, func(ctx context.Context, m *raw) (*raw, error) {
			if rpc.CallFrom(ctx).SetTrailer("seen", "yes"); string(*m) == "panic" {
				panic("secret")
			}
			return nil, failures[string(*m)]
		})
		for name, want := range map[string]rpc.Error{
			"status":  {Code: rpc.PermissionDenied, Detail: "not for you"},
			"custom":  {Code: 200},
			"plain":   {Code: rpc.Internal, Detail: "disk on fire"},
			"ok":      {Code: rpc.Unknown, Detail: "odd"},
			"context": {Code: rpc.DeadlineExceeded, Detail: "context deadline exceeded"},
			"panic":   {Code: rpc.Internal, Detail: "the handler panicked"},
			"nothing": {Code: rpc.Internal, Detail: "the handler returned neither a response nor an error"},
		} {
			var trailer rpc.Metadata
			_, err := unary.Call(t.Context(), c, text(name), rpc.WithTrailer(&trailer))
			got, ok := errors.AsType[*rpc.Error](err)
			require.True(t, ok, name)
			require.Equal(t, want.Code, got.Code, name)
			require.Equal(t, want.Detail, got.Detail, name)
			require.True(t, got.Remote())
			require.Equal(t, "yes", trailer["seen"])
			require.Equal(t, name == "custom", got.Metadata["why"] == "because")
		}
		_, err := unary.Call(t.Context(), c, text("long"))
		requireCode(t, rpc.Internal, err)
		_, err = rpc.NewUnaryMethod[raw, raw]("No", "Such", 0x999, "", "").Call(t.Context(), c, nil)
		requireCode(t, rpc.NotFound, err, "0x00000999, which is /No/Such")
		requireEcho(t, c)
	})
}

func TestUndecodableMessages(t *testing.T) {
	eachUnaryPath(t, func(t *testing.T, s *rpc.Server, c *rpc.Client) {
		rpc.NewUnaryMethod[rpcmsg.CallHeader, raw]("Custom", "Unary", unary.ID, "", "").Register(s,
			func(context.Context, *rpcmsg.CallHeader) (*raw, error) { return text("ran"), nil })
		_, err := unary.Call(t.Context(), c, text("junk"))
		requireCode(t, rpc.InvalidArgument, err, "cannot decode")

		typed := rpc.NewUnaryMethod[rpcmsg.CallHeader, rpcmsg.CallHeader]("Custom", "Unary", unary.ID, "", "")
		_, err = typed.Call(t.Context(), c, nil)
		requireCode(t, rpc.Internal, err, "cannot decode")
		_, err = typed.Call(t.Context(), c, &rpcmsg.CallHeader{Deadline: wire.Some(wire.Timestamp{Nanos: -1})})
		requireCode(t, rpc.Internal, err, "cannot encode")
		requireEcho(t, c)
	})
}

func TestMetadataAndTrailer(t *testing.T) {
	eachUnaryPath(t, func(t *testing.T, s *rpc.Server, c *rpc.Client) {
		unary.Register(s, func(ctx context.Context, m *raw) (*raw, error) {
			call := rpc.CallFrom(ctx)
			for key, value := range call.Metadata() {
				call.SetTrailer(key, value+"!")
			}
			return m, nil
		})
		for _, size := range []int{0, 10, 1 << 20} {
			var trailer rpc.Metadata
			got, err := unary.Call(t.Context(), c, pattern(size), rpc.WithTrailer(&trailer),
				rpc.WithMetadata(rpc.Metadata{"a": "1", "b": "2"}), rpc.WithMetadata(rpc.Metadata{"b": "3"}))
			require.NoError(t, err)
			require.Len(t, *got, size)
			require.Equal(t, rpc.Metadata{"a": "1!", "b": "3!"}, trailer)
		}
	})
}

func TestDeadlinesFlowDownstreamAndMetadataDoesNot(t *testing.T) {
	back, front := newServer(), newServer()
	toBack := connect(t, serve(t, back))
	unary.Register(back, func(ctx context.Context, _ *raw) (*raw, error) {
		deadline, _ := ctx.Deadline()
		return text(fmt.Sprint(deadline.UnixNano(), len(rpc.CallFrom(ctx).Metadata()))), nil
	})
	unary.Register(front, func(ctx context.Context, m *raw) (*raw, error) { return unary.Call(ctx, toBack, m) })
	deadline := time.Now().Add(waitLimit)
	ctx, cancel := context.WithDeadline(t.Context(), deadline)
	defer cancel()
	got, err := unary.Call(ctx, connect(t, serve(t, front)), nil, rpc.WithMetadata(rpc.Metadata{"secret": "1"}))
	require.NoError(t, err)
	require.Equal(t, fmt.Sprint(deadline.UnixNano(), 0), string(*got))
}

func TestEndOfContextReachesTheHandler(t *testing.T) {
	t.Parallel()
	eachUnaryPath(t, func(t *testing.T, s *rpc.Server, c *rpc.Client) {
		entered, seen := make(chan struct{}, 1), make(chan error, 1)
		unary.Register(s, func(ctx context.Context, m *raw) (*raw, error) {
			entered <- struct{}{}
			switch string(*m) {
			case "poll":
				for ctx.Err() == nil {
					time.Sleep(time.Millisecond)
				}
			case "child":
				child, cancel := context.WithCancel(ctx)
				defer cancel()
				<-child.Done()
			default:
				<-ctx.Done()
			}
			seen <- ctx.Err()
			return nil, ctx.Err()
		})
		for _, way := range []string{"wait", "poll", "child"} {
			ctx, cancel := context.WithCancel(t.Context())
			requireEcho(t, c)
			go func() { <-entered; cancel() }()
			_, err := unary.Call(ctx, c, text(way))
			requireCode(t, rpc.Cancelled, err)
			require.ErrorIs(t, err, context.Canceled)
			require.ErrorIs(t, await(t, seen), context.Canceled)
		}
		ctx, cancel := context.WithTimeout(t.Context(), 50*time.Millisecond)
		defer cancel()
		_, err := unary.Call(ctx, c, nil)
		requireCode(t, rpc.DeadlineExceeded, err)
		require.ErrorIs(t, err, context.DeadlineExceeded)
		requireEcho(t, c)
	})
}

func TestContextOfAFinishedCallLeavesLaterOnesAlone(t *testing.T) {
	var dials atomic.Int64
	c := connect(t, serve(t, newServer()), countDials(&dials))
	for i := range 200 {
		ctx, cancel := context.WithCancel(t.Context())
		for range 1 + i%3 {
			_, err := echo.Call(ctx, c, nil)
			require.NoError(t, err)
		}
		cancel()
	}
	require.EqualValues(t, 1, dials.Load())
}

func TestHandlerContextEndsWithTheCall(t *testing.T) {
	s, kept := newServer(), make(chan context.Context, 2)
	unary.Register(s, func(ctx context.Context, m *raw) (*raw, error) { kept <- ctx; return m, nil })
	c := connect(t, serve(t, s))
	for _, who := range []string{"first", "second"} {
		_, err := unary.Call(t.Context(), c, nil, rpc.WithMetadata(rpc.Metadata{"who": who}))
		require.NoError(t, err)
	}
	ctx := <-kept
	await(t, ctx.Done())
	require.Equal(t, "first", rpc.CallFrom(ctx).Metadata()["who"])
}

func TestInterceptorsRunInOrderAfterTheChecks(t *testing.T) {
	log := make(chan string, 16)
	named := func(name string) rpc.Interceptor {
		return func(next rpc.Handler) rpc.Handler {
			return func(ctx context.Context, call *rpc.Call) error {
				log <- fmt.Sprintf("%s %s %s", name, call.Method(), *call.Request().(*raw))
				if call.Metadata()["deny"] == name {
					return rpc.Errorf(rpc.PermissionDenied, "denied")
				}
				return next(ctx, call)
			}
		}
	}
	c := connect(t, serve(t, newServer(rpc.WithInterceptors(named("a")), rpc.WithInterceptors(named("b")))))
	requireEcho(t, c)
	_, err := unary.Call(t.Context(), c, nil)
	requireCode(t, rpc.NotFound, err)
	_, err = c.Discover(t.Context(), rpc.WithMetadata(rpc.Metadata{"deny": "a"}))
	requireCode(t, rpc.PermissionDenied, err)
	for _, want := range []string{"a /Test/Echo hello", "b /Test/Echo hello", "a /_bebop/discovery "} {
		require.Equal(t, want, await(t, log))
	}
	require.Empty(t, log)
}

func TestDiscovery(t *testing.T) {
	methods, err := connect(t, serve(t, newServer())).Discover(t.Context())
	require.NoError(t, err)
	require.Equal(t, []*rpc.Method{&chat.Method, &count.Method, &echo.Method, &upload.Method}, methods)

	_, err = connect(t, serve(t, newServer(rpc.WithoutDiscovery()))).Discover(t.Context())
	requireCode(t, rpc.Unimplemented, err, "discovery")
}

func TestRegisterRefusesTakenAndReservedIDs(t *testing.T) {
	s := newServer()
	require.PanicsWithValue(t, "rpc: cannot register /Other/Echo: /Test/Echo already has the id 0x00001001", func() {
		rpc.NewUnaryMethod[raw, raw]("Other", "Echo", echo.ID, "", "").Register(s, nil)
	})
	require.PanicsWithValue(t, "rpc: /Other/Low has the reserved id 1", func() {
		rpc.NewUnaryMethod[raw, raw]("Other", "Low", 1, "", "").Register(s, nil)
	})
}

func TestInvoke(t *testing.T) {
	s := newServer(rpc.WithInterceptors(func(next rpc.Handler) rpc.Handler {
		return func(ctx context.Context, call *rpc.Call) error {
			call.SetTrailer("who", call.Peer().Identity+call.Metadata()["k"])
			return next(ctx, call)
		}
	}))
	var got [][]byte
	keep := func(b []byte) error { got = append(got, b); return nil }
	in := rpc.Invocation{Method: count.ID, Request: *number(2), Peer: rpc.Peer{Identity: "ada"}, Metadata: rpc.Metadata{"k": "!"}}
	trailer, err := s.Invoke(t.Context(), in, keep)
	require.NoError(t, err)
	require.Equal(t, rpc.Metadata{"who": "ada!"}, trailer)
	in.Method = echo.ID
	_, err = s.Invoke(t.Context(), in, keep)
	require.NoError(t, err)
	require.Equal(t, [][]byte{*number(1), *number(2), *number(2)}, got)

	_, err = s.Invoke(t.Context(), in, func([]byte) error { return rpc.Errorf(rpc.ResourceExhausted, "full") })
	requireCode(t, rpc.ResourceExhausted, err)
	for id, want := range map[uint32]rpc.Code{chat.ID: rpc.InvalidArgument, 0x999: rpc.NotFound, 2: rpc.Unimplemented} {
		_, err = s.Invoke(t.Context(), rpc.Invocation{Method: id}, keep)
		requireCode(t, want, err)
	}
}

func TestClosingAClientEndsItsCalls(t *testing.T) {
	eachUnaryPath(t, func(t *testing.T, s *rpc.Server, c *rpc.Client) {
		unary.Register(s, func(ctx context.Context, _ *raw) (*raw, error) {
			_ = c.Close()
			<-ctx.Done()
			return nil, ctx.Err()
		})
		for range 2 {
			_, err := unary.Call(t.Context(), c, nil)
			requireCode(t, rpc.Cancelled, err, "the client is closed")
		}
	})
}

// The runtime ends a program that uses a bubble's channel outside of it.
func TestClientsInSynctestBubblesShareNoChannel(t *testing.T) {
	for range 3 {
		synctest.Test(t, func(t *testing.T) {
			s := newServer()
			c := overPipes(t, s)
			multiplexed(t, s, c)
			requireEcho(t, c)
		})
	}
}

func TestADecoderWithAnArenaIsRefused(t *testing.T) {
	opt := rpc.WithDecoder(wire.Decoder{Arena: arena.New()})
	_, err := rpc.Dial("tcp://127.0.0.1:1", opt)
	require.ErrorContains(t, err, "rpc.WithArena")
	require.PanicsWithError(t, err.Error(), func() { rpc.NewServer(opt) })
}
