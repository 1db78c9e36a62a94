package conformance_test

import (
	"bytes"
	"context"
	"io"
	"net/http"
	"net/http/httptest"
	"runtime"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/tensorbop/tensorbop/internal/checked"
	"github.com/tensorbop/tensorbop/internal/testing/conformance"
	"github.com/tensorbop/tensorbop/rpc"
	"github.com/tensorbop/tensorbop/rpc/httprpc"
)

// dial serves server over the named transport, and returns a client of it.
func dial(t *testing.T, transport string, server *rpc.Server) *rpc.Client {
	url, opts := transports[transport].Start(t, server)
	t.Cleanup(func() { _ = server.Close() })
	client, err := rpc.Dial(url, opts...)
	require.NoError(t, err)
	t.Cleanup(func() { _ = client.Close() })
	return client
}

func allocated() uint64 {
	var m runtime.MemStats
	runtime.ReadMemStats(&m)
	return m.TotalAlloc
}

func TestAStrangersRequestIsNotHeld(t *testing.T) {
	request := make(rpc.Raw, 32<<20)
	token := rpc.RequireToken(map[string]string{"right": ""})
	pass := func(next rpc.Handler) rpc.Handler { return next }
	for name := range transports {
		for place, chain := range map[string][]rpc.Interceptor{"first": {token, pass}, "last": {pass, token}} {
			t.Run(name+"/"+place, func(t *testing.T) {
				client := dial(t, name, conformance.NewServer(conformance.Echo, rpc.WithInterceptors(chain...)))
				budget := uint64(len(request) / 2)
				if peer := transports[name].Peer; peer == "http" || peer == "https" {
					budget += uint64(len(request)) // the client may copy the request
				}
				before := allocated()
				_, err := conformance.Unary.Call(t.Context(), client, &request)
				require.Equal(t, rpc.Unauthenticated, rpc.CodeOf(err), "%v", err)
				if !checked.Enabled { // under the race detector, a sync.Pool drops the client's buffers at random
					require.Less(t, allocated()-before, budget)
				}

				part := request[:200_000]
				echoed, err := conformance.Unary.Call(t.Context(), client, &part, rpc.WithMetadata(rpc.Metadata{"authorization": "Bearer right"}))
				require.NoError(t, err)
				require.Len(t, *echoed, len(part))
			})
		}
	}
}

// A slowClock is the context of a client whose clock is behind: the deadline
// that it states is early, but it does not end.
type slowClock struct {
	context.Context
	deadline time.Time
}

func (c slowClock) Deadline() (time.Time, bool) { return c.deadline, true }

func TestALateDeadlineNamesTheClocks(t *testing.T) {
	for name := range transports {
		t.Run(name, func(t *testing.T) {
			client := dial(t, name, conformance.NewServer(conformance.Echo))
			_, err := conformance.Unary.Call(t.Context(), client, nil) // a dial would heed the deadline
			require.NoError(t, err)
			_, err = conformance.Unary.Call(slowClock{t.Context(), time.Now().Add(-5 * time.Minute)}, client, nil)
			require.Equal(t, rpc.DeadlineExceeded, rpc.CodeOf(err), "%v", err)
			require.ErrorContains(t, err, "clocks")
		})
	}
}

// A body without a length is gathered before its frame begins.
func TestAProbesChunkedBodyIsNotHeld(t *testing.T) {
	server := rpc.NewServer()
	defer server.Close()
	conformance.Unary.Register(server, func(_ context.Context, m *rpc.Raw) (*rpc.Raw, error) { return m, nil }, rpc.AsProbe())
	body := bytes.NewReader(make([]byte, 8<<20))
	request := httptest.NewRequest(http.MethodPost, "/Test/Unary", io.MultiReader(body))
	request.Header.Set("Content-Type", "application/bebop")
	response := httptest.NewRecorder()
	httprpc.NewHandler(server).ServeHTTP(&answerWatch{ResponseWriter: response, answered: func() {
		require.Greater(t, body.Len(), 7<<20)
	}}, request)
	require.Equal(t, http.StatusTooManyRequests, response.Code)
}

type answerWatch struct {
	http.ResponseWriter
	answered func()
}

func (w *answerWatch) WriteHeader(status int) {
	w.answered()
	w.ResponseWriter.WriteHeader(status)
}
