package rpc_test

import (
	"context"
	"encoding/binary"
	"io"
	"log/slog"
	"net"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/tensorbop/tensorbop/rpc"
)

// A scriptedConn yields fixed bytes and then ends, and keeps what is written to it.
type scriptedConn struct {
	net.Conn // nil: the methods that are used follow
	in       io.Reader
	mu       sync.Mutex
	out      []byte
}

func (c *scriptedConn) Read(p []byte) (int, error) { return c.in.Read(p) }

func (c *scriptedConn) Write(p []byte) (int, error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if len(c.out) > 1<<20 {
		return 0, io.ErrShortWrite
	}
	c.out = append(c.out, p...)
	return len(p), nil
}

func (*scriptedConn) Close() error                     { return nil }
func (*scriptedConn) LocalAddr() net.Addr              { return nil }
func (*scriptedConn) RemoteAddr() net.Addr             { return nil }
func (*scriptedConn) SetReadDeadline(time.Time) error  { return nil }
func (*scriptedConn) SetWriteDeadline(time.Time) error { return nil }

// Whatever a client sends, the connection ends, with only whole and valid frames
// sent back and no panic.
func FuzzServerConnection(f *testing.F) {
	f.Add(callHeader(echo.ID, metadataField("k", "v"), deadlineField(time.Unix(1<<33, 0))) + frameOf(flagEnd, 0, "hi") + ping)
	f.Add(callHeader(count.ID, "\x04"+u64(1)) + frameOf(flagEnd, 0, u64(3)) + callHeader(0) + emptyEnd)
	f.Add(callHeader(chat.ID) + frameOf(flagCursor, 0, "a") + u64(1) + frameOf(flagEnd|flagTrailer, 0, message()))
	f.Add(callHeader(upload.ID, metadataField("bebop-encoding", "zeros")) + frameOf(flagCompressed, 0, u64(2000)) + emptyEnd)
	f.Add(multiplexHello + frameOf(0, 1, callHeader(chat.ID)) + frameOf(0, 3, callHeader(echo.ID)) + frameOf(0, 1, "a") +
		frameOf(flagEnd, 3, "b") + frameOf(flagEnd|flagError, 1, message("\x01\x01")))
	lines := make(logLines, 1024)
	s := newServer(rpc.WithCompression(zeros{}), rpc.WithMaxMessageSize(1<<16), rpc.WithMaxCallsPerConnection(4),
		rpc.WithLogger(slog.New(slog.NewJSONHandler(lines, &slog.HandlerOptions{Level: slog.LevelError}))))
	f.Fuzz(func(t *testing.T, input string) {
		conn := &scriptedConn{in: strings.NewReader(input)}
		s.ServeConn(conn)
		require.Empty(t, lines, "a panic was logged")
		conn.mu.Lock()
		defer conn.mu.Unlock()
		for out := conn.out; len(out) > 0 && len(conn.out) <= 1<<20; {
			require.GreaterOrEqual(t, len(out), 9)
			size, flags := 9+int(binary.LittleEndian.Uint32(out)), out[4]
			require.Contains(t, []byte{0, flagEnd, flagEnd | flagError, flagEnd | flagTrailer}, flags&^(flagCursor|flagCompressed))
			if flags&flagCursor != 0 {
				size += 8
			}
			require.LessOrEqual(t, size, len(out))
			out = out[size:]
		}
	})
}

// Whatever a server sends, a call ends, with success or a status.
func FuzzClientConnection(f *testing.F) {
	f.Add(frameOf(flagEnd, 0, "hi"))
	f.Add(frameOf(flagCursor, 0, "a") + u64(1) + frameOf(flagEnd|flagTrailer, 0, message("\x01"+u32(1)+str("k")+str("v"))))
	f.Add(frameOf(flagCompressed, 0, u64(2000)) + frameOf(flagEnd|flagError, 0, message("\x01\x05", "\x02"+str("no"))))
	f.Fuzz(func(t *testing.T, input string) {
		c := connect(t, "tcp://script:1", rpc.WithCompression(zeros{}), rpc.WithMaxMessageSize(1<<16),
			rpc.WithBackoff(rpc.Backoff{Attempts: 2}), rpc.WithDialer(func(context.Context, string, string) (net.Conn, error) {
				return &scriptedConn{in: strings.NewReader(input)}, nil
			}))
		if response, err := echo.Call(t.Context(), c, nil); err == nil {
			require.NotNil(t, response)
		} else {
			require.IsType(t, &rpc.Error{}, err)
		}
		stream, err := count.Call(t.Context(), c, nil)
		require.NoError(t, err)
		for _, err := range stream.All() {
			if err != nil {
				require.IsType(t, &rpc.Error{}, err)
			}
		}
	})
}

// sharing returns a client that multiplexes, as a call of its own waits for the
// first connection. Each later one yields what script returns.
func sharing(t *testing.T, script func() string, opts ...rpc.ClientOption) *rpc.Client {
	first, waiting := make(chan struct{}, 1), make(chan struct{})
	c := connect(t, "tcp://script:1", append(opts, rpc.WithDialer(func(ctx context.Context, _, _ string) (net.Conn, error) {
		select {
		case first <- struct{}{}:
			close(waiting)
			<-ctx.Done()
			return nil, ctx.Err()
		default:
			return &scriptedConn{in: &patientReader{strings.NewReader(script())}}, nil
		}
	}))...)
	done := begin(t, c, "")
	t.Cleanup(func() { <-done })
	<-waiting
	return c
}

// A patientReader yields the answer to the opening, and after a pause the rest.
type patientReader struct{ *strings.Reader }

func (r *patientReader) Read(p []byte) (int, error) {
	switch read := int(r.Size()) - r.Len(); {
	case read == 0:
		p = p[:len(emptyEnd)]
	case read == len(emptyEnd) && r.Len() > 0:
		time.Sleep(time.Millisecond)
	}
	return r.Reader.Read(p)
}

// Whatever a server sends on a multiplexed connection, each call on it ends.
func FuzzClientMultiplexed(f *testing.F) {
	f.Add(frameOf(flagEnd, 3, "b") + frameOf(flagCursor, 1, "a") + u64(1) + frameOf(flagEnd|flagTrailer, 1, message()))
	f.Add(frameOf(flagCompressed, 1, u64(2000)) + frameOf(flagEnd|flagError|flagCompressed, 0, u64(0)+message("\x01\x05")))
	f.Add(frameOf(flagEnd|flagError, 3, message("\x01\x0e", metadataField("bebop-not-run", "1"))))
	f.Fuzz(func(t *testing.T, input string) {
		inBubble(t, func(t *testing.T) { // where the pause ends once both calls wait
			c := sharing(t, func() string { return emptyEnd + input },
				rpc.WithCompression(zeros{}), rpc.WithMaxMessageSize(1<<16), rpc.WithBackoff(rpc.Backoff{Attempts: 2}))
			for _, done := range []<-chan result{begin(t, c, "a"), begin(t, c, "b")} {
				if got := await(t, done); got.err == nil {
					require.NotNil(t, got.response)
				} else {
					require.IsType(t, &rpc.Error{}, got.err)
				}
			}
		})
	})
}
