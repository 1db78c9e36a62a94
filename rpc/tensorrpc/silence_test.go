package tensorrpc_test

import (
	"context"
	"net"
	"path/filepath"
	"slices"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/tensorbop/tensorbop/internal/testing/limittest"
	"github.com/tensorbop/tensorbop/rpc"
	"github.com/tensorbop/tensorbop/rpc/tensorrpc"
	"github.com/tensorbop/tensorbop/rpc/tensorrpc/internal/msg"
	"github.com/tensorbop/tensorbop/tensor"
	"github.com/tensorbop/tensorbop/tensor/store"
)

// These tests run on the clock of testing/synctest, over connections in memory.

// piped returns a connection to a server of service, whose calls pass through
// intercept. pace, unless it is nil, is called before each 32 KiB that the server sends
// is delivered, with the bytes delivered so far.
func piped(t *testing.T, service *tensorrpc.Service, intercept rpc.Interceptor, pace func(delivered int)) *rpc.Client {
	server := rpc.NewServer(rpc.WithInterceptors(intercept))
	service.Register(server)
	conn, err := rpc.Dial("tcp://127.0.0.1:1", rpc.WithDialer(func(context.Context, string, string) (net.Conn, error) {
		client, near := net.Pipe()
		far, served := net.Pipe()
		go carry(far, near, nil)
		go carry(near, far, pace)
		go server.ServeConn(served)
		return client, nil
	}))
	require.NoError(t, err)
	t.Cleanup(func() {
		conn.Close()
		server.Close()
		time.Sleep(time.Minute) // for what is on its way
	})
	return conn
}

// carry copies bytes without holding up their writer, who would hold a lock meanwhile:
// the clock stands still while anyone waits for one.
func carry(to, from net.Conn, pace func(delivered int)) {
	queue := make(chan []byte, 1000)
	go func() {
		defer close(queue)
		for b := make([]byte, 32<<10); ; {
			n, err := from.Read(b)
			if err != nil {
				return
			}
			queue <- slices.Clone(b[:n])
		}
	}()
	defer to.Close()
	delivered := 0
	for b := range queue {
		if pace != nil {
			pace(delivered)
		}
		if _, err := to.Write(b); err != nil {
			pace = nil
		}
		delivered += len(b)
	}
}

func keyedService(t *testing.T) (*tensorrpc.Service, tensor.Tensor) {
	w, service := random("w", tensor.U8, 2, 1<<20), tensorrpc.NewService()
	require.NoError(t, service.Load(writeKeyed(t, w, store.StringKeys, []string{"a", "b"})))
	t.Cleanup(func() { service.Close() })
	return service, w
}

// stalling holds each call up for as long as delay says.
func stalling(delay func(*rpc.Call) time.Duration) rpc.Interceptor {
	return func(next rpc.Handler) rpc.Handler {
		return func(ctx context.Context, call *rpc.Call) error {
			select {
			case <-time.After(delay(call)):
				return next(ctx, call)
			case <-ctx.Done():
				return ctx.Err()
			}
		}
	}
}

var prompt = stalling(func(*rpc.Call) time.Duration { return 0 })

func TestLimitOnSilence(t *testing.T) {
	limittest.Run(t, 128<<20, func(t *testing.T) {
		const limit = 30 * time.Second
		for _, stalls := range []func(*rpc.Call) bool{
			func(c *rpc.Call) bool { return c.Method().Name == "Pull" && c.Cursor() == 0 }, // the header
			func(c *rpc.Call) bool { return c.Method().Name == "Keys" },
			func(c *rpc.Call) bool { return c.Cursor() != 0 }, // the shards
		} {
			for _, delay := range []time.Duration{limit - time.Millisecond, limit + time.Millisecond} {
				synctest.Test(t, func(t *testing.T) {
					service, _ := keyedService(t)
					conn := piped(t, service, stalling(func(call *rpc.Call) time.Duration {
						if stalls(call) {
							return delay
						}
						return 0
					}), nil)
					start := time.Now()
					_, err := tensorrpc.NewClient(conn).PullFile(t.Context(), filepath.Join(t.TempDir(), "m.tbop"))
					if delay < limit {
						require.NoError(t, err)
						return
					}
					require.Equal(t, rpc.Unavailable, rpc.CodeOf(err), err)
					require.ErrorContains(t, err, "WithRetryTimeout")
					require.Equal(t, 2*limit, time.Since(start), "it is called once more")
				})
			}
		}
	}, "Time that a server may be silent in a pull (it is then called again)")
}

func TestLimitOnResuming(t *testing.T) {
	limittest.Run(t, 128<<20, func(t *testing.T) {
		// A pull tries at least once a second, and once more when its time is up.
		for outage, survived := range map[time.Duration]bool{30 * time.Second: true, 31*time.Second + 1: false} {
			synctest.Test(t, func(t *testing.T) {
				service, _ := keyedService(t)
				back := time.Now().Add(outage)
				conn := piped(t, service, func(next rpc.Handler) rpc.Handler {
					return func(ctx context.Context, call *rpc.Call) error {
						if call.Cursor() != 0 && time.Now().Before(back) {
							return rpc.Errorf(rpc.Unavailable, "restarting")
						}
						return next(ctx, call)
					}
				}, nil)
				_, err := tensorrpc.NewClient(conn).PullFile(t.Context(), filepath.Join(t.TempDir(), "m.tbop"))
				if survived {
					require.NoError(t, err)
					return
				}
				require.Equal(t, rpc.Unavailable, rpc.CodeOf(err), err)
				require.ErrorContains(t, err, "restarting")
				require.ErrorContains(t, err, "WithRetryTimeout")
			})
		}
	}, "Time that a pull tries to resume")
}

func TestAServerMayTakeAnyTimeForItsVersion(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		service, want := keyedService(t)
		digested := time.Now().Add(10 * time.Minute)
		conn := piped(t, service, stalling(func(call *rpc.Call) time.Duration {
			if call.Request().(*msg.PullRequest).LocalVersion.Value {
				return 0
			}
			return time.Until(digested)
		}), nil)
		model, err := tensorrpc.NewClient(conn).Pull(t.Context())
		require.NoError(t, err)
		requireSame(t, []tensor.Tensor{want}, model.Tensors)
	})
}

func TestSlownessIsNotSilence(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		service, want := keyedService(t)
		conn := piped(t, service, prompt, func(int) { time.Sleep(2 * time.Second) }) // a minute for a shard
		stream, err := tensorrpc.NewClient(conn).Stream(t.Context(), tensorrpc.WithRetryTimeout(0))
		require.NoError(t, err)
		got, err := collect(stream, func(tensorrpc.Shard) { time.Sleep(time.Minute) })
		require.NoError(t, err)
		requireSame(t, []tensor.Tensor{want}, got)
	})
}

func TestSilentReplicaIsTakenOver(t *testing.T) {
	for _, after := range []int{0, 5000} { // before its header, and after
		synctest.Test(t, func(t *testing.T) {
			service, want := keyedService(t)
			var silenced atomic.Bool
			silent := piped(t, service, prompt, func(delivered int) {
				if delivered >= after {
					silenced.Store(true)
					<-t.Context().Done()
				}
			})
			sound := piped(t, service, stalling(func(*rpc.Call) time.Duration { return time.Millisecond }), nil)
			model, err := tensorrpc.NewClient(silent, sound).Pull(t.Context(), tensorrpc.WithShardSize(10_000), tensorrpc.WithRetryTimeout(2*time.Second))
			require.NoError(t, err)
			requireSame(t, []tensor.Tensor{want}, model.Tensors)
			require.True(t, silenced.Load())
		})
	}
}
