package httprpc_test

import (
	"io"
	"net/http"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/tensorbop/tensorbop/internal/testing/conformance"
	"github.com/tensorbop/tensorbop/rpc"
)

func TestARefusalOnHTTP2DoesNotResetAShortBody(t *testing.T) {
	url := serve(t, conformance.Echo, rpc.WithHeaderChecks(rpc.CheckToken(map[string]string{"secret": ""})))
	body, sender := io.Pipe()
	sent := make(chan error, 1)
	time.AfterFunc(100*time.Millisecond, func() {
		_, err := io.WriteString(sender, "late")
		_ = sender.Close()
		sent <- err
	})
	request, err := http.NewRequestWithContext(t.Context(), http.MethodPost, url+conformance.Unary.String(), body)
	require.NoError(t, err)
	request.ContentLength = 4
	request.Header.Set("Content-Type", "application/bebop")
	transport := &http.Transport{Protocols: new(http.Protocols)}
	transport.Protocols.SetUnencryptedHTTP2(true)
	defer transport.CloseIdleConnections()
	response, err := transport.RoundTrip(request)
	readAnswer(t, response, err).requireFailure(t, http.StatusUnauthorized, rpc.Unauthenticated, "token")
	require.NoError(t, <-sent)
}
