package rpc_test

import (
	"context"
	"io"
	"math/rand/v2"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/tensorbop/tensorbop/arena"
	"github.com/tensorbop/tensorbop/rpc"
	"github.com/tensorbop/tensorbop/wire"
	"github.com/tensorbop/tensorbop/wire/rpcmsg"
)

const brief = 200 * time.Millisecond

func TestBadInputCostsOnlyItsConnection(t *testing.T) {
	t.Parallel()
	url := serve(t, newServer(rpc.WithStallTimeout(brief)))
	bystander, err := chat.Call(t.Context(), connect(t, url))
	require.NoError(t, err)
	defer bystander.Close()
	noise := make([]byte, 100_000)
	_, _ = rand.NewChaCha8([32]byte{1}).Read(noise)
	open := callHeader(echo.ID)
	t.Run("each", func(t *testing.T) {
		for name, c := range map[string]struct {
			send   string
			code   rpc.Code
			detail string
		}{
			"HTTP":                 {"GET / HTTP/1.1\r\n\r\n", rpc.ResourceExhausted, "WithMaxMetadataSize"},
			"noise":                {string(noise), rpc.ResourceExhausted, "WithMaxMetadataSize"},
			"zeros":                {strings.Repeat("\x00", 100), rpc.InvalidArgument, "call header"},
			"no method":            {message(), rpc.InvalidArgument, "no method id"},
			"error without end":    {open + frameOf(flagError, 0, ""), rpc.InvalidArgument, "END_STREAM"},
			"trailer without end":  {open + frameOf(flagTrailer, 0, ""), rpc.InvalidArgument, "END_STREAM"},
			"error and trailer":    {open + frameOf(flagEnd|flagError|flagTrailer, 0, ""), rpc.InvalidArgument, "exclude"},
			"stream id":            {open + frameOf(flagEnd, 1, "x"), rpc.InvalidArgument, "stream id 1"},
			"4 GiB":                {open + u32(1<<32-1) + "\x01" + u32(0), rpc.ResourceExhausted, "WithMaxMessageSize"},
			"one byte over 64 MiB": {open + u32(64<<20+1) + "\x01" + u32(0), rpc.ResourceExhausted, "limit of 67108864"},
			"half a call header":   {open[:6], rpc.DeadlineExceeded, "WithStallTimeout"},
			"no request":           {open, rpc.DeadlineExceeded, "WithStallTimeout"},
			"half a frame header":  {open + emptyEnd[:4], rpc.DeadlineExceeded, "WithStallTimeout"},
			"half a payload":       {open + frameOf(flagEnd, 0, "payload")[:12], rpc.DeadlineExceeded, "WithStallTimeout"},
			"half a cursor":        {callHeader(upload.ID) + frameOf(flagCursor, 0, "x") + "1234", rpc.DeadlineExceeded, "WithStallTimeout"},
		} {
			t.Run(name, func(t *testing.T) {
				t.Parallel()
				p := dialRaw(t, url)
				p.send(c.send)
				p.expectStatus(0, c.code, c.detail)
				p.expectClosed()
			})
		}
	})
	require.NoError(t, bystander.Send(text("still here")))
	m, err := bystander.Receive()
	require.NoError(t, err)
	require.Equal(t, "still here", string(*m))
}

func TestTrickleDoesNotEarnMoreTime(t *testing.T) {
	t.Parallel()
	p := dialRaw(t, serve(t, newServer(rpc.WithStallTimeout(brief))))
	p.send(callHeader(echo.ID), u32(1<<20), "\x01", u32(0))
	go func() {
		for err := error(nil); err == nil; time.Sleep(brief / 20) {
			_, err = p.conn.Write([]byte{0})
		}
	}()
	p.expectStatus(0, rpc.DeadlineExceeded, "WithStallTimeout")
}

func TestInputMayComeAByteAtATime(t *testing.T) {
	t.Parallel()
	p := dialRaw(t, serve(t, newServer()))
	for _, b := range []byte(callHeader(chat.ID) + frameOf(flagEnd|flagCursor, 0, "slow") + u64(5)) {
		p.send(string([]byte{b}))
		time.Sleep(2 * time.Millisecond) // long enough in all for the connection to be watched
	}
	p.expect(frameOf(0, 0, "slow"), emptyEnd)
}

func TestMessageSizeLimit(t *testing.T) {
	eachUnaryPath(t, func(t *testing.T, _ *rpc.Server, c *rpc.Client) {
		for _, size := range []int{1001, 20 << 20} {
			_, err := echo.Call(t.Context(), c, new(make(raw, size)))
			requireCode(t, rpc.ResourceExhausted, err, "limit of 1000", "rpc.WithMaxMessageSize on the server")
			_, err = echo.Call(t.Context(), c, pattern(1000))
			require.NoError(t, err)
		}
	}, rpc.WithMaxMessageSize(1000))

	s := newServer()
	c := connect(t, serve(t, s), rpc.WithMaxMessageSize(1000))
	for shared := range 2 {
		if shared == 1 {
			multiplexed(t, s, c)
		}
		_, err := echo.Call(t.Context(), c, pattern(1001))
		requireCode(t, rpc.ResourceExhausted, err, "rpc.WithMaxMessageSize on the client")
		_, err = echo.Call(t.Context(), c, pattern(1000))
		require.NoError(t, err)
	}
}

func TestABatchOf44MBFitsTheDefaults(t *testing.T) {
	sender, err := upload.Call(t.Context(), connect(t, serve(t, newServer())))
	require.NoError(t, err)
	require.NoError(t, sender.Send(new(make(raw, 44_000_000))))
	total, err := sender.CloseAndReceive()
	require.NoError(t, err)
	require.EqualValues(t, 44_000_000, numberOf(total))
}

func TestMetadataSizeLimit(t *testing.T) {
	eachUnaryPath(t, func(t *testing.T, _ *rpc.Server, c *rpc.Client) {
		room := 64<<10 - len(callHeader(echo.ID, metadataField("k", "")))
		_, err := echo.Call(t.Context(), c, nil, rpc.WithMetadata(rpc.Metadata{"k": strings.Repeat("v", room+1)}))
		requireCode(t, rpc.ResourceExhausted, err, "WithMaxMetadataSize")
		_, err = echo.Call(t.Context(), c, nil, rpc.WithMetadata(rpc.Metadata{"k": strings.Repeat("v", room)}))
		require.NoError(t, err)
	})
}

func TestDecoderAndArenaLimits(t *testing.T) {
	c := connect(t, serve(t, newServer()), rpc.WithDecoder(wire.Decoder{MaxCount: 1}))
	typed := rpc.NewUnaryMethod[rpcmsg.TrailingMetadata, rpcmsg.TrailingMetadata]("Test", "Echo", echo.ID, "", "")
	_, err := typed.Call(t.Context(), c, &rpcmsg.TrailingMetadata{Metadata: wire.Map[string, string]{{Key: "a"}, {Key: "b"}}})
	requireCode(t, rpc.ResourceExhausted, err, "WithDecoder")
	_, err = echo.Call(t.Context(), c, pattern(10_000), rpc.WithArena(arena.New(arena.WithMaxSize(8000))))
	requireCode(t, rpc.ResourceExhausted, err, "arena.WithMaxSize")
	requireEcho(t, c)
}

func TestCallLimit(t *testing.T) {
	s := newServer(rpc.WithMaxCalls(1))
	url := serve(t, s)
	c := connect(t, url)
	for range 50 {
		requireEcho(t, c) // a call's place is free by the time that its caller knows
	}
	multiplexed(t, s, c)
	for _, client := range []*rpc.Client{c, connect(t, url)} {
		_, err := echo.Call(t.Context(), client, nil)
		requireCode(t, rpc.ResourceExhausted, err, "WithMaxCalls")
	}
}

func TestConnectionLimit(t *testing.T) {
	url := serve(t, newServer(rpc.WithMaxConnections(2)))
	first, second, third := connect(t, url), connect(t, url), connect(t, url)
	requireEcho(t, first)
	requireEcho(t, second)
	_, err := echo.Call(t.Context(), third, nil)
	requireCode(t, rpc.ResourceExhausted, err, "WithMaxConnections")
	require.NoError(t, first.Close())
	require.Eventually(t, func() bool {
		_, err := echo.Call(t.Context(), third, nil)
		return err == nil
	}, patience, 10*time.Millisecond)
}

func TestMultiplexedConnectionIsBounded(t *testing.T) {
	s := newServer(rpc.WithMaxCallsPerConnection(2))
	up.Register(s, func(ctx context.Context, _ *rpc.ClientStream[raw]) (*raw, error) {
		<-ctx.Done()
		return nil, ctx.Err()
	})
	p := dialMultiplexed(t, serve(t, s))
	p.send(frameOf(0, 1, callHeader(chat.ID)), frameOf(0, 3, callHeader(up.ID)), frameOf(0, 5, callHeader(echo.ID)))
	p.expectStatus(5, rpc.ResourceExhausted, "WithMaxCallsPerConnection")

	for range 10 {
		p.send(frameOf(0, 3, strings.Repeat("x", 1<<20)))
	}
	p.expectStatus(3, rpc.ResourceExhausted, "wait for the handler")
	p.send(frameOf(0, 1, "other calls go on"))
	p.expect(frameOf(0, 1, "other calls go on"))

	for id := uint32(7); ; id += 2 { // calls that the client never ends
		p.send(frameOf(0, id, callHeader(0x999)))
		if _, stream, payload := p.frame(); stream == 0 {
			require.Contains(t, payload, "calls open")
			break
		}
		require.Less(t, id, uint32(200))
	}
}

func TestMultiplexedCallMayNotStall(t *testing.T) {
	t.Parallel()
	p := dialMultiplexed(t, serve(t, newServer(rpc.WithStallTimeout(brief))))
	p.send(frameOf(0, 1, callHeader(echo.ID)))
	p.expectStatus(1, rpc.DeadlineExceeded, "WithStallTimeout")
	p.send(frameOf(0, 3, callHeader(echo.ID))[:12])
	p.expectStatus(0, rpc.DeadlineExceeded, "WithStallTimeout")
}

func TestIdleConnectionsAreClosed(t *testing.T) {
	t.Parallel()
	url := serve(t, newServer(rpc.WithIdleTimeout(brief)))
	stream, err := chat.Call(t.Context(), connect(t, url))
	require.NoError(t, err)
	defer stream.Close()
	for _, p := range []*rawPeer{dialRaw(t, url), dialMultiplexed(t, url)} {
		p.expectStatus(0, rpc.Unavailable, str("bebop-not-run")+str("1"))
		p.expectClosed()
	}
	require.NoError(t, stream.Send(text("a quiet stream is not an idle connection")))
	_, err = stream.Receive()
	require.NoError(t, err)

	server := listenRaw(t)
	done := begin(t, connect(t, server.url, rpc.WithIdleTimeout(brief)), "")
	p := server.accept()
	p.expect(callHeader(echo.ID), emptyEnd)
	p.send(emptyEnd)
	requireResponse(t, "", done)
	p.expectClosed()
}

func TestIdleConnectionLimit(t *testing.T) {
	var dials atomic.Int64
	c := connect(t, serve(t, newServer()), rpc.WithMaxIdleConnections(2), countDials(&dials))
	for range 2 {
		var streams [3]*rpc.ServerStreamCall[raw]
		for i := range streams {
			var err error
			streams[i], err = count.Call(t.Context(), c, number(1))
			require.NoError(t, err)
		}
		for _, stream := range streams {
			collect(t, stream)
		}
	}
	require.EqualValues(t, 4, dials.Load())
}

func TestStreamIdleTimeout(t *testing.T) {
	t.Parallel()
	stream, err := chat.Call(t.Context(), connect(t, serve(t, newServer(rpc.WithStreamIdleTimeout(brief)))))
	require.NoError(t, err)
	_, err = stream.Receive()
	requireCode(t, rpc.DeadlineExceeded, err, "WithStreamIdleTimeout")
	require.Equal(t, io.EOF, stream.Send(text("late")))
}

func TestWriteTimeout(t *testing.T) {
	t.Parallel()
	for _, size := range []int{3000, 1 << 20} {
		s, ended := newServer(rpc.WithWriteTimeout(brief)), make(chan error, 1)
		down.Register(s, func(_ context.Context, _ *raw, out *rpc.ServerStream[raw]) (err error) {
			for m := pattern(size); err == nil; {
				err = out.Send(m)
			}
			ended <- err
			return err
		})
		dialRaw(t, serve(t, s)).send(callHeader(down.ID), emptyEnd)
		requireCode(t, rpc.DeadlineExceeded, await(t, ended), "WithWriteTimeout")
	}
}

func TestSlowReceiverIsNotAStalledPeer(t *testing.T) {
	t.Parallel()
	server := listenRaw(t)
	stream, err := count.Call(t.Context(), connect(t, server.url, rpc.WithStallTimeout(brief)), nil)
	require.NoError(t, err)
	defer stream.Close()
	server.accept().send(frameOf(0, 0, string(*pattern(20_000))))
	require.NoError(t, stream.ReceiveFunc(func(p *rpc.Payload) error {
		for _, n := range []int{1000, 5000} {
			if _, err := p.Read(make([]byte, n)); err != nil {
				return err
			}
			time.Sleep(brief * 3 / 2)
		}
		return nil
	}))
}
