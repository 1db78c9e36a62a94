package httprpc_test

import (
	"context"
	"crypto/tls"
	"net"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/tensorbop/tensorbop/internal/testing/conformance"
	"github.com/tensorbop/tensorbop/internal/testing/silence"
	"github.com/tensorbop/tensorbop/rpc"
)

// startVanishing starts a server whose connections can be silenced.
func (s *site) startVanishing(handle conformance.Handler) *silence.Listener {
	var config net.ListenConfig
	config.SetMultipathTCP(false) // such a socket takes no filter
	socket, err := config.Listen(s.t.Context(), "tcp", "127.0.0.1:0")
	require.NoError(s.t, err)
	vanishing := silence.Listen(socket)
	listener := net.Listener(vanishing)
	if s.config != nil {
		if s.config.NextProtos == nil {
			s.config.NextProtos = []string{"h2", "http/1.1"}
		}
		listener = tls.NewListener(listener, s.config)
	}
	s.url = strings.Replace(s.url, s.address(), socket.Addr().String(), 1)
	s.serve(listener, handle)
	return vanishing
}

// Each case waits for seconds, so all run at once, whatever -parallel says.
func TestDeadConnectionIsLeft(t *testing.T) {
	silence.Shorten(t)
	t.Parallel()
	const bound = 4 * silence.ShortLimit
	lost := func(t *testing.T, call func(context.Context) error) {
		ctx, cancel := context.WithCancel(t.Context()) // with no deadline
		defer time.AfterFunc(bound, cancel).Stop()
		err := call(ctx)
		require.Equal(t, rpc.Unavailable, rpc.CodeOf(err), "%v", err)
	}
	cases := map[string]func(*testing.T, *site){
		"waiting for a response": func(t *testing.T, s *site) {
			listener := make(chan *silence.Listener, 1)
			listener <- s.startVanishing(func(ctx context.Context, _ *conformance.Stream) error {
				(<-listener).Vanish()
				<-ctx.Done()
				return ctx.Err()
			})
			lost(t, func(ctx context.Context) error {
				_, err := conformance.Unary.Call(ctx, s.client(), nil)
				return err
			})
		},
		"uploading": func(t *testing.T, s *site) {
			started := make(chan struct{})
			listener := s.startVanishing(func(ctx context.Context, stream *conformance.Stream) error {
				close(started)
				return conformance.Echo(ctx, stream)
			})
			lost(t, func(ctx context.Context) error {
				upload, err := conformance.Upload.Call(ctx, s.client())
				require.NoError(t, err)
				<-started
				listener.Vanish()
				for m := make(rpc.Raw, 1<<20); err == nil; {
					err = upload.Send(&m)
				}
				return err
			})
		},
		"a pool, and calls with deadlines": func(t *testing.T, s *site) {
			var together, callers sync.WaitGroup
			together.Add(20)
			listener := s.startVanishing(func(ctx context.Context, stream *conformance.Stream) error {
				if stream.Metadata()["fill"] != "" {
					together.Done()
					together.Wait()
				}
				return conformance.Echo(ctx, stream)
			})
			client := s.client()
			for range 20 {
				callers.Go(func() {
					_, err := conformance.Unary.Call(t.Context(), client, nil, rpc.WithMetadata(rpc.Metadata{"fill": "the pool"}))
					assert.NoError(t, err)
				})
			}
			callers.Wait()
			listener.Vanish()
			require.Eventually(t, func() bool {
				ctx, cancel := context.WithTimeout(t.Context(), time.Second)
				defer cancel()
				_, err := conformance.Unary.Call(ctx, client, nil)
				return err == nil
			}, bound, time.Millisecond)
		},
		"but not a slow handler": func(t *testing.T, s *site) {
			s.startVanishing(func(ctx context.Context, stream *conformance.Stream) error {
				time.Sleep(silence.ShortLimit * 3 / 2)
				return conformance.Echo(ctx, stream)
			})
			upload, err := conformance.Upload.Call(t.Context(), s.client())
			require.NoError(t, err)
			require.NoError(t, upload.Send(new(make(rpc.Raw, 8<<20)))) // which fills the windows
			got, err := upload.CloseAndReceive()
			require.NoError(t, err)
			require.Equal(t, 8<<20, len(*got))
		},
	}
	var all sync.WaitGroup
	for name, test := range cases {
		for _, scheme := range webSchemes {
			if strings.HasPrefix(name, "a pool") && strings.HasPrefix(scheme, "ws") {
				continue // each call has a new connection
			}
			all.Go(func() { t.Run(name+"/"+scheme, func(t *testing.T) { test(t, newSite(t, scheme)) }) })
		}
	}
	all.Wait()
}
