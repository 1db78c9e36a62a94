package httprpc_test

import (
	"context"
	"crypto/tls"
	"errors"
	"io"
	"maps"
	"net"
	"net/http"
	"slices"
	"strconv"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/tensorbop/tensorbop/internal/testing/conformance"
	"github.com/tensorbop/tensorbop/internal/testing/testcert"
	"github.com/tensorbop/tensorbop/rpc"
	"github.com/tensorbop/tensorbop/rpc/compress"
	"github.com/tensorbop/tensorbop/rpc/httprpc"
)

// foreign returns the URL of a server that is not ours.
func foreign(t *testing.T, scheme string, handle http.HandlerFunc) string {
	server := &http.Server{Handler: handle, Protocols: new(http.Protocols)}
	server.Protocols.SetHTTP1(scheme == "http")
	server.Protocols.SetUnencryptedHTTP2(scheme == "h2c")
	return conformance.ServeHTTP(t, server, scheme, nil)
}

func reply(w http.ResponseWriter, kind, body string) {
	w.Header().Set("Content-Type", kind)
	_, _ = io.WriteString(w, body)
	w.(http.Flusher).Flush()
}

func download(ctx context.Context, client *rpc.Client, opts ...rpc.CallOption) (got []string, err error) {
	stream, err := conformance.Download.Call(ctx, client, &rpc.Raw{'q'}, opts...)
	if err != nil {
		return nil, err
	}
	for m, err := range stream.All() {
		if err != nil {
			return got, err
		}
		got = append(got, string(*m))
	}
	return got, nil
}

func TestRequestBytes(t *testing.T) {
	deadline := time.Now().Add(time.Hour).Truncate(time.Millisecond)
	url := foreign(t, "http", func(w http.ResponseWriter, r *http.Request) {
		body, _ := io.ReadAll(r.Body)
		assert.Equal(t, "POST /api/Test/Download q", r.Method+" "+r.URL.Path+" "+string(body))
		assert.Equal(t, []string{"Bebop-Cursor", "Bebop-Deadline", "Bebop-Metadata", "Content-Length", "Content-Type", "X-Plain"},
			slices.Sorted(maps.Keys(r.Header)))
		assert.Subset(t, r.Header, http.Header{
			"Content-Type": {streamType}, "Bebop-Cursor": {"9"}, "Bebop-Deadline": {strconv.FormatInt(deadline.UnixMilli(), 10)},
		})
		assert.Contains(t, r.Host, "127.0.0.1")
		reply(w, streamType, frame(1, "only"))
	})
	ctx, cancel := context.WithDeadline(t.Context(), deadline)
	defer cancel()
	got, err := download(ctx, newClient(t, url+"/api"), rpc.WithCursor(9), rpc.WithMetadata(conformance.Awkward))
	require.NoError(t, err)
	require.Equal(t, []string{"only"}, got)
}

func TestHTTPTrailersStandInForTheFrame(t *testing.T) {
	for _, body := range []string{frame(0, "a") + frame(1, "b"), frame(0, "a") + frame(0, "b") + frame(1, "")} {
		url := foreign(t, "h2c", func(w http.ResponseWriter, _ *http.Request) {
			reply(w, streamType, body)
			w.Header().Set(http.TrailerPrefix+"Took", "3")
		})
		var trailer rpc.Metadata
		got, err := download(t.Context(), newClient(t, url), rpc.WithTrailer(&trailer))
		require.NoError(t, err)
		require.Equal(t, []string{"a", "b"}, got)
		require.Equal(t, rpc.Metadata{"took": "3"}, trailer)
	}
}

func TestBrokenStreamIsNotComplete(t *testing.T) {
	for rest, code := range map[string]rpc.Code{"": rpc.Unavailable, frame(1, "cut")[:10]: rpc.Unavailable, frame(8, ""): rpc.Internal} {
		url := foreign(t, "http", func(w http.ResponseWriter, _ *http.Request) { reply(w, streamType, frame(0, "a")+rest) })
		got, err := download(t.Context(), newClient(t, url))
		require.Equal(t, code, rpc.CodeOf(err), "%v", err)
		require.Equal(t, []string{"a"}, got)
	}
}

func TestServerThatStalls(t *testing.T) {
	url := foreign(t, "http", func(w http.ResponseWriter, r *http.Request) {
		_, _ = io.Copy(io.Discard, r.Body)
		reply(w, streamType, frame(1, "cut")[:10])
		<-r.Context().Done()
	})
	_, err := download(t.Context(), newClient(t, url, rpc.WithStallTimeout(200*time.Millisecond)))
	require.ErrorContains(t, err, "rpc.WithStallTimeout")
}

func TestResponseOfUnknownLength(t *testing.T) {
	url := foreign(t, "http", func(w http.ResponseWriter, _ *http.Request) { reply(w, unaryType, "12345") })
	got, err := conformance.Unary.Call(t.Context(), newClient(t, url, rpc.WithMaxMessageSize(5)), nil)
	require.NoError(t, err)
	require.Equal(t, "12345", string(*got))
	_, err = conformance.Unary.Call(t.Context(), newClient(t, url, rpc.WithMaxMessageSize(4)), nil)
	require.Equal(t, rpc.ResourceExhausted, rpc.CodeOf(err))
}

func TestAProxysOwnAnswers(t *testing.T) {
	for status, code := range map[int]rpc.Code{
		200: rpc.Unknown, 307: rpc.Unknown, 401: rpc.Unauthenticated, 404: rpc.NotFound, 413: rpc.ResourceExhausted,
		500: rpc.Unknown, 502: rpc.Unavailable, 503: rpc.Unavailable, 504: rpc.Unavailable,
	} {
		var requests atomic.Int32
		url := foreign(t, "http", func(w http.ResponseWriter, _ *http.Request) {
			requests.Add(1)
			w.Header().Set("Location", "/elsewhere")
			http.Error(w, "a page", status)
		})
		_, err := conformance.Unary.Call(t.Context(), newClient(t, url), nil)
		require.Equal(t, code, rpc.CodeOf(err))
		require.ErrorContains(t, err, strconv.Itoa(status))
		require.ErrorContains(t, err, "a page")
		require.EqualValues(t, 1, requests.Load(), "the call may have run")
	}
}

func TestCallThatMayHaveRunIsNotRepeated(t *testing.T) {
	var requests atomic.Int32
	client := newClient(t, foreign(t, "http", func(w http.ResponseWriter, _ *http.Request) {
		if n := requests.Add(1); n == 2 || n == 3 {
			panic(http.ErrAbortHandler)
		}
		w.Header().Set("Content-Type", unaryType)
	}))
	key := rpc.WithMetadata(rpc.Metadata{"idempotency-key": "which net/http takes for leave to repeat"})
	_, err := conformance.Unary.Call(t.Context(), client, nil, key)
	require.NoError(t, err)
	_, err = conformance.Unary.Call(t.Context(), client, nil, key)
	require.Equal(t, rpc.Unavailable, rpc.CodeOf(err))
	require.EqualValues(t, 2, requests.Load())
	_, err = conformance.Unary.Call(t.Context(), client, nil, rpc.WithRetry())
	require.NoError(t, err)
}

// dialer counts its attempts, and fails the first ones.
func dialer(attempts *atomic.Int32, failures int32) rpc.ClientOption {
	return rpc.WithDialer(func(ctx context.Context, network, address string) (net.Conn, error) {
		if attempts.Add(1) <= failures {
			return nil, errors.New("not yet")
		}
		return new(net.Dialer).DialContext(ctx, network, address)
	})
}

func TestConnectingIsRetriedAndConnectionsAreKept(t *testing.T) {
	url := serve(t, echoWithTrailer)
	for _, url := range []string{url, strings.Replace(url, "http", "h2c", 1)} {
		var attempts atomic.Int32
		client := newClient(t, url, dialer(&attempts, 2))
		for range 5 {
			_, err := conformance.Unary.Call(t.Context(), client, &rpc.Raw{1})
			require.NoError(t, err)
			_, err = conformance.Typed.Call(t.Context(), client, nil)
			require.NoError(t, err)
			_, err = download(t.Context(), client)
			require.NoError(t, err)
		}
		require.EqualValues(t, 3, attempts.Load(), url)

		attempts.Store(0)
		upload, err := conformance.Upload.Call(t.Context(), newClient(t, url, dialer(&attempts, 2)))
		require.NoError(t, err)
		_, err = upload.CloseAndReceive()
		require.NoError(t, err)
	}
}

func TestMutualTLS(t *testing.T) {
	serverCert, clientCert := testcert.New(t, "server"), testcert.New(t, "reader")
	config := serverCert.Server()
	config.ClientAuth, config.ClientCAs = tls.RequireAndVerifyClientCert, clientCert.Roots
	url := conformance.ServeHTTP(t, httprpc.NewServer(conformance.NewServer(func(_ context.Context, s *conformance.Stream) error {
		return s.Send([]byte(s.Peer().Identity), 0)
	})), "https", config)

	trust := serverCert.Client()
	_, err := download(t.Context(), newClient(t, url, rpc.WithTLS(trust), rpc.WithBackoff(rpc.Backoff{Attempts: 1})))
	require.Equal(t, rpc.Unavailable, rpc.CodeOf(err))
	trust.Certificates = []tls.Certificate{clientCert.Certificate}
	got, err := download(t.Context(), newClient(t, url, rpc.WithTLS(trust)))
	require.NoError(t, err)
	require.Equal(t, []string{"reader"}, got)

	var attempts atomic.Int32
	_, err = download(t.Context(), newClient(t, url, rpc.WithTLS(clientCert.Client()), dialer(&attempts, 0)))
	require.ErrorContains(t, err, "certificate")
	require.EqualValues(t, 1, attempts.Load(), "waiting does not mend a certificate")
}

func TestDuplexWithoutHTTP2SaysSo(t *testing.T) {
	url := foreign(t, "http", func(w http.ResponseWriter, _ *http.Request) { w.WriteHeader(http.StatusBadRequest) })
	stream, err := conformance.Duplex.Call(t.Context(), newClient(t, url, rpc.WithBackoff(rpc.Backoff{Attempts: 1})))
	if err == nil {
		_, err = stream.Receive()
	}
	require.ErrorContains(t, err, "needs HTTP/2 or WebSocket")
}

func TestWrongURLs(t *testing.T) {
	for url, want := range map[string]string{"http://": "no host", "https://me:secret@127.0.0.1:1": "rpc.WithToken", "h2c://127.0.0.1:1": "would not use it"} {
		_, err := rpc.Dial(url, rpc.WithTLS(new(tls.Config)))
		require.ErrorContains(t, err, want)
		require.NotContains(t, err.Error(), "secret")
	}
	for url, want := range map[string]string{
		"tcp://127.0.0.1:0": "must start with", "https://127.0.0.1:0": "needs a TLS certificate",
		"http://127.0.0.1": "http://host:port", "ws://127.0.0.1:0/path": "ws://host:port",
	} {
		_, err := httprpc.Listen(url, nil)
		require.ErrorContains(t, err, want)
	}
	_, err := httprpc.Listen("http://127.0.0.1:0", new(tls.Config))
	require.ErrorContains(t, err, "would not use it")
	for _, ignored := range []rpc.ClientOption{rpc.WithTLS(new(tls.Config)), rpc.WithDialer(new(net.Dialer).DialContext)} {
		_, err = rpc.Dial("https://127.0.0.1:1", httprpc.WithRoundTripper(http.DefaultTransport), ignored)
		require.ErrorContains(t, err, "makes its own connections")
	}
}

func TestAnErrorMayBeCompressed(t *testing.T) {
	answer := response(404, unaryType, gzipped(message("\x01\x05\x02"+text("no such row"))), "Content-Encoding: gzip")
	client := newClient(t, "http://127.0.0.1:1", httprpc.WithRoundTripper(canned(answer)), rpc.WithCompression(compress.Gzip()))
	_, err := conformance.Unary.Call(t.Context(), client, nil)
	require.EqualError(t, err, "rpc: NOT_FOUND: no such row")
}
