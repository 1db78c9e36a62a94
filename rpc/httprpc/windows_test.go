package httprpc_test

import (
	"context"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/tensorbop/tensorbop/internal/testing/conformance"
	"github.com/tensorbop/tensorbop/internal/testing/limittest"
	"github.com/tensorbop/tensorbop/rpc"
)

// What a side can send while the other reads nothing, it can send in each round trip.
func TestHTTP2WindowsSuitALongLink(t *testing.T) {
	forEachScheme(t, []string{"h2c", "https"}, func(t *testing.T, s *site) {
		m, sent := make(rpc.Raw, 3<<20+512<<10), make(chan error, 1)
		s.start(func(ctx context.Context, stream *conformance.Stream) error {
			if stream.Method().Type == rpc.TypeServerStream {
				sent <- stream.Send(m, 0)
			}
			<-ctx.Done()
			return ctx.Err()
		})
		ctx, cancel := context.WithTimeout(t.Context(), 10*time.Second)
		defer cancel()
		upload, err := conformance.Upload.Call(ctx, s.client())
		require.NoError(t, err)
		assert.NoError(t, upload.Send(&m))
		assert.Less(t, s.web.HTTP2.MaxReceiveBufferPerConnection, 4<<20, "net/http documents no more")
		require.Less(t, s.web.HTTP2.MaxReceiveBufferPerStream, s.web.HTTP2.MaxReceiveBufferPerConnection)
		_, err = conformance.Download.Call(ctx, s.client(), nil)
		require.NoError(t, err)
		require.NoError(t, <-sent)
	})
}

func TestFullWindowsStallNoLaterCall(t *testing.T) {
	forEachScheme(t, []string{"h2c", "https"}, func(t *testing.T, s *site) {
		client := s.start(func(ctx context.Context, stream *conformance.Stream) error {
			if stream.Metadata()["stall"] != "" {
				<-ctx.Done()
			}
			return conformance.Echo(ctx, stream)
		}).client()
		ctx, cancel := context.WithTimeout(t.Context(), waitLimit)
		defer cancel()
		m, stall := make(rpc.Raw, 3<<20), rpc.WithMetadata(rpc.Metadata{"stall": "yes"})
		for range 3 {
			upload, err := conformance.Upload.Call(ctx, client, stall)
			require.NoError(t, err)
			duplex, err := conformance.Duplex.Call(ctx, client, stall)
			require.NoError(t, err)
			require.NoError(t, upload.Send(&m))
			require.NoError(t, duplex.Send(&m))
			_, err = conformance.Unary.Call(ctx, client, &m)
			require.NoError(t, err)
		}
	})
}

func TestDefaultWindows(t *testing.T) {
	limittest.Run(t, 128<<20, func(t *testing.T) {
		synctest.Test(t, func(t *testing.T) {
			const stream, connection, piece = 4<<20 - 256<<10, 4<<20 - 1, 32 << 10
			pipes := servePipes(t, func(ctx context.Context, _ *conformance.Stream) error {
				<-ctx.Done()
				return ctx.Err()
			})
			client := newClient(t, "h2c://127.0.0.1:1", rpc.WithDialer(pipes.Dial))
			first, err := conformance.Duplex.Call(t.Context(), client)
			require.NoError(t, err)
			second, err := conformance.Duplex.Call(t.Context(), client)
			require.NoError(t, err)
			var sent atomic.Int64
			for i, send := range []func(*rpc.Raw) error{first.Send, second.Send} {
				go func() {
					for m := make(rpc.Raw, piece); send(&m) == nil; {
						sent.Add(int64(len(m)))
					}
				}()
				synctest.Wait()
				require.InDelta(t, []int{stream, connection}[i], sent.Load(), 2*piece)
			}
		})
	}, "Unread requests on an HTTP/2 stream; on its connection (the client then waits)")
}
