package httprpc_test

import (
	"bufio"
	"context"
	"fmt"
	"net"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/tensorbop/tensorbop/internal/testing/conformance"
	"github.com/tensorbop/tensorbop/internal/testing/limittest"
	"github.com/tensorbop/tensorbop/rpc"
	"github.com/tensorbop/tensorbop/rpc/compress"
	"github.com/tensorbop/tensorbop/rpc/httprpc"
)

func TestDefaultMetadataSize(t *testing.T) {
	limittest.Run(t, 64<<20, func(t *testing.T) {
		url := serve(t, conformance.Echo)
		room := 64<<10 - len(message("\x01"+u32(0)+"\x03"+u32(1)+text("k")+text(""))) // it counts as a CallHeader
		for _, url := range []string{url, strings.Replace(url, "http", "h2c", 1)} {
			client := newClient(t, url)
			for _, letter := range []string{"v", "\n"} { // escaping triples the second
				call := func(size int) error {
					_, err := conformance.Unary.Call(t.Context(), client, nil, rpc.WithMetadata(rpc.Metadata{"k": strings.Repeat(letter, size)}))
					return err
				}
				require.NoError(t, call(room))
				for _, size := range []int{room + 1, 300 << 10} { // the second is more than all headers may be
					err := call(size)
					require.Equal(t, rpc.ResourceExhausted, rpc.CodeOf(err), "%s: %v", url, err)
					require.ErrorContains(t, err, "rpc.WithMaxMetadataSize")
				}
			}
		}
	}, "Metadata in an HTTP request's headers, or a WebSocket's call header")
}

func TestDefaultHeaderSize(t *testing.T) {
	limittest.Run(t, 64<<20, func(t *testing.T) {
		const limit, slack = 4*(64<<10) + 16<<10, 8 << 10 // net/http's, which depends on what it has buffered
		web := httprpc.NewServer(conformance.NewServer(conformance.Echo))
		require.Equal(t, limit, web.MaxHeaderBytes)
		url, room := conformance.ServeHTTP(t, web, "http", nil), limit-len(request("/Test/Unary", unaryType, "", "Accept: "))
		for size, want := range map[int]int{room: 200, room + slack + 1: 431} {
			sent := request("/Test/Unary", unaryType, "", "Accept: "+strings.Repeat("x", size)) // which is no metadata
			require.Equal(t, want, dial(t, url).send(sent).answer().StatusCode)
		}
	}, "All headers of an HTTP request (status 431 beyond)")
}

func TestDefaultBodySize(t *testing.T) {
	limittest.Run(t, 768<<20, func(t *testing.T) {
		const limit = 64 << 20
		url := serve(t, func(_ context.Context, s *conformance.Stream) error {
			m, _ := s.Receive()
			return s.Send(fmt.Append(nil, len(*m)), 0)
		}, rpc.WithCompression(compress.Gzip()))
		piece := strings.Repeat("x", 1<<20)
		sendAll := func(start, each, end string) answer {
			p := dial(t, url).send(start)
			for range limit >> 20 {
				p.send(each)
			}
			return p.send(end).answer()
		}
		packed := strings.Repeat(gzipped(piece), limit>>20)
		for _, a := range []answer{
			sendAll(head("/Test/Unary", unaryType, fmt.Sprint("Content-Length: ", limit)), piece, ""),
			sendAll(head("/Test/Unary", unaryType, chunked), chunk(piece), chunk("")),
			dial(t, url).send(request("/Test/Unary", unaryType, packed, "Content-Encoding: gzip")).answer(),
		} {
			require.Equal(t, fmt.Sprint(limit), a.body)
		}
		for _, a := range []answer{
			dial(t, url).send(head("/Test/Unary", unaryType, fmt.Sprint("Content-Length: ", limit+1))).answer(),
			sendAll(head("/Test/Unary", unaryType, chunked), chunk(piece), chunk("x")),
			dial(t, url).send(request("/Test/Unary", unaryType, packed+gzipped("x"), "Content-Encoding: gzip")).answer(),
		} {
			a.requireFailure(t, 429, rpc.ResourceExhausted, "rpc.WithMaxMessageSize")
		}
	}, "A bare HTTP body, before and after decompression")
}

func TestDefaultConnections(t *testing.T) {
	limittest.Run(t, 128<<20, func(t *testing.T) {
		web := httprpc.NewServer(conformance.NewServer(conformance.Echo))
		others := make([]net.TCPConn, 16_383) // announced as net/http does, for want of descriptors
		for i := range others {
			web.ConnContext(t.Context(), &others[i])
		}
		url, call := conformance.ServeHTTP(t, web, "http", nil), request("/Test/Unary", unaryType, "")
		require.Equal(t, 200, dial(t, url).send(call).answer().StatusCode)

		var told *peer
		for range 256 {
			told = dial(t, url)
		}
		dial(t, url).requireClosed() // no room even to be told
		told.send(call).answer().requireFailure(t, 429, rpc.ResourceExhausted, "rpc.WithMaxConnections")
		told.requireClosed()

		web.ConnState(&others[0], http.StateClosed)
		require.Equal(t, 200, dial(t, url).send(call).answer().StatusCode)
	}, "Open HTTP connections; open WebSockets (each counted apart from sockets)", "HTTP connections over that limit that are kept to be told so")
}

func TestConnectionLimit(t *testing.T) {
	url := serve(t, conformance.Echo, rpc.WithMaxConnections(1))
	call := request("/Test/Unary", unaryType, "")
	first := dial(t, url)
	require.Equal(t, 200, first.send(call).answer().StatusCode)
	dial(t, url).send(call).answer().requireFailure(t, 429, rpc.ResourceExhausted, "rpc.WithMaxConnections")

	require.NoError(t, first.Close())
	client := newClient(t, url)
	require.Eventually(t, func() bool {
		_, err := conformance.Unary.Call(t.Context(), client, nil)
		return err == nil
	}, waitLimit, 5*time.Millisecond)
}

func TestMoreStreamsThanAConnectionHolds(t *testing.T) {
	limittest.Run(t, 128<<20, func(t *testing.T) {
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
	}, "Calls on one HTTP/2 connection (a client then opens another)")
}

func TestScaling(t *testing.T)      { limittest.Linear(t, scaling) }
func BenchmarkScaling(b *testing.B) { limittest.Scaling(b, scaling) }

var scaling = []limittest.Case{
	{Name: "headers", N: 900, Prepare: func(tb testing.TB, n int) func() {
		return handled(tb, request("/Test/Unary", unaryType, "", numbered(n, "K%d: v")...))
	}},
	{Name: "repeats of a header", N: 5000, Prepare: func(tb testing.TB, n int) func() {
		return handled(tb, request("/Test/Unary", unaryType, "", numbered(n, "K: %d")...))
	}},
	{Name: "escaped entries", N: 900, Prepare: func(tb testing.TB, n int) func() {
		return handled(tb, request("/Test/Unary", unaryType, "", "Bebop-Metadata: "+strings.Join(numbered(n, "%%0A%d=v"), "&")))
	}},
	{Name: "chunks of a bare body", N: 5000, Prepare: func(tb testing.TB, n int) func() {
		return handled(tb, head("/Test/Unary", unaryType, chunked)+strings.Repeat(chunk("sixteen bytes..."), n)+chunk(""))
	}},
	{Name: "frames in a response", N: 5000, Prepare: func(tb testing.TB, n int) func() {
		answer := canned(response(200, streamType, strings.Repeat(frame(0, "x"), n)+frame(1, "")))
		client := newClient(tb, "http://127.0.0.1:1", httprpc.WithRoundTripper(answer))
		return func() {
			got, err := download(tb.Context(), client)
			require.NoError(tb, err)
			require.Equal(tb, n, len(got))
		}
	}},
}

func numbered(n int, format string) (lines []string) {
	for i := range n {
		lines = append(lines, fmt.Sprintf(format, i))
	}
	return lines
}

// handled returns the work of parsing and answering a request.
func handled(tb testing.TB, sent string) func() {
	handler := httprpc.NewHandler(conformance.NewServer(conformance.Echo, rpc.WithMaxMetadataSize(0)))
	return func() {
		r, err := http.ReadRequest(bufio.NewReader(strings.NewReader(sent)))
		require.NoError(tb, err)
		w := httptest.NewRecorder()
		handler.ServeHTTP(w, r)
		require.Equal(tb, 200, w.Code)
	}
}
