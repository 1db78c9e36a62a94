package rpc_test

import (
	"context"
	"crypto/tls"
	"net"
	"os"
	"path/filepath"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/tensorbop/tensorbop/internal/testing/testcert"
	"github.com/tensorbop/tensorbop/rpc"
)

func serveAt(t testing.TB, s *rpc.Server, url string, config *tls.Config) string {
	l, err := rpc.Listen(url, config)
	require.NoError(t, err)
	serveOn(t, s, l)
	return l.URL()
}

// socketURL returns the URL of a Unix socket with a path that is short enough.
func socketURL(t testing.TB) string {
	dir, err := os.MkdirTemp("", "rpc")
	require.NoError(t, err)
	t.Cleanup(func() { _ = os.RemoveAll(dir) })
	return "unix://" + filepath.Join(dir, "s")
}

// eachSocket runs test over each kind of connection.
func eachSocket(t *testing.T, test func(*testing.T, *rpc.Server, *rpc.Client), opts ...rpc.Option) {
	var serverOpts []rpc.ServerOption
	for _, opt := range opts {
		serverOpts = append(serverOpts, opt)
	}
	for _, kind := range []string{"tcp", "tls", "unix", "pipe"} {
		t.Run(kind, func(t *testing.T) {
			var clientOpts []rpc.ClientOption
			for _, opt := range opts {
				clientOpts = append(clientOpts, opt)
			}
			s := newServer(serverOpts...)
			switch kind {
			case "tcp":
				test(t, s, connect(t, serve(t, s), clientOpts...))
			case "tls":
				cert := testcert.New(t, "server")
				url := serveAt(t, s, "tls://127.0.0.1:0", cert.Server())
				test(t, s, connect(t, url, append(clientOpts, rpc.WithTLS(cert.Client()))...))
			case "unix":
				test(t, s, connect(t, serveAt(t, s, socketURL(t), nil), clientOpts...))
			default:
				test(t, s, overPipes(t, s, clientOpts...))
			}
		})
	}
}

// reportPeers makes the method unary send its caller to the channel.
func reportPeers(s *rpc.Server) <-chan rpc.Peer {
	peers := make(chan rpc.Peer, 1)
	unary.Register(s, func(ctx context.Context, m *raw) (*raw, error) {
		peers <- rpc.CallFrom(ctx).Peer()
		return m, nil
	})
	return peers
}

func TestMutualTLS(t *testing.T) {
	server, ada := testcert.New(t, "server"), testcert.New(t, "ada")
	asAda := server.Client()
	asAda.Certificates = []tls.Certificate{ada.Certificate}
	s := newServer()
	peers := reportPeers(s)
	call := func(auth tls.ClientAuthType, client *tls.Config) error {
		config := server.Server()
		config.ClientAuth, config.ClientCAs = auth, ada.Roots
		_, err := unary.Call(t.Context(), connect(t, serveAt(t, s, "tls://127.0.0.1:0", config), rpc.WithTLS(client), quickly), nil)
		return err
	}
	require.NoError(t, call(tls.RequireAndVerifyClientCert, asAda))
	peer := await(t, peers)
	require.Equal(t, "ada", peer.Identity)
	require.Equal(t, "tls", peer.Transport)

	require.NoError(t, call(tls.RequireAnyClientCert, asAda))
	require.Empty(t, await(t, peers).Identity, "a certificate that was not verified proves nothing")

	requireCode(t, rpc.Unavailable, call(tls.RequireAndVerifyClientCert, server.Client()), "certificate required")
	requireCode(t, rpc.Unavailable, call(tls.NoClientCert, ada.Client()), "unknown authority")
	require.Empty(t, peers)
}

func TestBearerTokens(t *testing.T) {
	s := newServer(rpc.WithInterceptors(rpc.RequireToken(map[string]string{"s3cret": "ada", "other": "", "": "nobody"})))
	peers := reportPeers(s)
	url := serve(t, s)
	c := connect(t, url)
	for header, identity := range map[string]string{"Bearer s3cret": "ada", "bearer other": ""} {
		_, err := unary.Call(t.Context(), c, nil, rpc.WithMetadata(rpc.Metadata{"authorization": header}))
		require.NoError(t, err)
		require.Equal(t, identity, await(t, peers).Identity)
	}
	for _, header := range []string{"", "Bearer ", "Bearer s3cre", "Bearer s3cret ", "Basic s3cret", "s3cret"} {
		_, err := unary.Call(t.Context(), c, nil, rpc.WithMetadata(rpc.Metadata{"authorization": header}))
		requireCode(t, rpc.Unauthenticated, err)
	}
	_, err := rpc.Dial(url, rpc.WithToken(""))
	require.ErrorContains(t, err, "is empty")
	requireEcho(t, connect(t, url, rpc.WithToken("s3cret")))
	requireEcho(t, connect(t, url, rpc.WithMetadataFunc(func(_ context.Context, m *rpc.Method) (rpc.Metadata, error) {
		require.Equal(t, &echo.Method, m)
		return rpc.Metadata{"authorization": "Bearer other"}, nil
	})))
}

func TestBadURLs(t *testing.T) {
	for url, want := range map[string]string{
		"localhost:80":                "not a URL",
		"ftp://127.0.0.1:1":           `unknown scheme "ftp"`,
		"tcp://127.0.0.1":             "must be tcp://host:port",
		"tcp://127.0.0.1:1/x":         "must be tcp://host:port",
		"tcp://127.0.0.1:1?x":         "must be tcp://host:port",
		"file:///data/model":          "names a file, not a server",
		"tcp://me:secret@127.0.0.1:1": "rpc.WithToken",
		"tcp://me:secret@127.0.0.1:x": "invalid port",
		"unix://":                     "needs a path",
	} {
		_, err := rpc.Dial(url)
		require.ErrorContains(t, err, want)
		require.NotContains(t, err.Error(), "secret")
		_, err = rpc.Listen(url, nil)
		require.ErrorContains(t, err, want)
	}
	_, err := rpc.Listen("tls://127.0.0.1:0", nil)
	require.ErrorContains(t, err, "needs a TLS certificate")
	_, err = rpc.Dial("tcp://127.0.0.1:1", rpc.WithTLS(new(tls.Config)))
	require.ErrorContains(t, err, "would not use it")
	_, err = rpc.Listen("tcp://127.0.0.1:0", new(tls.Config))
	require.ErrorContains(t, err, "would not use it")
	_, err = rpc.Listen("http://127.0.0.1:0", nil)
	require.ErrorContains(t, err, "call httprpc.Listen")
	_, err = rpc.Dial("wss://127.0.0.1:1")
	require.ErrorContains(t, err, "import the package rpc/wsrpc")
}

func TestAcceptGivesTLSOverAPlainSocket(t *testing.T) {
	l, err := rpc.Listen("tls://127.0.0.1:0", testcert.New(t, "server").Server())
	require.NoError(t, err)
	defer l.Close()
	client, err := net.Dial("tcp", l.Addr().String())
	require.NoError(t, err)
	defer client.Close()
	conn, err := l.Accept()
	require.NoError(t, err)
	defer conn.Close()
	require.IsType(t, (*net.TCPConn)(nil), conn.(*tls.Conn).NetConn())
}
