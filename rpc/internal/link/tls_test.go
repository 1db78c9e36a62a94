package link

import (
	"bytes"
	"crypto/tls"
	"io"
	"math/rand/v2"
	"net"
	"os"
	"runtime"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/tensorbop/tensorbop/internal/checked"
	"github.com/tensorbop/tensorbop/internal/testing/testcert"
)

// securePair returns the ends of a TLS connection. Only the first is over ForTLS.
func securePair(t *testing.T) (ours, theirs *tls.Conn) {
	cert := testcert.New(t, "server")
	l, err := net.Listen("tcp", "127.0.0.1:0")
	require.NoError(t, err)
	defer l.Close()
	socket, err := net.Dial("tcp", l.Addr().String())
	require.NoError(t, err)
	accepted, err := Batched(NewTLSListener(l, cert.Server())).Accept()
	require.NoError(t, err)
	config := cert.Client()
	config.ServerName = "127.0.0.1"
	ours, theirs = accepted.(*tls.Conn), tls.Client(socket, config)
	t.Cleanup(func() { _, _ = socket.Close(), ours.NetConn().Close() })
	go func() { assert.NoError(t, theirs.Handshake()) }()
	require.NoError(t, ours.Handshake())
	return ours, theirs
}

func noise(size int) []byte {
	b := make([]byte, size)
	_, _ = rand.NewChaCha8([32]byte{}).Read(b)
	return b
}

func TestBatchedRecordsCarryEveryByte(t *testing.T) {
	ours, theirs := securePair(t)
	go func() { _, _ = io.Copy(theirs, theirs) }()
	data, writes := noise(4<<20), 0
	for _, size := range []int{1, 5, maxRecord, maxRecord + 1, batchSize - 100, batchSize, 3*batchSize + 7, len(data)} {
		echoed := make(chan []byte)
		go func() {
			b := make([]byte, size)
			_, err := io.ReadFull(ours, b)
			assert.NoError(t, err)
			echoed <- b
		}()
		writes = 0
		require.NoError(t, WriteTLS(ours, [][]byte{data[:size/3], nil, data[size/3 : size]}, func() bool { writes++; return true }))
		require.True(t, bytes.Equal(data[:size], <-echoed), "size %d", size)
	}
	require.LessOrEqual(t, writes, len(data)/batchSize+2)
	socket := ours.NetConn().(*recordSocket)
	require.Nil(t, socket.readBuf, "an idle socket holds no buffer")
	require.Nil(t, socket.writeBuf)
}

func TestInputThatWasReadAheadIsNotQuiet(t *testing.T) {
	if runtime.GOOS != "linux" || checked.Enabled {
		t.Skip("this build does not read ahead")
	}
	ours, theirs := securePair(t)
	data, c := noise(40_000), New(ours)
	_, err := theirs.Write(data)
	require.NoError(t, err)
	got := make([]byte, len(data))
	_, err = io.ReadFull(c, got[:10_000])
	require.NoError(t, err)
	require.True(t, c.records.hasInput())
	require.Equal(t, Unusable, c.State())
	require.NoError(t, theirs.NetConn().(*net.TCPConn).CloseWrite())
	_, err = io.ReadFull(c, got[10_000:])
	require.NoError(t, err)
	require.Equal(t, data, got)
	_, err = c.Read(got)
	require.ErrorIs(t, err, io.EOF)
}

func TestABatchTimesOutWhenThePeerStopsReading(t *testing.T) {
	ours, _ := securePair(t)
	c := New(ours)
	c.WriteTimeout = 50 * time.Millisecond
	require.ErrorIs(t, c.WriteBuffers(&net.Buffers{make([]byte, 64<<20)}), os.ErrDeadlineExceeded)
	_, err := c.Write([]byte("x"))
	require.Error(t, err, "records are missing")
}
