package rpc_test

import (
	"context"
	"errors"
	"net"
	"strings"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/tensorbop/tensorbop/internal/testing/limittest"
	"github.com/tensorbop/tensorbop/rpc"
	"github.com/tensorbop/tensorbop/wire"
	"github.com/tensorbop/tensorbop/wire/rpcmsg"
)

// This file has the limits on sizes and counts at their defaults. The options that
// change them are in limits_test.go, and the limits on time in timeouts_test.go.

func TestDefaultMessageSize(t *testing.T) {
	limittest.Run(t, 640<<20, func(t *testing.T) {
		const limit = 64 << 20
		url := serve(t, newServer(rpc.WithCompression(zeros{})))
		open := callHeader(upload.ID, metadataField("bebop-encoding", "zeros"))
		p := dialRaw(t, url)
		p.send(open, u32(limit), "\x00", u32(0))
		piece := strings.Repeat("x", 1<<20)
		for range limit >> 20 {
			p.send(piece)
		}
		p.send(frameOf(flagEnd|flagCompressed, 0, u64(limit)))
		p.expect(frameOf(flagEnd, 0, u64(2*limit)))

		for _, over := range []string{u32(limit+1) + "\x01" + u32(0), frameOf(flagEnd|flagCompressed, 0, u64(limit+1))} {
			p := dialRaw(t, url)
			p.send(open, over)
			p.expectStatus(0, rpc.ResourceExhausted, "limit of 67108864", "rpc.WithMaxMessageSize on the server")

			server := listenRaw(t)
			done := begin(t, connect(t, server.url, rpc.WithCompression(zeros{})), "")
			server.accept().send(over)
			requireCode(t, rpc.ResourceExhausted, await(t, done).err, "limit of 67108864", "rpc.WithMaxMessageSize on the client")
		}
		got, err := echo.Call(t.Context(), connect(t, url, rpc.WithCompression(zeros{})), new(make(raw, limit)))
		require.NoError(t, err)
		require.Equal(t, limit, len(*got))
	}, "A received message, before and after decompression")
}

func TestDefaultMetadataSize(t *testing.T) {
	limittest.Run(t, 64<<20, func(t *testing.T) {
		s := newServer()
		unary.Register(s, func(ctx context.Context, m *raw) (*raw, error) {
			rpc.CallFrom(ctx).SetTrailer("k", strings.Repeat("v", int(numberOf(m))))
			if rpc.CallFrom(ctx).Metadata()["fail"] != "" {
				return nil, &rpc.Error{Code: rpc.NotFound}
			}
			return m, nil
		})
		c := connect(t, serve(t, s))
		for _, shared := range []bool{false, true} {
			if shared {
				multiplexed(t, s, c)
			}
			room := 64<<10 - len(callHeader(echo.ID, metadataField("k", "")))
			_, err := echo.Call(t.Context(), c, nil, rpc.WithMetadata(rpc.Metadata{"k": strings.Repeat("v", room+1)}))
			requireCode(t, rpc.ResourceExhausted, err, "rpc.WithMaxMetadataSize on the server")
			_, err = echo.Call(t.Context(), c, nil, rpc.WithMetadata(rpc.Metadata{"k": strings.Repeat("v", room)}))
			require.NoError(t, err)

			for fail, want := range map[string]rpc.Code{"": rpc.OK, "yes": rpc.NotFound} {
				room := uint64(64<<10 - len(message(metadataField("k", ""))))
				if want != rpc.OK {
					room -= 2 // the code and its tag
				}
				_, err = unary.Call(t.Context(), c, number(room+1), rpc.WithMetadata(rpc.Metadata{"fail": fail}))
				requireCode(t, rpc.ResourceExhausted, err, "rpc.WithMaxMetadataSize on the client")
				_, err = unary.Call(t.Context(), c, number(room), rpc.WithMetadata(rpc.Metadata{"fail": fail}))
				requireCode(t, want, err)
			}
		}
	}, "A received call header, trailer or error")
}

// A spy is a message that keeps the decoder that it was given.
type spy struct {
	raw
	decoder wire.Decoder
}

func (s *spy) DecodeBebop(_ []byte, d *wire.Decoder) error {
	s.decoder = *d
	return nil
}

func TestDefaultDecoder(t *testing.T) {
	limittest.Run(t, 64<<20, func(t *testing.T) {
		s, spied := newServer(), rpc.NewUnaryMethod[spy, spy]("Custom", "Spy", unary.ID, "", "")
		spied.Register(s, func(_ context.Context, m *spy) (*spy, error) {
			assert.Zero(t, m.decoder, "which has the default limits")
			return m, nil
		})
		got, err := spied.Call(t.Context(), overPipes(t, s), nil)
		require.NoError(t, err)
		require.Zero(t, got.decoder)

		c := overPipes(t, s, rpc.WithDecoder(wire.Decoder{MaxCount: 1}))
		typed := rpc.NewUnaryMethod[rpcmsg.TrailingMetadata, rpcmsg.TrailingMetadata]("Test", "Echo", echo.ID, "", "")
		_, err = typed.Call(t.Context(), c, &rpcmsg.TrailingMetadata{Metadata: wire.Map[string, string]{{Key: "a"}, {Key: "b"}}})
		requireCode(t, rpc.ResourceExhausted, err, "WithDecoder")
		_, err = typed.Call(t.Context(), c, &rpcmsg.TrailingMetadata{Metadata: wire.Map[string, string]{{Key: "a"}}})
		require.NoError(t, err)
	}, "Counts, depth and memory when a message is decoded")
}

func TestDefaultConnections(t *testing.T) {
	limittest.Run(t, 512<<20, func(t *testing.T) {
		inBubble(t, func(t *testing.T) {
			s := newServer()
			open := func(n int) (last *rawPeer) {
				for range n {
					synctest.Wait()
					last = openPipe(t, s)
				}
				synctest.Wait()
				return last
			}
			last := open(16_384)
			last.send(ping)
			last.expect(emptyEnd)
			first, told := open(1), open(63)
			open(1).expectClosed()
			for _, p := range []*rawPeer{first, told} {
				p.expectStatus(0, rpc.ResourceExhausted, "16384 connections", "rpc.WithMaxConnections")
			}
		})
	}, "A server's open connections", "Connections over that limit that are kept to be told so")
}

// registerDeaf registers up with a handler that reads nothing, and counts those that run.
func registerDeaf(s *rpc.Server) *atomic.Int64 {
	var running atomic.Int64
	up.Register(s, func(ctx context.Context, _ *rpc.ClientStream[raw]) (*raw, error) {
		running.Add(1)
		defer running.Add(-1)
		<-ctx.Done()
		return nil, ctx.Err()
	})
	return &running
}

func TestDefaultCalls(t *testing.T) {
	limittest.Run(t, 256<<20, func(t *testing.T) {
		inBubble(t, func(t *testing.T) {
			s := newServer()
			running := registerDeaf(s)
			for range 8 {
				p := openMultiplexed(t, s)
				for i := range uint32(1025) {
					p.send(frameOf(0, 2*i+1, callHeader(up.ID)))
				}
				p.expectStatus(2049, rpc.ResourceExhausted, "1024 calls", "rpc.WithMaxCallsPerConnection")
			}
			synctest.Wait()
			require.EqualValues(t, 8192, running.Load())
			_, err := echo.Call(t.Context(), overPipes(t, s), nil)
			requireCode(t, rpc.ResourceExhausted, err, "8192 calls", "rpc.WithMaxCalls)")
		})
	}, "A server's running calls", "Running calls on a multiplexed connection")
}

func TestDefaultUnendedCalls(t *testing.T) {
	limittest.Run(t, 64<<20, func(t *testing.T) {
		p := dialMultiplexed(t, serve(t, newServer()))
		for i := range uint32(2080) {
			p.send(frameOf(0, 2*i+1, callHeader(0x999)))
			p.expectStatus(2*i+1, rpc.NotFound)
		}
		p.send(frameOf(0, 4161, callHeader(0x999)))
		p.expectStatus(0, rpc.ResourceExhausted, "2080 calls open", "rpc.WithMaxCallsPerConnection")
	}, "Calls on a multiplexed connection that the client has not ended")
}

func TestQueuedRequests(t *testing.T) {
	limittest.Run(t, 128<<20, func(t *testing.T) {
		inBubble(t, func(t *testing.T) {
			s := newServer()
			running, p := registerDeaf(s), openMultiplexed(t, s)
			for _, payload := range []string{callHeader(up.ID), strings.Repeat("x", 4<<20-len(emptyEnd)), "x"} {
				p.send(frameOf(0, 1, payload))
				synctest.Wait()
				require.EqualValues(t, 1, running.Load())
			}
			p.send(frameOf(0, 1, "x"))
			p.expectStatus(1, rpc.ResourceExhausted, "4194304 bytes of requests wait for the handler")
			p.send(frameOf(0, 3, callHeader(echo.ID)), frameOf(flagEnd, 3, "other calls go on"))
			p.expect(frameOf(flagEnd, 3, "other calls go on"))
		})
	}, "Requests that wait for one handler on a multiplexed connection")
}

func TestDefaultIdleConnections(t *testing.T) {
	limittest.Run(t, 64<<20, func(t *testing.T) {
		url := serve(t, newServer())
		for kept, opts := range map[int][]rpc.ClientOption{64: nil, 2: {rpc.WithMaxIdleConnections(2)}} {
			var dials atomic.Int64
			c := connect(t, url, append(opts, countDials(&dials))...)
			for range 2 {
				streams := make([]*rpc.ServerStreamCall[raw], kept+1)
				for i := range streams {
					var err error
					streams[i], err = count.Call(t.Context(), c, number(1))
					require.NoError(t, err)
				}
				for _, stream := range streams {
					collect(t, stream)
				}
			}
			require.EqualValues(t, kept+2, dials.Load(), "the second round lacks one")
		}
	}, "Idle connections that a client keeps")
}

func TestDefaultAttempts(t *testing.T) {
	limittest.Run(t, 64<<20, func(t *testing.T) {
		inBubble(t, func(t *testing.T) {
			for failures, want := range map[int]rpc.Code{5: rpc.OK, 6: rpc.Unavailable} {
				dials, start := 0, time.Now()
				_, err := echo.Call(t.Context(), connect(t, "tcp://script:1", rpc.WithDialer(func(context.Context, string, string) (net.Conn, error) {
					if dials++; dials <= failures {
						return nil, errors.New("no route")
					}
					return &scriptedConn{in: strings.NewReader(emptyEnd)}, nil
				})), nil)
				requireCode(t, want, err)
				require.Equal(t, 6, dials)
				require.LessOrEqual(t, time.Since(start), 750*time.Millisecond)
			}
		})
	}, "Attempts to connect, repeat or resume")
}

func TestDetailSize(t *testing.T) {
	limittest.Run(t, 64<<20, func(t *testing.T) {
		s := newServer()
		unary.Register(s, func(_ context.Context, m *raw) (*raw, error) { return nil, rpc.Errorf(rpc.NotFound, "%s", *m) })
		c, full := overPipes(t, s), strings.Repeat("x", 8<<10)
		for detail, want := range map[string]string{full: full, full + "x": full + "…", full[1:] + "é": full[1:] + "…"} {
			_, err := unary.Call(t.Context(), c, text(detail))
			require.EqualError(t, err, "rpc: NOT_FOUND: "+want)
		}
	}, "An error's detail as it is sent")
}
