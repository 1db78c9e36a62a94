package wsrpc_test

import (
	"bufio"
	"context"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"testing"

	"github.com/stretchr/testify/assert"

	"github.com/tensorbop/tensorbop/internal/testing/conformance"
	"github.com/tensorbop/tensorbop/rpc"
	"github.com/tensorbop/tensorbop/rpc/wsrpc"
)

// A hijackable is a response over one end of a pipe.
type hijackable struct {
	http.ResponseWriter
	conn net.Conn
}

func (h hijackable) Hijack() (net.Conn, *bufio.ReadWriter, error) {
	return h.conn, bufio.NewReadWriter(bufio.NewReader(h.conn), bufio.NewWriter(h.conn)), nil
}

// FuzzConnection checks that whatever follows a handshake, the handler ends with
// the connection, and nothing panics.
func FuzzConnection(f *testing.F) {
	f.Add(openUnary + binaryMessage(frame(1, "hello")))
	f.Add(opening(conformance.Duplex.Method, "\x03"+u32(1)+entry("k", "v")) + binaryMessage(frame(16, "a")+u32(1)+u32(0)) +
		fragment(opBinary, "\x00") + fragment(final|opPing, "") + fragment(final|continued, frame(1, "")[1:]))
	f.Add(openUpload + binaryMessage(frame(0, "a")) + fragment(final|opClose, "\x03\xe8"))
	f.Fuzz(func(t *testing.T, sent string) {
		server := conformance.NewServer(conformance.Echo, rpc.WithMaxMessageSize(64<<10),
			rpc.WithHook(func(_ context.Context, s rpc.Stats) { assert.NotContains(t, fmt.Sprint(s.Err), "panicked") }))
		near, far := net.Pipe()
		go func() { _, _ = io.Copy(io.Discard, far) }()
		go func() {
			_, _ = io.WriteString(far, sent)
			_ = far.Close()
		}()
		r := httptest.NewRequest(http.MethodGet, "/", nil)
		r.Header = http.Header{
			"Connection": {"Upgrade"}, "Upgrade": {"websocket"},
			"Sec-Websocket-Version": {"13"}, "Sec-Websocket-Key": {"AAAAAAAAAAAAAAAAAAAAAA=="},
		}
		w := httptest.NewRecorder()
		wsrpc.NewHandler(server).ServeHTTP(hijackable{w, near}, r)
		assert.Equal(t, http.StatusSwitchingProtocols, w.Code)
		_, err := near.Read(nil)
		assert.ErrorIs(t, err, io.ErrClosedPipe, "the handler closes its connection")
	})
}
