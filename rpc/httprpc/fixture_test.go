package httprpc_test

import (
	"bufio"
	"encoding/binary"
	"fmt"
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
)

const (
	unaryType  = "application/bebop"
	streamType = "application/bebop+stream"
	waitLimit  = 30 * time.Second
)

func TestMain(m *testing.M) {
	// After a refusal net/http sleeps for half a second, about as long as goleak waits.
	goleak.VerifyTestMain(m, goleak.IgnoreAnyFunction("net/http.(*conn).closeWriteAndWait"))
}

// serve returns the http:// URL of a server of the test service.
func serve(t *testing.T, handle conformance.Handler, opts ...rpc.ServerOption) string {
	return conformance.ServeHTTP(t, httprpc.NewServer(conformance.NewServer(handle, opts...)), "http", nil)
}

func newClient(t testing.TB, url string, opts ...rpc.ClientOption) *rpc.Client {
	client, err := rpc.Dial(url, opts...)
	require.NoError(t, err)
	t.Cleanup(func() { _ = client.Close() })
	return client
}

// A peer is a client that is nothing but a socket.
type peer struct {
	t *testing.T
	net.Conn
	r *bufio.Reader
}

func dial(t *testing.T, url string) *peer {
	conn, err := net.Dial("tcp", strings.TrimPrefix(url, "http://"))
	require.NoError(t, err)
	t.Cleanup(func() { _ = conn.Close() })
	require.NoError(t, conn.SetDeadline(time.Now().Add(waitLimit)))
	return &peer{t, conn, bufio.NewReader(conn)}
}

func (p *peer) send(text string) *peer {
	_, err := io.WriteString(p, text)
	require.NoError(p.t, err)
	return p
}

// head returns the start of a request.
func head(path, kind string, headers ...string) string {
	lines := append([]string{"POST " + path + " HTTP/1.1", "Host: test", "Content-Type: " + kind}, headers...)
	return strings.Join(lines, "\r\n") + "\r\n\r\n"
}

func request(path, kind, body string, headers ...string) string {
	return head(path, kind, append(headers, fmt.Sprint("Content-Length: ", len(body)))...) + body
}

const chunked = "Transfer-Encoding: chunked"

func chunk(data string) string { return fmt.Sprintf("%x\r\n%s\r\n", len(data), data) }

// An answer is a response with its body read.
type answer struct {
	*http.Response
	body string
}

func readAnswer(t *testing.T, resp *http.Response, err error) answer {
	t.Helper()
	require.NoError(t, err)
	defer resp.Body.Close()
	body, err := io.ReadAll(resp.Body)
	require.NoError(t, err)
	return answer{resp, string(body)}
}

func (p *peer) answer() answer {
	p.t.Helper()
	resp, err := http.ReadResponse(p.r, nil)
	return readAnswer(p.t, resp, err)
}

// requireClosed checks that the server closes the connection with nothing more to say.
func (p *peer) requireClosed() {
	p.t.Helper()
	rest, err := io.ReadAll(p.r)
	require.Empty(p.t, string(rest))
	if err != nil {
		require.False(p.t, err.(net.Error).Timeout(), "the connection stays open") //nolint:errorlint // a socket's own
	}
}

func u32(n int) string { return string(binary.LittleEndian.AppendUint32(nil, uint32(n))) }

func text(s string) string { return u32(len(s)) + s + "\x00" }

func frame(flags byte, payload string) string {
	return u32(len(payload)) + string([]byte{flags}) + u32(0) + payload
}

// message returns a Bebop message of the given tags and values.
func message(fields string) string { return u32(len(fields)+1) + fields + "\x00" }

// requireFailure checks a unary call's error, or a stream that is only an ERROR frame.
func (a answer) requireFailure(t *testing.T, status int, code rpc.Code, detail string) {
	t.Helper()
	require.Equal(t, status, a.StatusCode, "%q", a.body)
	record := a.body
	if status == http.StatusOK {
		require.Equal(t, streamType, a.Header.Get("Content-Type"))
		require.Equal(t, frame(3, a.body[9:]), a.body)
		record = a.body[9:]
	} else {
		require.Equal(t, unaryType, a.Header.Get("Content-Type"))
		require.Equal(t, fmt.Sprint(int(code)), a.Header.Get("Bebop-Status"), "%q", a.body)
	}
	require.Equal(t, u32(len(record)-4)+"\x01"+string([]byte{byte(code)}), record[:6], "%q", record)
	require.Contains(t, record, detail)
}

// h2c makes a request over HTTP/2 without TLS.
func h2c(t *testing.T, url, kind string, body io.Reader) (*http.Response, error) {
	transport := &http.Transport{Protocols: new(http.Protocols)}
	transport.Protocols.SetUnencryptedHTTP2(true)
	t.Cleanup(transport.CloseIdleConnections)
	return (&http.Client{Transport: transport, Timeout: waitLimit}).Post(url, kind, body)
}
