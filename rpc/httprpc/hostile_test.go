package httprpc_test

import (
	"context"
	"fmt"
	"io"
	"net"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/tensorbop/tensorbop/internal/testing/conformance"
	"github.com/tensorbop/tensorbop/rpc"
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
	case <-time.After(waitLimit):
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
	ctx, cancel := context.WithTimeout(t.Context(), waitLimit)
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
