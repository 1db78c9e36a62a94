package wsrpc_test

import (
	"context"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/tensorbop/tensorbop/internal/testing/conformance"
	"github.com/tensorbop/tensorbop/internal/testing/limittest"
	"github.com/tensorbop/tensorbop/rpc"
	"github.com/tensorbop/tensorbop/rpc/wsrpc"
)

const stall = 30 * time.Second

func TestDefaultMetadataSize(t *testing.T) {
	limittest.Run(t, 64<<20, func(t *testing.T) {
		client, err := rpc.Dial(serve(t, conformance.NewServer(conformance.Echo)))
		require.NoError(t, err)
		defer client.Close()
		call := func(size int) error {
			_, err := conformance.Unary.Call(t.Context(), client, nil, rpc.WithMetadata(rpc.Metadata{"k": strings.Repeat("v", size)}))
			return err
		}
		room := 64<<10 - len(record("\x01"+u32(0)+"\x03"+u32(1)+entry("k", "")))
		require.NoError(t, call(room))
		err = call(room + 1)
		require.Equal(t, rpc.ResourceExhausted, rpc.CodeOf(err), "%v", err)
		require.ErrorContains(t, err, "rpc.WithMaxMetadataSize")
	}, "Metadata in an HTTP request's headers, or a WebSocket's call header")
}

// A held response keeps its handshake under way, which counts as an open
// connection and costs far less than one.
type held struct {
	http.ResponseWriter
	entered func()
	until   <-chan struct{}
}

func (h held) Header() http.Header {
	h.entered()
	<-h.until
	return h.ResponseWriter.Header()
}

func TestDefaultConnections(t *testing.T) {
	limittest.Run(t, 512<<20, func(t *testing.T) {
		handler := wsrpc.NewHandler(conformance.NewServer(conformance.Echo))
		r := httptest.NewRequest(http.MethodGet, "/", nil)
		var entered sync.WaitGroup
		for range 16_383 {
			entered.Add(1)
			go handler.ServeHTTP(held{httptest.NewRecorder(), sync.OnceFunc(entered.Done), t.Context().Done()}, r)
		}
		entered.Wait()
		url := conformance.ServeHTTP(t, &http.Server{Handler: handler}, "ws", nil)
		require.Equal(t, http.StatusSwitchingProtocols, dial(t, url).status)
		client, err := rpc.Dial(url)
		require.NoError(t, err)
		defer client.Close()
		_, err = conformance.Unary.Call(t.Context(), client, nil)
		require.Equal(t, rpc.ResourceExhausted, rpc.CodeOf(err), "%v", err)
		require.ErrorContains(t, err, "rpc.WithMaxConnections")
	}, "Open HTTP connections; open WebSockets (each counted apart from sockets)")
}

func TestDefaultStallTimeout(t *testing.T) {
	limittest.Run(t, 64<<20, func(t *testing.T) { synctest.Test(t, stalledPeers) },
		"Time for HTTP headers, a WebSocket's call header, or each 64 KiB of a body")
}

func stalledPeers(t *testing.T) {
	pipes := conformance.ServePipes(t, &http.Server{Handler: wsrpc.NewHandler(conformance.NewServer(conformance.Echo))})
	quiet := shakeHands(t, pipes.Connect()).send(openUpload)
	half := binaryMessage(frame(0, "half sent"))
	for sent, detail := range map[string]string{
		"": "no call header", openUnary[:8]: "no call header",
		openUnary: "stalled", openUpload + half[:18]: "stalled", openUpload + half[:8]: "stalled",
	} {
		p := shakeHands(t, pipes.Connect())
		if sent != "" {
			p.send(sent)
		}
		conformance.RequireTakes(t, stall, func() { p.expectFailure(rpc.DeadlineExceeded, detail) })
		_, err := io.Copy(io.Discard, p.r) // it does not answer the server's goodbye
		require.NoError(t, err)
	}
	quiet.send(binaryMessage(frame(1, "late"))).expect(opBinary, frame(1, "late"))
}

// A slow connection brings 64 KiB in 20 s.
type slow struct{ net.Conn }

func (s slow) Read(p []byte) (int, error) {
	n, err := s.Conn.Read(p[:min(len(p), 4<<10)])
	time.Sleep(time.Duration(n) * 20 * time.Second / (64 << 10))
	return n, err
}

func TestALargeResponseMayTakeLongerThanTheStallTimeout(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		pipes := conformance.ServePipes(t, &http.Server{Handler: wsrpc.NewHandler(conformance.NewServer(conformance.Echo))})
		client, err := rpc.Dial("ws://127.0.0.1:1",
			rpc.WithDialer(func(context.Context, string, string) (net.Conn, error) { return slow{pipes.Connect()}, nil }))
		require.NoError(t, err)
		defer client.Close()
		got, err := conformance.Unary.Call(t.Context(), client, new(make(rpc.Raw, 1<<20)))
		require.NoError(t, err)
		require.Equal(t, 1<<20, len(*got))
	})
}

func TestScaling(t *testing.T)      { limittest.Linear(t, scaling) }
func BenchmarkScaling(b *testing.B) { limittest.Scaling(b, scaling) }

var scaling = []limittest.Case{
	{Name: "messages", N: 2000, Prepare: func(tb testing.TB, n int) func() {
		return uploaded(tb, strings.Repeat(binaryMessage(frame(0, "x")), n)+binaryMessage(frame(1, "")), n)
	}},
	{Name: "fragments of a message", N: 5000, Prepare: func(tb testing.TB, n int) func() {
		start := fragment(opBinary, u32(uint32(n))+"\x01"+u32(0))
		return uploaded(tb, start+strings.Repeat(fragment(continued, "x"), n)+fragment(final|continued, ""), n)
	}},
}

// uploaded returns the work of a call whose messages hold so many letters.
func uploaded(tb testing.TB, sent string, letters int) func() {
	url := serve(tb, conformance.NewServer(conformance.Echo))
	return func() {
		p := dial(tb, url).send(openUpload, sent)
		p.expect(opBinary, frame(1, strings.Repeat("x", letters)))
		p.expectEnd()
	}
}
