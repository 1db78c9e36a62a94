package wsrpc_test

import (
	"bufio"
	"encoding/binary"
	"io"
	"net"
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
	"go.uber.org/goleak"

	"github.com/tensorbop/tensorbop/internal/testing/conformance"
	"github.com/tensorbop/tensorbop/rpc"
	"github.com/tensorbop/tensorbop/rpc/httprpc"
	"github.com/tensorbop/tensorbop/rpc/wsrpc"
)

const waitLimit = 30 * time.Second

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

func serve(t testing.TB, server *rpc.Server, opts ...wsrpc.Option) string {
	return conformance.ServeHTTP(t, httprpc.NewServer(server, httprpc.WithUpgrade(wsrpc.NewHandler(server, opts...))), "ws", nil)
}

// A peer speaks RFC 6455 by hand.
type peer struct {
	t testing.TB
	net.Conn
	r      *bufio.Reader
	status int // of the handshake
}

func dial(t testing.TB, url string, headers ...string) *peer {
	conn, err := net.Dial("tcp", strings.TrimPrefix(url, "ws://"))
	require.NoError(t, err)
	require.NoError(t, conn.SetDeadline(time.Now().Add(waitLimit)))
	return shakeHands(t, conn, headers...)
}

func shakeHands(t testing.TB, conn net.Conn, headers ...string) *peer {
	t.Cleanup(func() { _ = conn.Close() })
	p := &peer{t: t, Conn: conn, r: bufio.NewReader(conn)}
	p.send(strings.Join(append([]string{
		"GET /any/path HTTP/1.1", "Host: test", "Connection: Upgrade", "Upgrade: websocket",
		"Sec-WebSocket-Version: 13", "Sec-WebSocket-Key: AAAAAAAAAAAAAAAAAAAAAA==",
	}, headers...), "\r\n") + "\r\n\r\n")
	resp, err := http.ReadResponse(p.r, nil)
	require.NoError(t, err)
	p.status = resp.StatusCode
	return p
}

func (p *peer) send(parts ...string) *peer {
	_, err := io.WriteString(p, strings.Join(parts, ""))
	require.NoError(p.t, err)
	return p
}

// The first bytes of WebSocket frames.
const (
	final, continued        = 0x80, 0
	opText, opBinary        = 1, 2
	opClose, opPing, opPong = 8, 9, 10
)

// fragment returns a client's WebSocket frame, masked with zeros.
func fragment(first byte, data string) string {
	head := []byte{first, 0x80 | byte(len(data))}
	if len(data) > 125 {
		head = binary.BigEndian.AppendUint16([]byte{first, 0x80 | 126}, uint16(len(data)))
	}
	return string(head) + u32(0) + data
}

func binaryMessage(data string) string { return fragment(final|opBinary, data) }

// receive returns the server's next message, of less than 64 KiB.
func (p *peer) receive() (opcode byte, data string) {
	p.t.Helper()
	read := func(n int) []byte {
		b := make([]byte, n)
		_, err := io.ReadFull(p.r, b)
		require.NoError(p.t, err)
		return b
	}
	for {
		head := read(2)
		size := int(head[1])
		if size == 126 {
			size = int(binary.BigEndian.Uint16(read(2)))
		}
		if opcode, data = opcode|head[0]&0xf, data+string(read(size)); head[0]&final != 0 {
			return opcode, data
		}
	}
}

func (p *peer) expect(opcode byte, data string) {
	p.t.Helper()
	gotOpcode, got := p.receive()
	require.Equal(p.t, data, got)
	require.Equal(p.t, opcode, gotOpcode)
}

// expectEnd completes a normal closing handshake.
func (p *peer) expectEnd() {
	p.t.Helper()
	p.expect(opClose, "\x03\xe8")
	_, _ = io.WriteString(p, fragment(final|opClose, "\x03\xe8"))
	require.NoError(p.t, p.Conn.(*net.TCPConn).CloseWrite())
	rest, _ := io.ReadAll(p.r)
	require.Empty(p.t, rest)
}

func (p *peer) expectFailure(code rpc.Code, detail string) {
	p.t.Helper()
	_, got := p.receive()
	require.Equal(p.t, frame(3, got[9:]), got)
	require.Equal(p.t, []byte{1, byte(code)}, []byte(got[13:15]), "%q", got)
	require.Contains(p.t, got, detail)
}

func u32(n uint32) string { return string(binary.LittleEndian.AppendUint32(nil, n)) }

func entry(key, value string) string {
	return u32(uint32(len(key))) + key + "\x00" + u32(uint32(len(value))) + value + "\x00"
}

func frame(flags byte, payload string) string {
	return u32(uint32(len(payload))) + string([]byte{flags}) + u32(0) + payload
}

func record(fields string) string { return u32(uint32(len(fields)+1)) + fields + "\x00" }

// opening returns the message with a CallHeader.
func opening(m rpc.Method, moreFields string) string {
	return binaryMessage(record("\x01" + u32(m.ID) + moreFields))
}
