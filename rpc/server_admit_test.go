package rpc_test

import (
	"bytes"
	"context"
	"crypto/tls"
	"io"
	"log/slog"
	"net"
	"runtime"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/tensorbop/tensorbop/internal/testing/testcert"
	"github.com/tensorbop/tensorbop/rpc"
)

var rightToken = map[string]string{"right": "ada"}

func allocated() uint64 {
	var m runtime.MemStats
	runtime.ReadMemStats(&m)
	return m.TotalAlloc
}

// sendLarge sends a call's last frame with size bytes, without holding them.
func (p *rawPeer) sendLarge(stream uint32, size int) {
	p.send(u32(uint32(size)), "\x01", u32(stream))
	for zeros := make([]byte, 64<<10); size > 0; size -= len(zeros) {
		_, err := p.conn.Write(zeros[:min(size, len(zeros))])
		require.NoError(p.t, err)
	}
}

func TestAStrangerIsRefusedAtTheHeader(t *testing.T) {
	url := serve(t, newServer(rpc.WithInterceptors(rpc.RequireToken(rightToken))))
	p := dialRaw(t, url)
	p.send(callHeader(echo.ID))
	p.expectStatus(0, rpc.Unauthenticated, "token")
	p = dialMultiplexed(t, url)
	p.send(frameOf(0, 1, callHeader(echo.ID)))
	p.expectStatus(1, rpc.Unauthenticated, "token")
}

func TestAStrangersMultiplexedRequestIsNotHeld(t *testing.T) {
	pass := func(next rpc.Handler) rpc.Handler { return next }
	for _, chain := range [][]rpc.Interceptor{{rpc.RequireToken(rightToken)}, {pass, rpc.RequireToken(rightToken)}} {
		p := dialMultiplexed(t, serve(t, newServer(rpc.WithInterceptors(chain...))))
		before := allocated()
		for i, code := range []rpc.Code{rpc.Unauthenticated, rpc.NotFound} {
			stream := uint32(2*i + 1)
			p.send(frameOf(0, stream, callHeader([]uint32{echo.ID, 0x9999}[i])))
			p.sendLarge(stream, 60<<20)
			p.expectStatus(stream, code)
		}
		require.Less(t, allocated()-before, uint64(8<<20))

		request := string(*pattern(1 << 20))
		p.send(frameOf(0, 5, callHeader(echo.ID, metadataField("authorization", "Bearer right"))), frameOf(flagEnd, 5, request))
		_, _, response := p.frame()
		require.True(t, request == response, "the connection goes on")
	}
}

func TestABareConnectLogsNothing(t *testing.T) {
	cert := testcert.New(t, "server")
	// logOf returns what a server logs of a connection whose client does act.
	logOf := func(secure bool, act func(*net.TCPConn)) string {
		var log bytes.Buffer
		s := newServer(rpc.WithLogger(slog.New(slog.NewTextHandler(&log, &slog.HandlerOptions{Level: slog.LevelDebug}))),
			rpc.WithStallTimeout(brief), rpc.WithIdleTimeout(brief))
		defer s.Close()
		l := listenRaw(t)
		near := dialRaw(t, l.url).conn.(*net.TCPConn)
		far := l.accept().conn
		if secure {
			far = tls.Server(far, cert.Server())
		}
		act(near)
		s.ServeConn(far)
		return log.String()
	}
	for _, secure := range []bool{false, true} {
		require.Empty(t, logOf(secure, func(c *net.TCPConn) { _ = c.Close() }), "closed")
		require.Empty(t, logOf(secure, func(c *net.TCPConn) { _ = c.SetLinger(0); _ = c.Close() }), "reset")
		require.Empty(t, logOf(secure, func(*net.TCPConn) {}), "silent")
	}
	require.Contains(t, logOf(true, func(c *net.TCPConn) {
		_, _ = io.WriteString(c, "GET / HTTP/1.1\r\n\r\n")
		_ = c.CloseWrite()
	}), "handshake failed")
}

func TestAPastDeadlineNamesTheClocks(t *testing.T) {
	url := serve(t, newServer())
	header := callHeader(echo.ID, deadlineField(time.Now().Add(-5*time.Minute)))
	p := dialRaw(t, url)
	p.send(header, emptyEnd)
	p.expectStatus(0, rpc.DeadlineExceeded, "5m", "clocks")
	p = dialMultiplexed(t, url)
	p.send(frameOf(flagEnd, 1, header))
	p.expectStatus(1, rpc.DeadlineExceeded, "5m", "clocks")
}

// The server's clock is ahead by less than the call's timeout, or the server
// does not name the clocks itself.
func TestAnEarlyTimeoutNamesTheClocks(t *testing.T) {
	for detail, named := range map[string]bool{"the deadline has passed": true, "context deadline exceeded": true, "the disk is slow": false} {
		s := newServer()
		unary.Register(s, func(context.Context, *raw) (*raw, error) { return nil, rpc.Errorf(rpc.DeadlineExceeded, "%s", detail) })
		down.Register(s, func(context.Context, *raw, *rpc.ServerStream[raw]) error {
			return rpc.Errorf(rpc.DeadlineExceeded, "%s", detail)
		})
		c := connect(t, serve(t, s))
		ctx, cancel := context.WithTimeout(t.Context(), 5*time.Minute)
		_, err := unary.Call(ctx, c, nil)
		require.Equal(t, named, strings.Contains(err.Error(), "clocks"), "%v", err)
		stream, err := down.Call(ctx, c, nil)
		require.NoError(t, err)
		_, err = stream.Receive()
		require.Equal(t, named, strings.Contains(err.Error(), "clocks"), "%v", err)
		cancel()

		_, err = unary.Call(t.Context(), c, nil)
		require.NotContains(t, err.Error(), "clocks", "a call without a deadline")
	}
}
