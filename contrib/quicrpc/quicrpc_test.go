package quicrpc_test

import (
	"context"
	"crypto/tls"
	"net"
	"net/http"
	"os"
	"testing"
	"time"

	"github.com/quic-go/quic-go/http3"
	"github.com/quic-go/webtransport-go"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/tensorbop/tensorbop/contrib/quicrpc"
	"github.com/tensorbop/tensorbop/internal/testing/conformance"
	"github.com/tensorbop/tensorbop/internal/testing/limittest"
	"github.com/tensorbop/tensorbop/internal/testing/testcert"
	"github.com/tensorbop/tensorbop/rpc"
)

func init() { _ = os.Setenv("QUIC_GO_DISABLE_RECEIVE_BUFFER_WARNING", "true") }

type dialFunc = func(string, *tls.Config, ...rpc.ClientOption) (*rpc.Client, error)

// transports are the ways to dial, by the name that handlers see.
var transports = map[string]dialFunc{"https": quicrpc.DialHTTP3, "webtransport": quicrpc.DialWebTransport}

func serve(t *testing.T, address string, server *quicrpc.Server) (url string, stop func()) {
	socket, err := net.ListenPacket("udp", address)
	require.NoError(t, err)
	done := make(chan struct{})
	go func() {
		defer close(done)
		assert.ErrorIs(t, server.Serve(socket), rpc.ErrServerClosed)
	}()
	stop = func() {
		_ = server.Close()
		<-done
	}
	t.Cleanup(stop)
	return "https://" + socket.LocalAddr().String(), stop
}

func call(t *testing.T, dial dialFunc, url string, config *tls.Config) (string, error) {
	client, err := dial(url, config, rpc.WithBackoff(rpc.Backoff{Attempts: 1}))
	require.NoError(t, err)
	t.Cleanup(func() { _ = client.Close() })
	response, err := conformance.Unary.Call(t.Context(), client, new(rpc.Raw("hello")))
	if err != nil {
		return "", err
	}
	return string(*response), nil
}

func TestConformance(t *testing.T) {
	cert := testcert.New(t, "server")
	for name, dial := range transports {
		t.Run(name, func(t *testing.T) {
			conformance.Run(t, conformance.Transport{
				Peer: name,
				Start: func(t *testing.T, server *rpc.Server) (string, []rpc.ClientOption) {
					url, _ := serve(t, "127.0.0.1:0", quicrpc.NewServer(server, cert.Server()))
					return url, nil
				},
				Dial: func(url string, opts ...rpc.ClientOption) (*rpc.Client, error) {
					return dial(url, cert.Client(), opts...)
				},
			})
		})
	}
}

func TestCertificates(t *testing.T) {
	cert, caller := testcert.New(t, "server"), testcert.New(t, "trainer")
	config := cert.Server()
	config.ClientAuth, config.ClientCAs = tls.VerifyClientCertIfGiven, caller.Roots
	server := conformance.NewServer(func(_ context.Context, s *conformance.Stream) error { return s.Send([]byte(s.Peer().Identity), 0) })
	url, _ := serve(t, "127.0.0.1:0", quicrpc.NewServer(server, config))
	for name, dial := range transports {
		config := cert.Client()
		config.Certificates = []tls.Certificate{caller.Certificate}
		identity, err := call(t, dial, url, config)
		require.NoError(t, err, name)
		assert.Equal(t, "trainer", identity, name)

		_, err = call(t, dial, url, caller.Client())
		assert.ErrorContains(t, err, "certificate", name)
	}
}

func TestAClientOutlivesARestart(t *testing.T) {
	cert := testcert.New(t, "server")
	for name, dial := range transports {
		url, stop := serve(t, "127.0.0.1:0", quicrpc.NewServer(conformance.NewServer(conformance.Echo), cert.Server()))
		client, err := dial(url, cert.Client())
		require.NoError(t, err)
		ctx, cancel := context.WithTimeout(t.Context(), 30*time.Second)
		_, err = conformance.Unary.Call(ctx, client, nil)
		require.NoError(t, err, name)
		stop()
		serve(t, url[len("https://"):], quicrpc.NewServer(conformance.NewServer(conformance.Echo), cert.Server()))
		_, err = conformance.Unary.Call(ctx, client, nil, rpc.WithRetry())
		require.NoError(t, err, name)
		cancel()
		require.NoError(t, client.Close())
	}
}

func TestOnlyNamedOriginsOpenASession(t *testing.T) {
	cert := testcert.New(t, "server")
	url, _ := serve(t, "127.0.0.1:0", quicrpc.NewServer(rpc.NewServer(), cert.Server(), quicrpc.WithOrigins("https://app.example/")))
	config := cert.Client()
	config.NextProtos = []string{http3.NextProtoH3}
	for origin, want := range map[string]int{url: 200, "https://app.example": 200, "https://other.example": 403, "null": 403} {
		transport := webtransport.Transport{TLSClientConfig: config}
		response, session, _ := transport.Dial(t.Context(), url, http.Header{"Origin": {origin}})
		require.NotNil(t, response, origin)
		assert.Equal(t, want, response.StatusCode, origin)
		if session != nil {
			_ = session.CloseWithError(0, "")
		}
	}
}

func TestTheLimitOnConnections(t *testing.T) {
	limittest.Run(t, 256<<20, oneConnectionTooMany, "Open QUIC connections")
}

func oneConnectionTooMany(t *testing.T) {
	cert := testcert.New(t, "server")
	for name, dial := range transports {
		url, _ := serve(t, "127.0.0.1:0", quicrpc.NewServer(conformance.NewServer(conformance.Echo), cert.Server(), quicrpc.WithMaxConnections(1)))
		_, err := call(t, dial, url, cert.Client())
		require.NoError(t, err, name)
		_, err = call(t, dial, url, cert.Client())
		assert.Equal(t, rpc.Unavailable, rpc.CodeOf(err), "%s: %v", name, err)
	}
}

func TestBadSettingsAreRefused(t *testing.T) {
	for _, dial := range transports {
		for _, url := range []string{"http://127.0.0.1:1", "127.0.0.1:1", "https://", "https://user:secret@127.0.0.1:1"} {
			_, err := dial(url, nil)
			require.ErrorContains(t, err, "must be https://", url)
			require.NotContains(t, err.Error(), "secret")
		}
	}
	socket, err := net.ListenPacket("udp", "127.0.0.1:0")
	require.NoError(t, err)
	require.ErrorContains(t, quicrpc.NewServer(rpc.NewServer(), nil).Serve(socket), "needs a TLS certificate")
}
