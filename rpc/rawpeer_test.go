package rpc_test

import (
	"context"
	"encoding/binary"
	"encoding/hex"
	"io"
	"net"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/tensorbop/tensorbop/rpc"
)

// This file speaks the protocol without any code of the product.

const (
	flagEnd = 1 << iota
	flagError
	flagCompressed
	flagTrailer
	flagCursor
)

func u32(n uint32) string { return string(binary.LittleEndian.AppendUint32(nil, n)) }
func u64(n uint64) string { return string(binary.LittleEndian.AppendUint64(nil, n)) }
func str(s string) string { return u32(uint32(len(s))) + s + "\x00" }

func message(fields ...string) string {
	body := strings.Join(fields, "") + "\x00"
	return u32(uint32(len(body))) + body
}

func callHeader(method uint32, fields ...string) string {
	return message("\x01"+u32(method), strings.Join(fields, ""))
}

func deadlineField(t time.Time) string {
	return "\x02" + u64(uint64(t.Unix())) + u32(uint32(t.Nanosecond())) + u32(0)
}

func metadataField(key, value string) string { return "\x03" + u32(1) + str(key) + str(value) }

func frameOf(flags byte, stream uint32, payload string) string {
	return u32(uint32(len(payload))) + string([]byte{flags}) + u32(stream) + payload
}

func unhex(s string) string {
	b, err := hex.DecodeString(strings.Join(strings.Fields(s), ""))
	if err != nil {
		panic(err)
	}
	return string(b)
}

// A rawPeer is either end of a connection.
type rawPeer struct {
	t    testing.TB
	conn net.Conn
}

func dialRaw(t testing.TB, url string) *rawPeer {
	conn, err := net.Dial("tcp", strings.TrimPrefix(url, "tcp://"))
	require.NoError(t, err)
	return newRawPeer(t, conn)
}

func newRawPeer(t testing.TB, conn net.Conn) *rawPeer {
	t.Cleanup(func() { _ = conn.Close() })
	require.NoError(t, conn.SetDeadline(time.Now().Add(waitLimit)))
	return &rawPeer{t, conn}
}

// dialMultiplexed returns a connection that the server has agreed to multiplex.
func dialMultiplexed(t testing.TB, url string) *rawPeer {
	p := dialRaw(t, url)
	p.send(multiplexHello)
	p.expect(emptyEnd)
	return p
}

var (
	emptyEnd       = unhex("00000000 01 00000000")
	ping           = unhex("06000000 01 fe000000 00") + emptyEnd
	multiplexHello = unhex(`25000000 01 ff000000 03 01000000
		0f000000 6265626f702d6d756c7469706c6578 00  01000000 31 00  00`) + emptyEnd
)

func (p *rawPeer) send(parts ...string) {
	p.t.Helper()
	_, err := io.WriteString(p.conn, strings.Join(parts, ""))
	require.NoError(p.t, err)
}

func (p *rawPeer) read(n int) string {
	p.t.Helper()
	b := make([]byte, n)
	_, err := io.ReadFull(p.conn, b)
	require.NoError(p.t, err)
	return string(b)
}

func (p *rawPeer) expect(parts ...string) {
	p.t.Helper()
	want := strings.Join(parts, "")
	require.Equal(p.t, hex.EncodeToString([]byte(want)), hex.EncodeToString([]byte(p.read(len(want)))))
}

func (p *rawPeer) frame() (flags byte, stream uint32, payload string) {
	p.t.Helper()
	h := []byte(p.read(9))
	return h[4], binary.LittleEndian.Uint32(h[5:]), p.read(int(binary.LittleEndian.Uint32(h)))
}

// expectStatus reads an error frame, whose record must hold each of the texts.
func (p *rawPeer) expectStatus(stream uint32, code rpc.Code, texts ...string) {
	p.t.Helper()
	flags, id, payload := p.frame()
	require.EqualValues(p.t, flagEnd|flagError, flags, "%q", payload)
	require.Equal(p.t, stream, id)
	require.Equal(p.t, []byte{1, byte(code)}, []byte(payload[4:6]), "%q", payload)
	for _, text := range texts {
		require.Contains(p.t, payload, text)
	}
}

func (p *rawPeer) expectClosed() {
	p.t.Helper()
	n, err := p.conn.Read(make([]byte, 1))
	require.Zero(p.t, n)
	require.Equal(p.t, io.EOF, err)
}

// A rawServer lets a test play the server.
type rawServer struct {
	t   testing.TB
	url string
	l   *net.TCPListener
}

func listenRaw(t testing.TB) *rawServer {
	l, err := net.ListenTCP("tcp", &net.TCPAddr{IP: net.IP{127, 0, 0, 1}})
	require.NoError(t, err)
	t.Cleanup(func() { _ = l.Close() })
	require.NoError(t, l.SetDeadline(time.Now().Add(waitLimit)))
	return &rawServer{t, "tcp://" + l.Addr().String(), l}
}

func (s *rawServer) accept() *rawPeer {
	s.t.Helper()
	conn, err := s.l.Accept()
	require.NoError(s.t, err)
	return newRawPeer(s.t, conn)
}

type result struct {
	response *raw
	err      error
}

// begin starts a call of Echo, for a test that plays its server.
func begin(t testing.TB, c *rpc.Client, request string, opts ...rpc.CallOption) <-chan result {
	done := make(chan result, 1)
	go func() {
		response, err := echo.Call(t.Context(), c, text(request), opts...)
		done <- result{response, err}
	}()
	return done
}

func requireResponse(t testing.TB, want string, done <-chan result) {
	t.Helper()
	got := await(t, done)
	require.NoError(t, got.err)
	require.Equal(t, want, string(*got.response))
}

// playServer returns a client, and the server's ends of the pipes that it dials.
func playServer(t testing.TB, opts ...rpc.ClientOption) (*rpc.Client, <-chan *rawPeer) {
	peers := make(chan *rawPeer, 8)
	return connect(t, "tcp://pipe:1", append(opts, rpc.WithDialer(func(context.Context, string, string) (net.Conn, error) {
		near, far := net.Pipe()
		peers <- &rawPeer{t, far}
		return near, nil
	}))...), peers
}

// openMultiplexed is dialMultiplexed over a pipe.
func openMultiplexed(t *testing.T, s *rpc.Server) *rawPeer {
	p := openPipe(t, s)
	p.send(multiplexHello)
	p.expect(emptyEnd)
	return p
}
