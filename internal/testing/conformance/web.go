package conformance

import (
	"crypto/tls"
	"log"
	"net/http"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/tensorbop/tensorbop/rpc/httprpc"
)

// ServeHTTP runs server on loopback until the test ends, and returns its URL.
func ServeHTTP(t testing.TB, server *http.Server, scheme string, config *tls.Config) string {
	t.Helper()
	listener, err := httprpc.Listen(scheme+"://127.0.0.1:0", config)
	require.NoError(t, err)
	server.ErrorLog = log.New(panicWatch{t}, "", 0)
	served := make(chan error)
	go func() { served <- server.Serve(listener) }()
	t.Cleanup(func() {
		_ = server.Close()
		assert.ErrorIs(t, <-served, http.ErrServerClosed)
	})
	return listener.URL()
}

// A panicWatch fails a test whose HTTP server has recovered from a panic.
type panicWatch struct{ t testing.TB }

func (w panicWatch) Write(line []byte) (int, error) {
	assert.NotContains(w.t, string(line), "panic")
	assert.NotContains(w.t, string(line), "superfluous")
	return len(line), nil
}
