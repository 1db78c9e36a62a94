package httprpc_test

import (
	"context"
	"crypto/tls"
	"fmt"
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/coder/websocket"
	"github.com/stretchr/testify/require"

	"github.com/tensorbop/tensorbop/internal/testing/conformance"
	"github.com/tensorbop/tensorbop/internal/testing/testcert"
	"github.com/tensorbop/tensorbop/rpc"
	"github.com/tensorbop/tensorbop/rpc/httprpc"
	"github.com/tensorbop/tensorbop/rpc/wsrpc"
)

func TestBrowserGets504OnceItsHandlerHasStarted(t *testing.T) {
	url := serve(t, func(context.Context, *conformance.Stream) error { return context.DeadlineExceeded })
	past := fmt.Sprint("Bebop-Deadline: ", time.Now().Add(-time.Second).UnixMilli())
	for _, body := range []string{"", "a request"} {
		for status, headers := range map[int][][]string{
			504: {{"Origin: http://test"}, {"Sec-Fetch-Mode: cors"}},
			408: {nil, {"Origin: http://test", past}},
		} {
			for _, headers := range headers {
				dial(t, url).send(request("/Test/Unary", unaryType, body, headers...)).answer().requireFailure(t, status, rpc.DeadlineExceeded, "")
			}
		}
	}
}

func TestAnyOriginAdmitsNoCredentials(t *testing.T) {
	server := conformance.NewServer(func(_ context.Context, s *conformance.Stream) error {
		return s.Send(fmt.Appendf(nil, "[%s|%s|%s]", s.Metadata()["cookie"], s.Metadata()["authorization"], s.Peer().Identity), 0)
	})
	origins := []string{"*", "https://app.example"}
	serverCert, clientCert := testcert.New(t, "server"), testcert.New(t, "user")
	config := serverCert.Server()
	config.ClientAuth, config.ClientCAs = tls.VerifyClientCertIfGiven, clientCert.Roots
	url := conformance.ServeHTTP(t, httprpc.NewServer(server, httprpc.WithOrigins(origins...),
		httprpc.WithUpgrade(wsrpc.NewHandler(server, wsrpc.WithOrigins(origins...)))), "https", config)

	const refused = "admits no client certificate"
	for _, c := range []struct {
		origin          string
		certificate     bool
		http, websocket string
	}{
		{"https://other.example", false, "[|token|]", "[||]"},
		{"null", false, "[|token|]", "[||]"},
		{"https://other.example", true, refused, refused},
		{"https://app.example", true, "[c=1|token|user]", "[c=1|token|user]"},
		{url, true, "[c=1|token|user]", "[c=1|token|user]"},
		{"", true, "[c=1|token|user]", "[c=1|token|user]"},
	} {
		transport := &http.Transport{TLSClientConfig: serverCert.Client()}
		t.Cleanup(transport.CloseIdleConnections)
		if c.certificate {
			transport.TLSClientConfig.Certificates = []tls.Certificate{clientCert.Certificate}
		}
		client := &http.Client{Transport: transport}
		header := http.Header{"Origin": {c.origin}, "Cookie": {"c=1"}, "Authorization": {"token"}, "Content-Type": {unaryType}}

		conn, resp, err := websocket.Dial(t.Context(), url, &websocket.DialOptions{HTTPClient: client, HTTPHeader: header})
		if err != nil {
			require.Contains(t, readAnswer(t, resp, nil).body, c.websocket, c.origin)
		} else {
			for _, m := range []string{message("\x01" + u32(int(conformance.Unary.ID))), frame(1, "")} {
				require.NoError(t, conn.Write(t.Context(), websocket.MessageBinary, []byte(m)))
			}
			_, got, err := conn.Read(t.Context())
			_ = conn.CloseNow()
			require.NoError(t, err)
			require.Contains(t, string(got), c.websocket, c.origin)
		}

		r, err := http.NewRequestWithContext(t.Context(), http.MethodPost, url+"/Test/Unary", strings.NewReader(""))
		require.NoError(t, err)
		r.Header = header
		resp, err = client.Do(r)
		a := readAnswer(t, resp, err)
		require.Contains(t, a.body, c.http, c.origin)
		require.Empty(t, a.Header.Get("Access-Control-Allow-Credentials"))
	}
}
