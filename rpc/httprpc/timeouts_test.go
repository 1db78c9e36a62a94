package httprpc_test

import (
	"bufio"
	"context"
	"fmt"
	"io"
	"net/http"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/tensorbop/tensorbop/internal/testing/conformance"
	"github.com/tensorbop/tensorbop/internal/testing/limittest"
	"github.com/tensorbop/tensorbop/rpc"
	"github.com/tensorbop/tensorbop/rpc/httprpc"
)

const stall = 30 * time.Second

func servePipes(t *testing.T, handle conformance.Handler, opts ...rpc.ServerOption) *conformance.Pipes {
	return conformance.ServePipes(t, httprpc.NewServer(conformance.NewServer(handle, opts...)))
}

func open(t *testing.T, pipes *conformance.Pipes) *peer {
	conn := pipes.Connect()
	t.Cleanup(func() { _ = conn.Close() })
	return &peer{t, conn, bufio.NewReader(conn)}
}

// postH2C makes a request over HTTP/2 without TLS.
func postH2C(t *testing.T, pipes *conformance.Pipes, path, kind string, body io.Reader) answer {
	transport := &http.Transport{Protocols: new(http.Protocols), DialContext: pipes.Dial}
	transport.Protocols.SetUnencryptedHTTP2(true)
	resp, err := (&http.Client{Transport: transport}).Post("http://127.0.0.1:1"+path, kind, body)
	return readAnswer(t, resp, err)
}

func TestDefaultStallTimeout(t *testing.T) {
	limittest.Run(t, 64<<20, func(t *testing.T) {
		synctest.Test(t, stalledRequests)
		synctest.Test(t, slowRequests)
	}, "Time for HTTP headers, a WebSocket's call header, or each 64 KiB of a body")
}

func stalledRequests(t *testing.T) {
	pipes := servePipes(t, conformance.Echo)
	conformance.RequireTakes(t, stall, open(t, pipes).requireClosed)
	conformance.RequireTakes(t, stall, open(t, pipes).send("POST /Test/Unary HTTP/1.1\r\nHost: test\r\n").requireClosed)
	stalls := func(p *peer, status int) {
		conformance.RequireTakes(t, stall, func() { p.answer().requireFailure(t, status, rpc.DeadlineExceeded, "rpc.WithStallTimeout") })
		p.requireClosed()
	}
	stalls(open(t, pipes).send(head("/Test/Unary", unaryType, "Content-Length: 9")+"half"), 408)
	stalls(open(t, pipes).send(head("/Test/Unary", unaryType, chunked)+chunk("half")), 408)
	stalls(open(t, pipes).send(head("/Test/Upload", streamType, chunked)+chunk(frame(0, "xy")[:10])), 200)
	for length, drop := range map[string]string{"Content-Length: 100000": "x", chunked: chunk("x")} {
		p := open(t, pipes).send(head("/Test/Unary", unaryType, length))
		go func() {
			for _, err := io.WriteString(p, drop); err == nil; _, err = io.WriteString(p, drop) {
				time.Sleep(7 * time.Second)
			}
		}()
		stalls(p, 408)
	}
	body, silent := io.Pipe()
	defer silent.Close()
	conformance.RequireTakes(t, stall, func() {
		postH2C(t, pipes, "/Test/Unary", unaryType, body).requireFailure(t, 408, rpc.DeadlineExceeded, "stalled")
	})
}

func slowRequests(t *testing.T) {
	pipes, piece := servePipes(t, conformance.Echo), strings.Repeat("x", 64<<10)
	for length, wrap := range map[string]func(string) string{fmt.Sprint("Content-Length: ", 16*len(piece)): strings.Clone, chunked: chunk} {
		p := open(t, pipes).send(head("/Test/Unary", unaryType, length))
		for range 16 {
			time.Sleep(stall - time.Millisecond)
			p.send(wrap(piece))
		}
		if length == chunked {
			p.send(chunk(""))
		}
		require.Equal(t, 16*len(piece), len(p.answer().body), length)
	}
}

func TestIdleTimeouts(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		pipes := servePipes(t, conformance.Echo, rpc.WithStreamIdleTimeout(time.Minute))
		p := open(t, pipes).send(head("/Test/Upload", streamType, chunked))
		conformance.RequireTakes(t, time.Minute, func() { p.answer().requireFailure(t, 200, rpc.DeadlineExceeded, "WithStreamIdleTimeout") })
		p = open(t, pipes).send(request("/Test/Unary", unaryType, "alive"))
		require.Equal(t, "alive", p.answer().body)
		conformance.RequireTakes(t, 5*time.Minute, p.requireClosed)
	})
}

func TestQuietStreamsOutliveTheTimeouts(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		pipes := servePipes(t, func(ctx context.Context, s *conformance.Stream) error {
			_ = s.Send([]byte("first"), 0)
			time.Sleep(time.Hour)
			return conformance.Echo(ctx, s)
		})
		want := frame(0, "first") + frame(0, "second") + frame(1, "")
		require.Equal(t, want, open(t, pipes).send(request("/Test/Download", streamType, "second")).answer().body)
		require.Equal(t, want, postH2C(t, pipes, "/Test/Download", streamType, strings.NewReader("second")).body)
	})
}

func TestUnreadResponseWithATrailerIsDroppedAtItsDeadline(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		pipes := servePipes(t, func(_ context.Context, s *conformance.Stream) error {
			s.SetTrailer("took", "3")
			return s.Send(make([]byte, 1<<20), 0)
		})
		p := open(t, pipes).send(request("/Test/Unary", unaryType, "", fmt.Sprint("Bebop-Deadline: ", time.Now().Add(time.Minute).UnixMilli())))
		resp, err := http.ReadResponse(p.r, nil)
		require.NoError(t, err)
		_, err = io.CopyN(io.Discard, resp.Body, 600<<10)
		require.NoError(t, err)
		time.Sleep(time.Minute + time.Second)
		_, err = io.Copy(io.Discard, resp.Body)
		require.ErrorIs(t, err, io.ErrUnexpectedEOF)
	})
}

func TestResponseOfUnknownLengthMayBeSlowButNotStall(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		pipes := conformance.ServePipes(t, &http.Server{Handler: http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			for range 4 {
				reply(w, unaryType, strings.Repeat("x", 64<<10))
				time.Sleep(stall - time.Millisecond)
			}
			if r.Header.Get("Stall") != "" {
				<-r.Context().Done()
			}
		})})
		client := newClient(t, "http://127.0.0.1:1", rpc.WithDialer(pipes.Dial))
		got, err := conformance.Unary.Call(t.Context(), client, nil)
		require.NoError(t, err)
		require.Equal(t, 256<<10, len(*got))
		_, err = conformance.Unary.Call(t.Context(), client, nil, rpc.WithMetadata(rpc.Metadata{"stall": "yes"}))
		require.ErrorContains(t, err, "rpc.WithStallTimeout")
	})
}
