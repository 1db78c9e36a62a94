package httprpc_test

import (
	"bufio"
	"bytes"
	"context"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/tensorbop/tensorbop/internal/conformance"
	"github.com/tensorbop/tensorbop/rpc"
	"github.com/tensorbop/tensorbop/rpc/compress"
	"github.com/tensorbop/tensorbop/rpc/httprpc"
)

func requireServes(t *testing.T, url string) {
	t.Helper()
	require.Equal(t, "alive", dial(t, url).send(request("/Test/Unary", unaryType, "alive")).answer().body)
}

func TestGarbageAndOversizedInput(t *testing.T) {
	url := serve(t, conformance.Echo, rpc.WithMaxMessageSize(100), rpc.WithMaxMetadataSize(1000))
	over := strings.Repeat("x", 101)
	for _, c := range []struct {
		sent   string
		status int
		code   rpc.Code
		detail string
	}{
		{request("/Test/Unary", unaryType, over), 429, rpc.ResourceExhausted, "WithMaxMessageSize"},
		{head("/Test/Unary", unaryType, "Content-Length: 4294967297") + "x", 429, rpc.ResourceExhausted, "4294967297"},
		{head("/Test/Unary", unaryType, "Content-Length: 101", "Expect: 100-continue"), 429, rpc.ResourceExhausted, "101"},
		{head("/Test/Unary", unaryType, chunked) + chunk(over), 429, rpc.ResourceExhausted, "WithMaxMessageSize"},
		{head("/Test/Upload", streamType, chunked) + chunk(u32(-1)+"\x00"+u32(0)), 200, rpc.ResourceExhausted, "4294967295"},
		{request("/Test/Unary", unaryType, "", "X: "+strings.Repeat("x", 1000)), 429, rpc.ResourceExhausted, "WithMaxMetadataSize"},
		{request("/Test/Upload", streamType, frame(2, "")), 200, rpc.InvalidArgument, "END_STREAM"},
		{request("/Test/Upload", streamType, u32(0)+"\x01"+u32(7)), 200, rpc.InvalidArgument, "stream id"},
		{request("/Test/Upload", streamType, frame(0, "no end")), 200, rpc.Cancelled, "unexpected EOF"},
		{request("/Test/Upload", streamType, frame(1, "cut")[:10]), 200, rpc.Cancelled, "unexpected EOF"},
		{head("/Test/Unary", unaryType, chunked) + "no chunk\r\n", 499, rpc.Cancelled, "chunk"},
	} {
		t.Run(c.detail, func(t *testing.T) { dial(t, url).send(c.sent).answer().requireFailure(t, c.status, c.code, c.detail) })
	}
	require.Equal(t, 400, dial(t, url).send("\x00\xff garbage\r\n\r\n").answer().StatusCode)
	require.Equal(t, 431, dial(t, url).send(request("/Test/Unary", unaryType, "", "X: "+strings.Repeat("x", 30_000))).answer().StatusCode)
	requireServes(t, url)
}

func TestHalfSentRequestRunsNoHandler(t *testing.T) {
	url := serve(t, func(context.Context, *conformance.Stream) error {
		t.Error("the handler ran")
		return nil
	})
	for _, sent := range []string{head("/Test/Unary", unaryType, "Content-Length: 9") + "half", head("/Test/Unary", unaryType, chunked) + chunk("half")} {
		p := dial(t, url).send(sent)
		require.NoError(t, p.Conn.(*net.TCPConn).CloseWrite())
		p.answer().requireFailure(t, 499, rpc.Cancelled, "")
		p.requireClosed()
	}
}

func TestUnreadBodyIsNeverARequest(t *testing.T) {
	t.Parallel()
	p := dial(t, serve(t, conformance.Echo)).send(head("/Test/Absent", unaryType, "Content-Length: 1000"))
	require.True(t, p.answer().Close)
	_, _ = io.WriteString(p, request("/Test/Unary", unaryType, "smuggled"))
	p.requireClosed()
}

func TestSlowRequests(t *testing.T) {
	t.Parallel()
	const stall = time.Second
	url := serve(t, conformance.Echo, rpc.WithStallTimeout(stall), rpc.WithStreamIdleTimeout(stall), rpc.WithIdleTimeout(stall))
	silent, halfHeader := dial(t, url), dial(t, url).send("POST /Test/Unary HTTP/1.1\r\nHost: test\r\n")
	stalled := map[*peer]int{
		dial(t, url).send(head("/Test/Unary", unaryType, "Content-Length: 9") + "half"):           408,
		dial(t, url).send(head("/Test/Unary", unaryType, chunked) + chunk("half")):                408,
		dial(t, url).send(head("/Test/Upload", streamType, chunked)):                              200,
		dial(t, url).send(head("/Test/Upload", streamType, chunked) + chunk(frame(0, "xy")[:10])): 200,
	}
	drip := dial(t, url).send(head("/Test/Unary", unaryType, "Content-Length: 100000"))
	stalled[drip] = 408
	go func() {
		for _, err := drip.Write([]byte{0}); err == nil; _, err = drip.Write([]byte{0}) {
			time.Sleep(stall / 10)
		}
	}()
	idle := dial(t, url).send(request("/Test/Unary", unaryType, "alive"))
	require.Equal(t, "alive", idle.answer().body)

	body, requests := io.Pipe()
	defer requests.Close()
	resp, err := h2c(t, url+"/Test/Unary", unaryType, body)
	readAnswer(t, resp, err).requireFailure(t, 408, rpc.DeadlineExceeded, "stalled")

	for p, status := range stalled {
		p.answer().requireFailure(t, status, rpc.DeadlineExceeded, "stalled")
		p.requireClosed()
	}
	for _, p := range []*peer{silent, halfHeader, idle} {
		p.requireClosed()
	}
}

func TestQuietStreamsOutliveTheTimeouts(t *testing.T) {
	t.Parallel()
	const timeout = time.Second
	url := serve(t, func(ctx context.Context, s *conformance.Stream) error {
		_ = s.Send([]byte("first"), 0)
		time.Sleep(timeout * 3 / 2)
		return conformance.Echo(ctx, s)
	}, rpc.WithStallTimeout(timeout), rpc.WithWriteTimeout(timeout), rpc.WithIdleTimeout(timeout))
	want := frame(0, "first") + frame(0, "second") + frame(1, "")
	p := dial(t, url).send(request("/Test/Download", streamType, "second"))
	resp, err := h2c(t, url+"/Test/Download", streamType, strings.NewReader("second"))
	require.Equal(t, want, readAnswer(t, resp, err).body)
	require.Equal(t, want, p.answer().body)
}

func TestClientThatStopsReading(t *testing.T) {
	t.Parallel()
	ended := make(chan error, 2)
	url := serve(t, func(_ context.Context, s *conformance.Stream) (err error) {
		for m := make([]byte, 64<<10); err == nil; {
			err = s.Send(m, 0)
		}
		ended <- err
		return err
	}, rpc.WithWriteTimeout(300*time.Millisecond))
	dial(t, url).send(request("/Test/Download", streamType, ""))
	resp, err := h2c(t, url+"/Test/Download", streamType, nil)
	require.NoError(t, err)
	defer resp.Body.Close()
	for range 2 {
		require.ErrorContains(t, <-ended, "rpc.WithWriteTimeout")
	}
}

func TestUnreadResponseIsDroppedAtItsDeadline(t *testing.T) {
	t.Parallel()
	ended := make(chan error, 1)
	url := serve(t, func(_ context.Context, s *conformance.Stream) error {
		return s.Send(make([]byte, 48<<20), 0)
	}, rpc.WithHook(func(_ context.Context, stats rpc.Stats) { ended <- stats.Err }))
	deadline := fmt.Sprint("Bebop-Deadline: ", time.Now().Add(500*time.Millisecond).UnixMilli())
	dial(t, url).send(request("/Test/Unary", unaryType, "", deadline))
	select {
	case err := <-ended:
		require.Equal(t, rpc.DeadlineExceeded, rpc.CodeOf(err), "%v", err)
	case <-time.After(patience):
		t.Fatal("the response outlived its deadline")
	}
}

func TestLateHandlerStillGivesItsStatus(t *testing.T) {
	t.Parallel()
	url := serve(t, func(ctx context.Context, _ *conformance.Stream) error {
		<-ctx.Done()
		time.Sleep(1200 * time.Millisecond) // longer than the grace for a blocked write
		return ctx.Err()
	})
	deadline := fmt.Sprint("Bebop-Deadline: ", time.Now().Add(200*time.Millisecond).UnixMilli())
	dial(t, url).send(request("/Test/Unary", unaryType, "", deadline)).answer().requireFailure(t, 408, rpc.DeadlineExceeded, "")
}

func TestUnreadUploadsStallNoOtherCallOnHTTP2(t *testing.T) {
	url := serve(t, func(ctx context.Context, s *conformance.Stream) error {
		if s.Method().Type == rpc.TypeClientStream {
			<-ctx.Done()
		}
		return conformance.Echo(ctx, s)
	})
	client := newClient(t, strings.Replace(url, "http", "h2c", 1))
	ctx, cancel := context.WithTimeout(t.Context(), patience)
	defer cancel()
	m := make(rpc.Raw, 500<<10)
	for range 20 {
		upload, err := conformance.Upload.Call(ctx, client)
		require.NoError(t, err)
		require.NoError(t, upload.Send(&m))
	}
	_, err := conformance.Unary.Call(ctx, client, &m)
	require.NoError(t, err)
}

func TestMoreStreamsThanAConnectionHolds(t *testing.T) {
	var attempts atomic.Int32
	client := newClient(t, strings.Replace(serve(t, conformance.Echo), "http", "h2c", 1), dialer(&attempts, 0))
	for i := range 251 {
		stream, err := conformance.Duplex.Call(t.Context(), client)
		require.NoError(t, err)
		require.NoError(t, stream.Send(&rpc.Raw{1}))
		_, err = stream.Receive()
		require.NoError(t, err)
		require.EqualValues(t, 1+i/250, attempts.Load())
	}
}

func TestConnectionLimit(t *testing.T) {
	url := serve(t, conformance.Echo, rpc.WithMaxConnections(1))
	call := request("/Test/Unary", unaryType, "")
	first := dial(t, url)
	require.Equal(t, 200, first.send(call).answer().StatusCode)
	second := dial(t, url)
	second.send(call).answer().requireFailure(t, 429, rpc.ResourceExhausted, "rpc.WithMaxConnections")
	second.requireClosed()

	for range 256 {
		dial(t, url)
	}
	dial(t, url).requireClosed() // no room even to be told

	require.NoError(t, first.Close())
	client := newClient(t, url)
	require.Eventually(t, func() bool {
		_, err := conformance.Unary.Call(t.Context(), client, nil)
		return err == nil
	}, patience, 5*time.Millisecond)
}

// FuzzRequest checks that any request gets a response of the binding's shape.
func FuzzRequest(f *testing.F) {
	for _, seed := range []string{
		request("/Test/Unary", unaryType, "bare", "Bebop-Deadline: 99999999999999", "Bebop-Metadata: a%0D=b", "Set-Cookie: a"),
		request("/Test/Unary", unaryType, gzipped(strings.Repeat("x", 2000)), "Content-Encoding: gzip", "Bebop-Encoding: gzip"),
		request("/Test/Typed", unaryType, "0123456789abcdef"),
		request("/Test/Download", streamType, "bare", "Bebop-Cursor: 7"),
		request("/Test/Duplex", streamType, frame(16, "a")+u32(1)+u32(0)+trailerFrame),
		head("/Test/Upload", streamType, chunked, "Bebop-Encoding: gzip") + chunk(frame(4, gzipped("a"))+frame(1, "b")) + chunk(""),
		request("/_bebop/discovery", unaryType, ""),
		"OPTIONS /Test/Unary HTTP/1.1\r\nHost: test\r\nOrigin: https://app.example\r\n\r\n",
	} {
		f.Add([]byte(seed), false)
		f.Add([]byte(seed), true)
	}
	handler := httprpc.NewHandler(conformance.NewServer(func(ctx context.Context, s *conformance.Stream) error {
		for key, value := range s.Metadata() {
			s.SetTrailer(key, value)
		}
		return conformance.Echo(ctx, s)
	}, rpc.WithMaxMessageSize(64<<10), rpc.WithCompression(compress.Gzip())), httprpc.WithOrigins("*"))

	f.Fuzz(func(t *testing.T, sent []byte, asHTTP2 bool) {
		r, err := http.ReadRequest(bufio.NewReader(bytes.NewReader(sent)))
		if err != nil {
			return
		}
		if asHTTP2 {
			r.ProtoMajor = 2
		}
		w := httptest.NewRecorder()
		handler.ServeHTTP(w, r)
		for name, values := range w.Header() {
			require.False(t, strings.ContainsAny(name+strings.Join(values, ""), "\r\n\x00"), "%q: %q", name, values)
		}
		require.NotContains(t, w.Header(), "Set-Cookie")
		switch w.Header().Get("Content-Type") {
		case streamType:
			require.Equal(t, 200, w.Code)
			requireWholeFrames(t, w.Body.Bytes())
		case unaryType:
			require.EqualValues(t, w.Body.Len(), w.Result().ContentLength)
			require.Equal(t, w.Code != 200, w.Header().Get("Bebop-Status") != "")
			require.NotEqual(t, "13", w.Header().Get("Bebop-Status"), "%q", w.Body)
		default:
			require.NotEqual(t, http.MethodPost, r.Method)
		}
	})
}

// requireWholeFrames checks that b is frames, of which the last alone ends the stream.
func requireWholeFrames(t *testing.T, b []byte) {
	for ended := false; !ended; {
		require.GreaterOrEqual(t, len(b), 9)
		size := 9 + int(b[0]) + int(b[1])<<8 + int(b[2])<<16
		require.LessOrEqual(t, size, len(b))
		ended, b = b[4]&1 != 0, b[size:]
	}
	require.Empty(t, b)
}
