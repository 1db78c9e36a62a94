package httprpc_test

import (
	"context"
	"encoding/binary"
	"fmt"
	"io"
	"net"
	"net/http"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/tensorbop/tensorbop/internal/testing/conformance"
	"github.com/tensorbop/tensorbop/rpc"
)

var persistent = rpc.WithBackoff(rpc.Backoff{Attempts: -1, Min: time.Millisecond, Max: 10 * time.Millisecond})

// runsOnce returns an echoing handler that fails the test if it gets a request twice.
func runsOnce(t *testing.T) conformance.Handler {
	var seen sync.Map
	return func(_ context.Context, s *conformance.Stream) error {
		m, err := s.Receive()
		if err != nil {
			return err
		}
		_, again := seen.LoadOrStore(string(*m), true)
		assert.False(t, again, "%s ran twice", *m)
		return s.Send(*m, 0)
	}
}

func TestRestartUnderLoadFailsNoCall(t *testing.T) {
	forEachScheme(t, webSchemes, func(t *testing.T, s *site) {
		handle := runsOnce(t)
		client := s.start(handle).client(persistent)
		var calls atomic.Int64
		var stop atomic.Bool
		var callers sync.WaitGroup
		defer callers.Wait()
		defer stop.Store(true)
		for caller := range 8 {
			callers.Go(func() {
				for !stop.Load() {
					request := rpc.Raw(fmt.Sprint("call ", calls.Add(1)))
					if caller%2 == 0 {
						_, err := conformance.Unary.Call(t.Context(), client, &request)
						assert.NoError(t, err)
					} else if stream, err := conformance.Download.Call(t.Context(), client, &request); assert.NoError(t, err) {
						for _, err := range stream.All() {
							assert.NoError(t, err)
						}
					}
				}
			})
		}
		for range 5 {
			goal := calls.Load() + 40
			require.Eventually(t, func() bool { return calls.Load() > goal }, waitLimit, time.Millisecond)
			s.restart(handle)
		}
	})
}

// An interruptedConn runs a function just before a write, and lets its reader see
// nothing of the consequences until that write is done.
type interruptedConn struct {
	net.Conn
	before *atomic.Pointer[func()]
	blind  sync.Mutex
}

func (c *interruptedConn) Read(p []byte) (int, error) {
	n, err := c.Conn.Read(p)
	c.blind.Lock()
	defer c.blind.Unlock()
	return n, err
}

func (c *interruptedConn) Write(p []byte) (int, error) {
	if f := c.before.Swap(nil); f != nil {
		c.blind.Lock()
		defer c.blind.Unlock()
		(*f)()
	}
	return c.Conn.Write(p)
}

func interruptWrites(before *atomic.Pointer[func()]) rpc.ClientOption {
	return rpc.WithDialer(func(ctx context.Context, network, address string) (net.Conn, error) {
		conn, err := new(net.Dialer).DialContext(ctx, network, address)
		if err != nil {
			return nil, err
		}
		return &interruptedConn{Conn: conn, before: before}, nil
	})
}

func TestCallThatMeetsAClosingConnectionIsRetried(t *testing.T) {
	call := func(t *testing.T, client *rpc.Client, request string) {
		_, err := conformance.Unary.Call(t.Context(), client, new(rpc.Raw(request)))
		require.NoError(t, err)
	}
	for _, cause := range []string{"restart", "restart before the first call", "idle timeout"} {
		t.Run(cause, func(t *testing.T) {
			forEachScheme(t, []string{"http", "https1", "h2c", "https"}, func(t *testing.T, s *site) {
				var before atomic.Pointer[func()]
				handle, idle := runsOnce(t), time.Hour
				interruption := func() { s.restart(handle) }
				if cause == "idle timeout" {
					idle, interruption = 300*time.Millisecond, func() { time.Sleep(600 * time.Millisecond) }
				}
				client := s.start(handle, rpc.WithIdleTimeout(idle)).client(persistent, interruptWrites(&before))
				if cause == "restart before the first call" {
					interruption = func() {
						time.Sleep(300 * time.Millisecond) // for the server to accept the connection
						s.restart(handle)
					}
				} else {
					call(t, client, "first")
					time.Sleep(50 * time.Millisecond) // HTTP/2 has more to write
				}
				done := make(chan struct{})
				before.Store(new(func() {
					defer close(done)
					interruption()
				}))
				call(t, client, "second")
				<-done
			})
		})
	}
}

func TestStoppingServerSendsCallsElsewhere(t *testing.T) {
	forEachScheme(t, webSchemes, func(t *testing.T, s *site) {
		old := s.start(conformance.Echo)
		next := (&site{t: t, url: s.url[:len(s.url)-len(s.address())] + "127.0.0.1:0", config: s.config}).start(conformance.Echo)
		var dials atomic.Int32
		client := old.client(rpc.WithDialer(func(ctx context.Context, network, address string) (net.Conn, error) {
			if dials.Add(1) > 1 { // as a balancer would
				address = next.address()
			}
			return new(net.Dialer).DialContext(ctx, network, address)
		}))
		require.NoError(t, old.server.Shutdown(t.Context()))
		_, err := conformance.Unary.Call(t.Context(), client, nil)
		require.NoError(t, err)
	})
}

func TestRequestWaitsForAServerThatMayBeStopping(t *testing.T) {
	for _, request := range []string{"", "a body"} {
		var requests atomic.Int32
		client := newClient(t, foreign(t, "http", func(w http.ResponseWriter, r *http.Request) {
			switch requests.Add(1) {
			case 1:
				w.Header().Set("Connection", "close")
			case 2:
				assert.Equal(t, "100-continue", r.Header.Get("Expect"))
				conn, _, _ := http.NewResponseController(w).Hijack()
				_ = conn.Close() // without having asked for the body
			case 3:
				body, _ := io.ReadAll(r.Body)
				assert.Equal(t, request, string(body))
				w.Header().Set("Connection", "close")
			case 4:
				_, _ = io.ReadAll(r.Body)
				panic(http.ErrAbortHandler)
			}
			w.Header().Set("Content-Type", unaryType)
		}))
		for _, want := range []rpc.Code{rpc.OK, rpc.OK, rpc.Unavailable} {
			_, err := conformance.Unary.Call(t.Context(), client, new(rpc.Raw(request)))
			require.Equal(t, want, rpc.CodeOf(err), "%v", err)
		}
		require.EqualValues(t, 4, requests.Load())
	}
}

// resetting returns the URL of an HTTP/2 server that answers each whole request with
// a reset of the given code, and the count of the requests.
func resetting(t *testing.T, code uint32) (string, *atomic.Int32) {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	require.NoError(t, err)
	t.Cleanup(func() { _ = listener.Close() })
	requests := new(atomic.Int32)
	serve := func(conn net.Conn) {
		defer conn.Close()
		const preface, data, headers, endStream = 24, 0, 1, 1
		_, _ = io.WriteString(conn, "\x00\x00\x00\x04\x00\x00\x00\x00\x00") // SETTINGS
		_, err := io.CopyN(io.Discard, conn, preface)
		for head := make([]byte, 9); err == nil; {
			if _, err = io.ReadFull(conn, head); err == nil {
				_, err = io.CopyN(io.Discard, conn, int64(binary.BigEndian.Uint32(head)>>8))
			}
			if err == nil && (head[3] == data || head[3] == headers) && head[4]&endStream != 0 {
				requests.Add(1)
				_, err = conn.Write(binary.BigEndian.AppendUint32(append([]byte("\x00\x00\x04\x03\x00"), head[5:]...), code))
			}
		}
	}
	go func() {
		for conn, err := listener.Accept(); err == nil; conn, err = listener.Accept() {
			go serve(conn)
		}
	}()
	return "h2c://" + listener.Addr().String(), requests
}

func TestOnlyARefusedStreamIsRepeated(t *testing.T) {
	const protocolError, internalError, refusedStream = 1, 2, 7
	for code, want := range map[uint32]int32{protocolError: 1, internalError: 1, refusedStream: 3} {
		url, requests := resetting(t, code)
		ctx, cancel := context.WithTimeout(t.Context(), 10*time.Second)
		_, err := conformance.Unary.Call(ctx, newClient(t, url, rpc.WithBackoff(rpc.Backoff{Attempts: 3})), &rpc.Raw{1})
		cancel()
		require.Equal(t, want, requests.Load(), "code %d", code)
		require.Equal(t, rpc.Unavailable, rpc.CodeOf(err), "%v", err)
	}
}
