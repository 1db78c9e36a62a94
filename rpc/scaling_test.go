package rpc_test

import (
	"bufio"
	"io"
	"net"
	"strconv"
	"strings"
	"sync"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/tensorbop/tensorbop/internal/testing/limittest"
	"github.com/tensorbop/tensorbop/rpc"
)

func TestScaling(t *testing.T)      { limittest.Linear(t, scaling) }
func BenchmarkScaling(b *testing.B) { limittest.Scaling(b, scaling) }

var scaling = []limittest.Case{
	{Name: "entries in a call header", N: 2000, Prepare: func(tb testing.TB, n int) func() {
		var entries strings.Builder
		for i := range n {
			entries.WriteString(str(strconv.Itoa(i)) + str(""))
		}
		return served(tb, callHeader(echo.ID, "\x03"+u32(uint32(n))+entries.String())+emptyEnd, emptyEnd, 1<<20)
	}},
	{Name: "a call header that comes byte by byte", N: 20_000, Prepare: func(tb testing.TB, n int) func() {
		return served(tb, callHeader(echo.ID, metadataField("k", strings.Repeat("v", n)))+emptyEnd, emptyEnd, 1)
	}},
	{Name: "a message that comes byte by byte", N: 20_000, Prepare: func(tb testing.TB, n int) func() {
		return served(tb, callHeader(upload.ID)+frameOf(flagEnd, 0, strings.Repeat("x", n)), frameOf(flagEnd, 0, u64(uint64(n))), 1)
	}},
	{Name: "messages in a stream", N: 5000, Prepare: func(tb testing.TB, n int) func() {
		return served(tb, callHeader(upload.ID)+strings.Repeat(frameOf(0, 0, "x"), n)+emptyEnd, frameOf(flagEnd, 0, u64(uint64(n))), 1<<20)
	}},
	{Name: "messages that wait on a multiplexed connection", N: 5000, Prepare: func(tb testing.TB, n int) func() {
		sent := multiplexHello + frameOf(0, 1, callHeader(upload.ID)) + strings.Repeat(frameOf(0, 1, "x"), n) + frameOf(flagEnd, 1, "")
		return served(tb, sent, emptyEnd+frameOf(flagEnd, 1, u64(uint64(n))), 1<<20)
	}},
	{Name: "calls on a multiplexed connection", N: 1000, Prepare: func(tb testing.TB, n int) func() {
		var sent strings.Builder
		for i := range uint32(n) {
			sent.WriteString(frameOf(0, 2*i+1, callHeader(echo.ID)) + frameOf(flagEnd, 2*i+1, ""))
		}
		exchange := exchanging(tb, multiplexHello+sent.String(), (n+1)*len(emptyEnd), 1<<20)
		return func() {
			for b := exchange(); b != ""; b = b[len(emptyEnd):] {
				if b[:5] != emptyEnd[:5] {
					tb.Fatalf("a call was answered with %.100q", b)
				}
			}
		}
	}},
}

// A chopped connection gives at most so many bytes to a read.
type chopped struct {
	net.Conn
	r    *bufio.Reader
	size int
}

func (c chopped) Read(p []byte) (int, error) { return c.r.Read(p[:min(len(p), c.size)]) }

// exchanging returns work that sends bytes to a server, in pieces, and reads so many back.
func exchanging(tb testing.TB, sent string, answered, piece int) func() string {
	s := newServer(rpc.WithMaxMetadataSize(0), rpc.WithMaxCalls(0), rpc.WithMaxCallsPerConnection(0))
	return func() string {
		near, far := net.Pipe()
		var running sync.WaitGroup
		defer running.Wait()
		defer near.Close()
		running.Go(func() { s.ServeConn(chopped{far, bufio.NewReader(far), piece}) })
		running.Go(func() { _, _ = io.WriteString(near, sent) })
		return (&rawPeer{tb, near}).read(answered)
	}
}

func served(tb testing.TB, sent, want string, piece int) func() {
	exchange := exchanging(tb, sent, len(want), piece)
	return func() { require.Equal(tb, want, exchange()) }
}
