package e2e

import (
	"net"
	"testing"

	"github.com/quic-go/quic-go/http3"
	"github.com/stretchr/testify/require"

	"github.com/tensorbop/tensorbop/internal/testing/conformance"
	"github.com/tensorbop/tensorbop/internal/testing/testcert"
	"github.com/tensorbop/tensorbop/rpc"
	"github.com/tensorbop/tensorbop/rpc/httprpc"
)

func TestHTTP3(t *testing.T) {
	t.Setenv("QUIC_GO_DISABLE_RECEIVE_BUFFER_WARNING", "true")
	cert := testcert.New(t, "server")
	conformance.Run(t, conformance.Transport{Peer: "https", Start: func(t *testing.T, server *rpc.Server) (string, []rpc.ClientOption) {
		socket, err := net.ListenPacket("udp", "127.0.0.1:0")
		require.NoError(t, err)
		web := &http3.Server{Handler: httprpc.NewHandler(server), TLSConfig: cert.Server()}
		go func() { _ = web.Serve(socket) }()
		transport := &http3.Transport{TLSClientConfig: cert.Client(), DisableCompression: true}
		t.Cleanup(func() { _, _, _ = transport.Close(), web.Close(), socket.Close() })
		return "https://" + socket.LocalAddr().String(), []rpc.ClientOption{httprpc.WithRoundTripper(transport)}
	}})
}
