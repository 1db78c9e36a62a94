package health_test

import (
	"context"
	"errors"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/tensorbop/tensorbop/rpc"
	"github.com/tensorbop/tensorbop/rpc/health"
)

func TestHandlerAnswersProbesAndPassesOnTheRest(t *testing.T) {
	server := rpc.NewServer()
	var failure error
	handler := health.Register(server, func(context.Context) error { return nil }, func(context.Context) error { return failure }).
		Handler(http.NotFoundHandler())
	expect := func(status int, text string, r *http.Request) {
		t.Helper()
		w := httptest.NewRecorder()
		handler.ServeHTTP(w, r)
		require.Equal(t, status, w.Code)
		require.Contains(t, w.Body.String(), text)
	}
	get := func(path string) *http.Request { return httptest.NewRequest(http.MethodGet, path, nil) }
	expect(200, "ok", get("/readyz?verbose"))
	expect(200, "", httptest.NewRequest(http.MethodHead, "/readyz", nil))

	handshake := get("/readyz")
	handshake.Header.Set("Upgrade", "WebSocket")
	for _, other := range []*http.Request{
		handshake, get("/readyz/more"), httptest.NewRequest(http.MethodPost, "/healthz", nil),
		httptest.NewRequest(http.MethodGet, "/healthz", strings.NewReader("a body")),
	} {
		expect(404, "", other)
	}

	failure = errors.New("no model")
	expect(503, "not ready: no model", get("/readyz"))
	expect(200, "ok", get("/healthz"))
	failure = nil
	require.NoError(t, server.Shutdown(t.Context()))
	expect(503, "shutting down", get("/readyz"))
	expect(200, "ok", get("/healthz"))
}

func TestTheMethodKeepsItsID(t *testing.T) {
	require.Equal(t, "/Health/Check", health.CheckMethod.String())
	require.Equal(t, uint32(0xe38b06fb), health.CheckMethod.ID)
}
