package wsrpc_test

import (
	"bufio"
	"net"
	"net/http"
	"sync/atomic"
	"testing"

	"github.com/coder/websocket"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/tensorbop/tensorbop/internal/testing/conformance"
	"github.com/tensorbop/tensorbop/rpc"
)

// callForeign makes a unary call to a server that is not ours.
func callForeign(t *testing.T, handle http.HandlerFunc, opts ...rpc.CallOption) (*rpc.Raw, error) {
	client, err := rpc.Dial(conformance.ServeHTTP(t, &http.Server{Handler: handle}, "ws", nil))
	require.NoError(t, err)
	defer client.Close()
	return conformance.Unary.Call(t.Context(), client, &rpc.Raw{'q'}, opts...)
}

// answering checks the two messages of a call, and sends the given one.
func answering(t *testing.T, moreFields, answer string) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		conn, err := websocket.Accept(w, r, nil)
		if !assert.NoError(t, err) {
			return
		}
		defer conn.Close(websocket.StatusNormalClosure, "")
		for _, want := range []string{record("\x01" + u32(conformance.Unary.ID) + moreFields), frame(1, "q")} {
			kind, got, err := conn.Read(r.Context())
			assert.Equal(t, []any{websocket.MessageBinary, want, nil}, []any{kind, string(got), err})
		}
		assert.NoError(t, conn.Write(r.Context(), websocket.MessageBinary, []byte(answer)))
	}
}

func TestClientBytes(t *testing.T) {
	got, err := callForeign(t, answering(t, "\x03"+u32(1)+entry("k", "v"), frame(1, "a")), rpc.WithMetadata(rpc.Metadata{"k": "v"}))
	require.NoError(t, err)
	require.Equal(t, "a", string(*got))
}

func TestBrokenAnswers(t *testing.T) {
	for answer, code := range map[string]rpc.Code{
		frame(1, "cut")[:10]: rpc.Internal, frame(1, "a") + "b": rpc.Internal, frame(0, "no end"): rpc.Unavailable,
	} {
		_, err := callForeign(t, answering(t, "", answer))
		require.Equal(t, code, rpc.CodeOf(err), "%v", err)
	}
}

func TestAConnectionLostAtAnyByteIsUnavailable(t *testing.T) {
	answer := frame(1, "whole")
	message := string([]byte{final | opBinary, byte(len(answer))}) + answer
	for n := range len(message) {
		_, err := callForeign(t, func(w http.ResponseWriter, r *http.Request) {
			raw := &hijacked{ResponseWriter: w}
			conn, err := websocket.Accept(raw, r, nil)
			if !assert.NoError(t, err) {
				return
			}
			defer conn.CloseNow() //nolint:errcheck // the client sees it
			for range 2 {
				_, _, err = conn.Read(r.Context())
				assert.NoError(t, err)
			}
			_, err = raw.socket.Write([]byte(message[:n]))
			assert.NoError(t, err)
		})
		require.Equal(t, rpc.Unavailable, rpc.CodeOf(err), "after %d bytes: %v", n, err)
	}
}

// hijacked keeps the socket beneath a WebSocket.
type hijacked struct {
	http.ResponseWriter
	socket net.Conn
}

func (h *hijacked) Hijack() (_ net.Conn, buffers *bufio.ReadWriter, err error) {
	h.socket, buffers, err = http.NewResponseController(h.ResponseWriter).Hijack()
	return h.socket, buffers, err
}

func TestRefusedHandshakes(t *testing.T) {
	var attempts atomic.Int32
	_, err := callForeign(t, func(w http.ResponseWriter, r *http.Request) {
		if attempts.Add(1) == 1 {
			w.WriteHeader(http.StatusBadGateway) // no call has run, so the client tries again
			return
		}
		answering(t, "", frame(1, "a"))(w, r)
	})
	require.NoError(t, err)

	_, err = callForeign(t, func(w http.ResponseWriter, _ *http.Request) { http.Error(w, "not you", http.StatusForbidden) })
	require.Equal(t, rpc.PermissionDenied, rpc.CodeOf(err))
	require.ErrorContains(t, err, "not you")
}
