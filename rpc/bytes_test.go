package rpc_test

import (
	"bytes"
	"context"
	"errors"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/tensorbop/tensorbop/rpc"
)

func TestServerBytes(t *testing.T) {
	s := newServer()
	unary.Register(s, func(ctx context.Context, m *raw) (*raw, error) {
		if rpc.CallFrom(ctx).SetTrailer("k", "v"); len(*m) == 0 {
			return nil, rpc.Errorf(rpc.NotFound, "no")
		}
		return m, nil
	})
	p := dialRaw(t, serve(t, s)) // one connection carries them all, in turn
	for _, c := range []struct{ name, send, want string }{
		{"unary",
			"06000000 01 01100000 00   02000000 01 00000000 6869",
			"02000000 01 00000000 6869"},
		{"the end in a frame of its own, and unknown flags",
			"06000000 01 01100000 00   02000000 e0 00000000 6869   00000000 01 00000000",
			"02000000 01 00000000 6869"},
		{"a message of no bytes",
			"06000000 01 01100000 00   00000000 01 00000000",
			"00000000 01 00000000"},
		{"trailer",
			"06000000 01 01200000 00   01000000 01 00000000 78",
			"01000000 00 00000000 78   16000000 09 00000000 12000000 01 01000000 01000000 6b00 01000000 7600 00"},
		{"error with its trailer",
			"06000000 01 01200000 00   00000000 01 00000000",
			"20000000 03 00000000 1c000000 0105 02 02000000 6e6f00 03 01000000 01000000 6b00 01000000 7600 00"},
		{"server stream from cursor 1",
			"0f000000 01 02100000 04 0100000000000000 00   08000000 01 00000000 0300000000000000",
			`08000000 10 00000000 0200000000000000 0200000000000000
			 08000000 10 00000000 0300000000000000 0300000000000000   00000000 01 00000000`},
		{"client stream that ends on its last message",
			"06000000 01 03100000 00   01000000 00 00000000 61   00000000 00 00000000   02000000 01 00000000 6263",
			"08000000 01 00000000 0300000000000000"},
		{"duplex, where only an empty frame without END_STREAM is a message",
			"06000000 01 04100000 00   00000000 00 00000000   00000000 01 00000000",
			"00000000 00 00000000   00000000 01 00000000"},
		{"ping", "06000000 01 fe000000 00   00000000 01 00000000", "00000000 01 00000000"},
	} {
		t.Log(c.name)
		p.send(unhex(c.send))
		p.expect(unhex(c.want))
	}
}

func TestDiscoveryBytes(t *testing.T) {
	s := rpc.NewServer()
	count.Register(s, nil)
	p := dialRaw(t, serve(t, s))
	p.send(callHeader(0), emptyEnd)
	p.expect(frameOf(flagEnd, 0, u32(1)+str("Test")+u32(1)+str("Count")+u32(0x1002)+"\x01"+
		str("type.bebop.sh/test.In")+str("type.bebop.sh/test.Out")))
}

func TestClientBytes(t *testing.T) {
	server := listenRaw(t)
	c := connect(t, server.url)
	deadline := time.Now().Add(waitLimit)
	ctx, cancel := context.WithDeadline(t.Context(), deadline)
	defer cancel()
	stream, err := count.Call(ctx, c, text("hi"), rpc.WithCursor(9), rpc.WithMetadata(rpc.Metadata{"k": "v"}))
	require.NoError(t, err)
	p := server.accept()
	p.expect(callHeader(0x1002, deadlineField(deadline), metadataField("k", "v"), "\x04"+u64(9)), unhex("02000000 01 00000000 6869"))
	p.send(frameOf(flagCursor, 0, u64(1)), u64(10), frameOf(flagEnd, 0, u64(2)))
	require.Equal(t, []uint64{1, 2}, collect(t, stream))
	require.EqualValues(t, 10, stream.Cursor())

	done := begin(t, c, "")
	for range 2 { // before the first reuse
		p.expect(ping)
		p.send(frameOf(flagEnd|flagError, 0, message("\x01\x05")))
	}
	p.expect(callHeader(0x1001), emptyEnd)
	p.send(frameOf(0, 0, "data"), frameOf(flagEnd|flagError, 0, message("\x01\x0f", "\x02"+str("torn"))))
	got := await(t, done)
	require.Equal(t, "data", string(*got.response))
	require.EqualError(t, got.err, "rpc: DATA_LOSS: torn")

	sender, err := upload.Call(t.Context(), c)
	require.NoError(t, err)
	require.NoError(t, sender.Send(text("")))
	p.expect(callHeader(0x1003), unhex("00000000 00 00000000"))
	closed := make(chan error, 1)
	go func() { _, err := sender.CloseAndReceive(); closed <- err }()
	p.expect(emptyEnd)
	p.send(emptyEnd)
	require.NoError(t, await(t, closed))
}

func TestClientRefusesABrokenServer(t *testing.T) {
	t.Parallel()
	for name, c := range map[string]struct {
		reply string
		code  rpc.Code
	}{
		"error without end": {frameOf(flagError, 0, message()), rpc.Internal},
		"stream id":         {frameOf(flagEnd, 3, "x"), rpc.Internal},
		"two responses":     {frameOf(0, 0, "x") + frameOf(flagEnd, 0, "y"), rpc.Internal},
		"no response":       {frameOf(flagEnd|flagTrailer, 0, message()), rpc.Internal},
		"bad error":         {frameOf(flagEnd|flagError, 0, "junk"), rpc.Internal},
		"error of OK":       {frameOf(flagEnd|flagError, 0, message("\x01\x00")), rpc.Unknown},
		"no codec":          {frameOf(flagEnd|flagCompressed, 0, "x"), rpc.Unimplemented},
		"huge message":      {u32(1<<32-1) + "\x01" + u32(0), rpc.ResourceExhausted},
		"huge trailer":      {u32(64<<10+1) + "\x09" + u32(0), rpc.ResourceExhausted},
		"stalls in a frame": {frameOf(flagEnd, 0, "whole")[:11], rpc.Unavailable},
	} {
		t.Run(name, func(t *testing.T) {
			server := listenRaw(t)
			done := begin(t, connect(t, server.url, rpc.WithStallTimeout(300*time.Millisecond)), "")
			p := server.accept()
			require.NoError(t, server.l.Close()) // so that the probe of the port's scheme need not time out
			p.send(c.reply)
			requireCode(t, c.code, await(t, done).err)
		})
	}
}

func TestOrderOfChecks(t *testing.T) {
	url := serve(t, newServer(rpc.WithMaxMessageSize(10)))
	past, large := deadlineField(time.Unix(1, 0)), frameOf(flagEnd, 0, "eleven byte")
	for _, c := range []struct {
		send string
		want rpc.Code
	}{
		{callHeader(0x999, past) + large, rpc.DeadlineExceeded},
		{callHeader(0x999) + large, rpc.NotFound},
		{callHeader(200) + large, rpc.NotFound},
		{callHeader(1) + large, rpc.Unimplemented},
		{callHeader(echo.ID) + frameOf(0, 0, "a") + frameOf(flagEnd, 0, "b"), rpc.Unimplemented},
		{callHeader(echo.ID) + large, rpc.ResourceExhausted},
	} {
		p := dialRaw(t, url)
		p.send(c.send)
		p.expectStatus(0, c.want)
	}
}

func TestServerDropsTheRestOfAnAnsweredCall(t *testing.T) {
	p := dialRaw(t, serve(t, newServer()))
	p.send(callHeader(0x999), frameOf(0, 0, "first"))
	p.expectStatus(0, rpc.NotFound)
	p.send(frameOf(flagCursor, 0, strings.Repeat("x", 100_000)), u64(1), emptyEnd, callHeader(echo.ID), frameOf(flagEnd, 0, "hi"))
	p.expect(frameOf(flagEnd, 0, "hi"))
}

func TestMultiplexedBytes(t *testing.T) {
	s, cancelled := newServer(), make(chan error, 1)
	up.Register(s, func(_ context.Context, in *rpc.ClientStream[raw]) (_ *raw, err error) {
		for err == nil {
			_, err = in.Receive()
		}
		cancelled <- err
		return text("complete"), nil
	})
	p := dialMultiplexed(t, serve(t, s))
	p.send(frameOf(0, 1, callHeader(chat.ID)), frameOf(0, 5, callHeader(up.ID)), frameOf(0, 5, "part"))
	p.send(unhex("0a000000 00 03000000 06000000 01 01100000 00   02000000 01 03000000 6869"))
	p.expect(unhex("02000000 01 03000000 6869"))
	p.send(frameOf(0, 1, "one"))
	p.expect(frameOf(0, 1, "one"))

	p.send(unhex("07000000 03 05000000 03000000 0101 00"))
	requireCode(t, rpc.Cancelled, await(t, cancelled))
	p.expectStatus(5, rpc.Cancelled)

	p.send(frameOf(flagEnd|flagError, 3, message("\x01\x01")), frameOf(0, 7, "junk"), frameOf(flagEnd, 7, "dropped"))
	p.expectStatus(7, rpc.InvalidArgument, "call header")
	p.send(frameOf(0, 9, callHeader(count.ID)), frameOf(flagEnd, 9, u64(1)))
	p.expect(frameOf(flagCursor, 9, u64(1)), u64(1), frameOf(flagEnd, 9, ""))
	p.send(frameOf(flagEnd, 1, ""))
	p.expect(frameOf(flagEnd, 1, ""))

	p.send(frameOf(0, 2, callHeader(echo.ID)))
	p.expectStatus(0, rpc.InvalidArgument, "stream id 2")
	p.expectClosed()
}

func TestMultiplexingClientBytes(t *testing.T) {
	server := listenRaw(t)
	c := connect(t, server.url)
	lone := begin(t, c, "a")
	first := server.accept()
	first.expect(callHeader(echo.ID), frameOf(flagEnd, 0, "a"))

	second := begin(t, c, "b")
	p := server.accept()
	p.expect(multiplexHello)
	p.send(emptyEnd)
	p.expect(frameOf(0, 1, callHeader(echo.ID)), frameOf(flagEnd, 1, "b"))

	ctx, cancel := context.WithCancel(t.Context())
	go func() { _, _ = echo.Call(ctx, c, text("c")) }()
	p.expect(frameOf(0, 3, callHeader(echo.ID)), frameOf(flagEnd, 3, "c"))
	cancel()
	p.expect(unhex("07000000 03 03000000 03000000 0101 00"))

	p.send(frameOf(flagEnd, 3, "too late"), frameOf(flagEnd, 1, "B"))
	requireResponse(t, "B", second)
	first.send(frameOf(flagEnd, 0, "A"))
	requireResponse(t, "A", lone)
}

// zeros is a codec that shortens a run of zeros to its length.
type zeros struct{}

func (zeros) Name() string { return "zeros" }

func (zeros) Compress(dst, src []byte) ([]byte, error) {
	rest := bytes.TrimLeft(src, "\x00")
	return append(append(dst, u64(uint64(len(src)-len(rest)))...), rest...), nil
}

func (zeros) Decompress(dst, src []byte, limit int) ([]byte, error) {
	if len(src) < 8 {
		return dst, errors.New("too short")
	}
	n := numberOf((*raw)(&src))
	if n > uint64(limit) || int(n)+len(src)-8 > limit {
		return dst, rpc.ErrDecompressLimit
	}
	return append(append(dst, make([]byte, n)...), src[8:]...), nil
}

func TestCompressionBytes(t *testing.T) {
	url := serve(t, newServer(rpc.WithCompression(zeros{})))
	named, packed := metadataField("bebop-encoding", "zeros"), frameOf(flagEnd|flagCompressed, 0, u64(2000)+"x")
	p := dialRaw(t, url)
	p.send(callHeader(echo.ID, named), packed)
	p.expect(packed)
	p.send(callHeader(echo.ID, "\x03"+u32(2)+str("bebop-encoding")+str("zeros")+str("bebop-accept-encoding")+str("identity")), packed)
	p.expect(frameOf(flagEnd, 0, strings.Repeat("\x00", 2000)+"x"))
	p.send(callHeader(echo.ID, named), frameOf(flagEnd|flagCompressed, 0, "junk"))
	p.expectStatus(0, rpc.InvalidArgument, "cannot decompress")

	p = dialRaw(t, url)
	p.send(callHeader(echo.ID, metadataField("bebop-encoding", "other")), packed)
	p.expectStatus(0, rpc.Unimplemented, "WithCompression")
}

func TestClientNamesOnlyTheCodecThatItUses(t *testing.T) {
	forwarded := rpc.WithMetadata(rpc.Metadata{"bebop-encoding": "gzip", "bebop-accept-encoding": "gzip", "k": "v"})
	for want, opts := range map[string][]rpc.ClientOption{
		metadataField("k", "v"): nil,
		"\x03" + u32(3) + str("bebop-accept-encoding") + str("zeros,identity") + str("bebop-encoding") + str("zeros") + str("k") + str("v"): {
			rpc.WithCompression(zeros{}, otherCodec{}),
		},
	} {
		server := listenRaw(t)
		done := begin(t, connect(t, server.url, opts...), "", forwarded)
		p := server.accept()
		p.expect(callHeader(echo.ID, want), emptyEnd)
		p.send(emptyEnd)
		requireResponse(t, "", done)
	}
}

type otherCodec struct{ zeros }

func (otherCodec) Name() string { return "other" }

func TestDetailIsSentAsUTF8(t *testing.T) {
	s := newServer()
	unary.Register(s, func(_ context.Context, m *raw) (*raw, error) { return nil, rpc.Errorf(rpc.NotFound, "no %s", *m) })
	p := dialRaw(t, serve(t, s))
	p.send(callHeader(unary.ID), frameOf(flagEnd, 0, "caf\xe9"))
	p.expectStatus(0, rpc.NotFound, str("no caf\uFFFD"))
}

func TestErrorsAndTrailersMayBeCompressed(t *testing.T) {
	packed := func(flags byte, stream uint32, record string) string {
		return frameOf(flags|flagEnd|flagCompressed, stream, u64(0)+record)
	}
	status := message("\x01\x05", "\x02"+str("no such row"))
	alone := func(answer string, opts ...rpc.ClientOption) (trailer rpc.Metadata, err error) {
		server := listenRaw(t)
		done := begin(t, connect(t, server.url, opts...), "", rpc.WithTrailer(&trailer))
		server.accept().send(answer)
		err = await(t, done).err
		return trailer, err
	}
	codec := rpc.WithCompression(zeros{})
	trailer, err := alone(frameOf(0, 0, "x")+packed(flagTrailer, 0, message("\x01"+u32(1)+str("k")+str("v"))), codec)
	require.NoError(t, err)
	require.Equal(t, rpc.Metadata{"k": "v"}, trailer)
	_, err = alone(packed(flagError, 0, status), codec)
	requireCode(t, rpc.NotFound, err, "no such row")
	_, err = alone(packed(flagError, 0, status))
	requireCode(t, rpc.Unimplemented, err, "WithCompression")
	_, err = alone(frameOf(flagEnd|flagError|flagCompressed, 0, u64(64<<10+1)), codec)
	requireCode(t, rpc.ResourceExhausted, err, "WithMaxMetadataSize")

	for _, stream := range []uint32{1, 0} { // the call's own, and the connection's
		inBubble(t, func(t *testing.T) {
			_, err := echo.Call(t.Context(), sharing(t, func() string { return emptyEnd + packed(flagError, stream, status) }, codec), nil)
			requireCode(t, rpc.NotFound, err, "no such row")
		})
	}
}
