package rpc_test

import (
	"context"
	"crypto/tls"
	"io"
	"net"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/tensorbop/tensorbop/internal/testing/limittest"
	"github.com/tensorbop/tensorbop/rpc"
)

const stall = 30 * time.Second

// requireTimeout checks, in a bubble, that wait takes the timeout. A connection
// adds up to a second, to spare itself the setting of timers.
func requireTimeout(t *testing.T, timeout time.Duration, wait func()) {
	t.Helper()
	start := time.Now()
	wait()
	require.WithinRange(t, time.Now(), start.Add(timeout), start.Add(timeout+time.Second))
}

func TestDefaultStallTimeout(t *testing.T) {
	limittest.Run(t, 64<<20, func(t *testing.T) {
		inBubble(t, serverStall)
		inBubble(t, clientStall)
	}, "Time to finish a handshake, a call header, a frame, or each 64 KiB of one")
}

func serverStall(t *testing.T) {
	s, open := newServer(), callHeader(echo.ID)
	stalls := func(p *rawPeer, stream uint32, sent string) {
		p.send(sent)
		requireTimeout(t, stall, func() { p.expectStatus(stream, rpc.DeadlineExceeded, "rpc.WithStallTimeout") })
	}
	for _, half := range []string{
		open[:6], open, open + emptyEnd[:4], open + frameOf(flagEnd, 0, "payload")[:12],
		callHeader(upload.ID) + frameOf(flagCursor, 0, "x") + "1234",
	} {
		p := openPipe(t, s)
		stalls(p, 0, half)
		p.expectClosed()
	}
	p := openMultiplexed(t, s)
	stalls(p, 1, frameOf(0, 1, open))
	stalls(p, 0, frameOf(0, 3, open)[:12])

	_, silent := net.Pipe()
	requireTimeout(t, stall, func() { s.ServeConn(tls.Server(silent, new(tls.Config))) })

	p = openPipe(t, s)
	p.send(callHeader(upload.ID), u32(1<<20), "\x01", u32(0))
	for range 16 {
		time.Sleep(stall)
		p.send(strings.Repeat("x", 64<<10))
	}
	p.expect(frameOf(flagEnd, 0, u64(1<<20)))
}

func clientStall(t *testing.T) {
	c, peers := playServer(t)
	done, p := begin(t, c, ""), <-peers
	p.expect(callHeader(echo.ID), emptyEnd)
	time.Sleep(time.Hour) // a handler may take its time
	p.send(frameOf(flagEnd, 0, "whole")[:11])
	requireTimeout(t, stall, func() { requireCode(t, rpc.Unavailable, (<-done).err, "rpc.WithStallTimeout") })
}

// receiving has a client pass a message of the given size to read, while send plays the server.
func receiving(t *testing.T, size uint32, send func(net.Conn), read func(*rpc.Payload) error) error {
	c, peers := playServer(t)
	go func() {
		p := <-peers
		p.expect(callHeader(echo.ID), emptyEnd)
		p.send(u32(size), "\x01", u32(0))
		send(p.conn)
	}()
	return echo.CallFunc(t.Context(), c, nil, read)
}

// paced returns a sender of so many bytes after each pause.
func paced(size int, pause time.Duration) func(net.Conn) {
	return func(conn net.Conn) {
		for err := error(nil); err == nil; time.Sleep(pause) {
			_, err = conn.Write(make([]byte, size))
		}
	}
}

// inPieces returns a reader of so many bytes after each pause.
func inPieces(size int, pause time.Duration) func(*rpc.Payload) error {
	return func(p *rpc.Payload) (err error) {
		for b := make([]byte, size); err == nil && p.Len() > 0; time.Sleep(pause) {
			_, err = p.Read(b)
		}
		return err
	}
}

func TestSmallReadsDoNotEarnATrickleMoreTime(t *testing.T) {
	inBubble(t, func(t *testing.T) {
		peeks := func(p *rpc.Payload) (err error) {
			for n := 1; err == nil && n <= p.Len(); n++ {
				_, err = p.Peek(n)
			}
			return err
		}
		for _, read := range []func(*rpc.Payload) error{inPieces(1, 0), peeks} {
			requireTimeout(t, stall, func() {
				requireCode(t, rpc.Unavailable, receiving(t, 1000, paced(1, time.Second), read), "rpc.WithStallTimeout")
			})
		}
		require.NoError(t, receiving(t, 1<<20, paced(4<<10, time.Second), inPieces(100, 0)), "64 KiB take 16 s")
	})
}

func TestSlowReceiverIsNotAStalledPeer(t *testing.T) {
	inBubble(t, func(t *testing.T) {
		require.NoError(t, receiving(t, 20_000, paced(1000, 0), inPieces(1000, time.Hour)))
	})
}

func TestDefaultIdleTimeout(t *testing.T) {
	limittest.Run(t, 64<<20, func(t *testing.T) {
		inBubble(t, func(t *testing.T) {
			for timeout, opts := range map[time.Duration][]rpc.ServerOption{5 * time.Minute: nil, time.Hour: {rpc.WithIdleTimeout(time.Hour)}} {
				for _, open := range []func(*testing.T, *rpc.Server) *rawPeer{openPipe, openMultiplexed} {
					p := open(t, newServer(opts...))
					requireTimeout(t, timeout, func() { p.expectStatus(0, rpc.Unavailable, str("bebop-not-run")+str("1")) })
					p.expectClosed()
				}
			}
			for timeout, opts := range map[time.Duration][]rpc.ClientOption{90 * time.Second: nil, time.Hour: {rpc.WithIdleTimeout(time.Hour)}} {
				c, peers := playServer(t, opts...)
				done, p := begin(t, c, ""), <-peers
				p.expect(callHeader(echo.ID), emptyEnd)
				p.send(emptyEnd)
				requireResponse(t, "", done)
				requireTimeout(t, timeout, p.expectClosed)
			}
		})
	}, "Time that a connection may be idle")
}

func TestDefaultWriteTimeout(t *testing.T) {
	limittest.Run(t, 64<<20, func(t *testing.T) {
		inBubble(t, func(t *testing.T) {
			s, ended := newServer(), make(chan error)
			down.Register(s, func(_ context.Context, _ *raw, out *rpc.ServerStream[raw]) error {
				ended <- out.Send(pattern(1 << 20))
				return nil
			})
			openPipe(t, s).send(callHeader(down.ID), emptyEnd)
			requireTimeout(t, 5*time.Minute, func() { requireCode(t, rpc.DeadlineExceeded, <-ended, "rpc.WithWriteTimeout") })

			shared := openMultiplexed(t, s)
			shared.send(frameOf(0, 1, callHeader(down.ID)), frameOf(flagEnd, 1, ""))
			requireTimeout(t, 5*time.Minute, func() { require.Error(t, <-ended) })
			shared.expectClosed()
		})
	}, "Time that a client may leave responses unread")
}

func TestStreamIdleTimeout(t *testing.T) {
	limittest.Run(t, 64<<20, func(t *testing.T) {
		inBubble(t, func(t *testing.T) {
			stream, err := chat.Call(t.Context(), overPipes(t, newServer()))
			require.NoError(t, err)
			time.Sleep(time.Hour)
			require.NoError(t, stream.Send(text("a quiet stream is not an idle connection")))
			_, err = stream.Receive()
			require.NoError(t, err)

			stream, err = chat.Call(t.Context(), overPipes(t, newServer(rpc.WithStreamIdleTimeout(time.Minute))))
			require.NoError(t, err)
			requireTimeout(t, time.Minute, func() { _, err = stream.Receive() })
			requireCode(t, rpc.DeadlineExceeded, err, "rpc.WithStreamIdleTimeout")
			require.Equal(t, io.EOF, stream.Send(text("late")))
		})
	}, "A handler's wait for the next message of a client's stream")
}
