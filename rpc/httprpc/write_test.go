package httprpc_test

import (
	"bytes"
	"context"
	"io"
	"math/rand/v2"
	"net"
	"net/http"
	"strings"
	"sync/atomic"
	"testing"
	"testing/iotest"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/tensorbop/tensorbop/internal/testing/conformance"
	"github.com/tensorbop/tensorbop/rpc"
	"github.com/tensorbop/tensorbop/rpc/httprpc"
)

func TestMessagesAroundTheSizesOfAWrite(t *testing.T) {
	data := make([]byte, 3<<20)
	_, _ = rand.NewChaCha8([32]byte{}).Read(data)
	var sizes []int
	for _, size := range []int{4 << 10, 8 << 10, 32 << 10, 128 << 10, 1<<20 + 32<<10, 2<<20 + 64<<10} {
		sizes = append(sizes, size-18, size-9, size, size+1)
	}
	forEachScheme(t, []string{"http", "h2c", "https", "https1"}, func(t *testing.T, s *site) {
		client := s.start(func(ctx context.Context, stream *conformance.Stream) error {
			if stream.Method().Type == rpc.TypeUnary {
				return conformance.Echo(ctx, stream)
			}
			for i, size := range sizes {
				reused := bytes.Clone(data[i:][:size])
				if err := stream.Send(reused, uint64(i%2)); err != nil {
					return err
				}
				clear(reused)
			}
			return nil
		}).client()
		got, err := download(t.Context(), client)
		require.NoError(t, err)
		require.Len(t, got, len(sizes))
		for i, size := range sizes {
			request := rpc.Raw(data[i:][:size])
			require.True(t, got[i] == string(request), "message of %d bytes", size)
			response, err := conformance.Unary.Call(t.Context(), client, &request)
			require.NoError(t, err)
			require.True(t, bytes.Equal(request, *response), "response of %d bytes", size)
		}
	})
}

type roundTripper func() *http.Response

func (f roundTripper) RoundTrip(*http.Request) (*http.Response, error) { return f(), nil }

func TestFramesMayArriveCutAnywhere(t *testing.T) {
	body := frame(0, "one") + frame(16, "two") + u32(7) + u32(0) + frame(0, "") + frame(1, "last")
	for cut := range len(body) {
		client := newClient(t, "http://127.0.0.1:1", httprpc.WithRoundTripper(roundTripper(func() *http.Response {
			parts := io.MultiReader(strings.NewReader(body[:cut]), iotest.DataErrReader(strings.NewReader(body[cut:])))
			return &http.Response{StatusCode: 200, Header: http.Header{"Content-Type": {streamType}}, Body: io.NopCloser(parts)}
		})))
		got, err := download(t.Context(), client)
		require.NoError(t, err, "cut at %d", cut)
		require.Equal(t, []string{"one", "two", "", "last"}, got)
	}
}

type countingConn struct {
	net.Conn
	writes *atomic.Int32
}

func (c countingConn) Write(p []byte) (int, error) {
	c.writes.Add(1)
	return c.Conn.Write(p)
}

// Time stands still in the bubble, so a call that waited for a timer would show.
func TestSmallHTTP2RequestTakesOneWriteAndNoWait(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var writes atomic.Int32
		pipes := servePipes(t, conformance.Echo)
		client := newClient(t, "h2c://127.0.0.1:1", rpc.WithDialer(func(context.Context, string, string) (net.Conn, error) {
			return countingConn{pipes.Connect(), &writes}, nil
		}))
		start := time.Now()
		for i := range 5 {
			writes.Store(0)
			_, err := conformance.Unary.Call(t.Context(), client, &rpc.Raw{1})
			require.NoError(t, err)
			if synctest.Wait(); i > 0 {
				require.EqualValues(t, 1, writes.Load())
			}
		}
		require.Equal(t, start, time.Now())
	})
}

func TestSmallHTTP2ResponseHasTheWriteTimeout(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		pipes := servePipes(t, conformance.Echo, rpc.WithIdleTimeout(0))
		transport := &http.Transport{
			Protocols: new(http.Protocols), DialContext: pipes.Dial, HTTP2: &http.HTTP2Config{MaxReceiveBufferPerStream: 1},
		}
		transport.Protocols.SetUnencryptedHTTP2(true)
		post := func() *http.Response {
			resp, err := (&http.Client{Transport: transport}).Post("http://127.0.0.1:1/Test/Unary", unaryType, strings.NewReader("hello"))
			require.NoError(t, err)
			return resp
		}
		resp := post()
		time.Sleep(5*time.Minute - time.Second)
		require.Equal(t, "hello", readAnswer(t, resp, nil).body)
		resp = post()
		defer resp.Body.Close()
		time.Sleep(5*time.Minute + time.Second)
		_, err := io.ReadAll(resp.Body)
		require.Error(t, err)
	})
}
