package rpc_test

import (
	"context"
	"math/rand/v2"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/tensorbop/tensorbop/rpc"
)

func TestBadInputCostsOnlyItsConnection(t *testing.T) {
	t.Parallel()
	url := serve(t, newServer())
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

func TestAClientDoesNotChooseTheStatus(t *testing.T) {
	p := dialRaw(t, serve(t, newServer()))
	p.send(callHeader(upload.ID), frameOf(flagEnd|flagError, 0, message("\x01\x0d", "\x02"+str("disk on fire"))))
	p.expectStatus(0, rpc.Cancelled, "the client cancelled")
}

func TestAMessageNeverPassesForFramesAfterAPanic(t *testing.T) {
	panics := func(*rpc.Payload) error { panic("oops") }
	s := newServer()
	up.Register(s, func(_ context.Context, in *rpc.ClientStream[raw]) (*raw, error) { return nil, in.ReceiveFunc(panics) })
	url := serve(t, s)
	p := dialRaw(t, url)
	p.send(callHeader(up.ID), frameOf(0, 0, emptyEnd+callHeader(echo.ID)+frameOf(flagEnd, 0, "inside")))
	p.expectStatus(0, rpc.Internal, "panicked")
	p.expectClosed()

	stream, err := chat.Call(t.Context(), connect(t, url))
	require.NoError(t, err)
	require.NoError(t, stream.Send(text(frameOf(0, 0, "inside"))))
	require.Panics(t, func() { _ = stream.ReceiveFunc(panics) })
	_, err = stream.Receive()
	requireCode(t, rpc.Internal, err, "panicked")
}

func TestAServerThatMultiplexesAndClosesUsesUpTheAttempts(t *testing.T) {
	var dials atomic.Int64
	c := sharing(t, func() string { dials.Add(1); return emptyEnd }, rpc.WithBackoff(rpc.Backoff{Attempts: 3, Min: time.Millisecond}))
	_, err := echo.Call(t.Context(), c, nil, rpc.WithRetry())
	requireCode(t, rpc.Unavailable, err, "connection lost")
	require.LessOrEqual(t, dials.Load(), int64(3))
}
