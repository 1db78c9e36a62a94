package rpc_test

import (
	"context"
	"crypto/tls"
	"io"
	"log"
	"net"
	"net/http"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/tensorbop/tensorbop/internal/testing/testcert"
	"github.com/tensorbop/tensorbop/rpc"
)

// serveHTTP returns the address of a web server that knows nothing of Bebop.
func serveHTTP(t *testing.T, config *tls.Config, protocols *http.Protocols) string {
	l, err := net.Listen("tcp", "127.0.0.1:0")
	require.NoError(t, err)
	if config != nil {
		l = tls.NewListener(l, config)
	}
	s := &http.Server{Handler: http.NotFoundHandler(), Protocols: protocols, ErrorLog: log.New(io.Discard, "", 0)}
	go s.Serve(l) //nolint:errcheck // it ends with Close
	t.Cleanup(func() { _ = s.Close() })
	return l.Addr().String()
}

// serveGreeting returns the address of a server that says greeting to everyone.
func serveGreeting(t *testing.T, greeting string) string {
	l, err := net.Listen("tcp", "127.0.0.1:0")
	require.NoError(t, err)
	t.Cleanup(func() { _ = l.Close() })
	go func() {
		for conn, err := l.Accept(); err == nil; conn, err = l.Accept() {
			go func() {
				defer conn.Close()
				_, _ = io.WriteString(conn, greeting)
				_, _ = io.Copy(io.Discard, conn)
			}()
		}
	}()
	return l.Addr().String()
}

func TestAWrongSchemeSuggestsTheRightURL(t *testing.T) {
	t.Parallel()
	cert := testcert.New(t, "server")
	mutual := cert.Server()
	mutual.ClientAuth = tls.RequireAnyClientCert
	var h2c http.Protocols
	h2c.SetUnencryptedHTTP2(true)
	ports := map[string]string{
		"tcp":                 serve(t, newServer()),
		"tls":                 serveAt(t, newServer(), "tls://127.0.0.1:0", cert.Server()),
		"tls, mutual":         serveAt(t, newServer(), "tls://127.0.0.1:0", mutual),
		"http":                "http://" + serveHTTP(t, nil, nil),
		"http, as nginx":      "http://" + serveGreeting(t, "HTTP/1.1 400 Bad Request\r\nConnection: close\r\n\r\n"),
		"https":               "https://" + serveHTTP(t, cert.Server(), nil),
		"h2c":                 "h2c://" + serveHTTP(t, nil, &h2c),
		"h2c, speaking first": "h2c://" + serveGreeting(t, "\x00\x00\x00\x04\x00\x00\x00\x00\x00"),
	}
	calls := map[string]func(context.Context, *rpc.Client) error{
		"unary": func(ctx context.Context, c *rpc.Client) error {
			_, err := echo.Call(ctx, c, nil)
			return err
		},
		"concurrent": func(ctx context.Context, c *rpc.Client) error {
			other := begin(t, c, "")
			defer func() { <-other }()
			_, err := echo.Call(ctx, c, nil)
			if ctx.Err() != nil {
				_ = c.Close()
			}
			return err
		},
		"resumed stream": func(ctx context.Context, c *rpc.Client) error {
			stream, err := count.Call(ctx, c, number(1), rpc.WithResume())
			if err == nil {
				_, err = stream.Receive()
			}
			return err
		},
		"client stream": func(ctx context.Context, c *rpc.Client) error {
			stream, err := upload.Call(ctx, c)
			if err == nil {
				_, err = stream.CloseAndReceive()
			}
			return err
		},
	}
	var wg sync.WaitGroup
	for port, right := range ports {
		rightScheme, address, _ := strings.Cut(right, "://")
		for scheme, opts := range map[string][]rpc.ClientOption{"tcp": nil, "tls": {rpc.WithTLS(cert.Client())}} {
			for name, call := range calls {
				if scheme == rightScheme {
					continue
				}
				wg.Go(func() {
					t.Run(scheme+" to "+port+"/"+name, func(t *testing.T) {
						ctx, cancel := context.WithCancel(t.Context())
						defer time.AfterFunc(10*time.Second, cancel).Stop()
						c := connect(t, scheme+"://"+address, append(opts, rpc.WithBackoff(rpc.Backoff{Attempts: -1}))...)
						requireCode(t, rpc.FailedPrecondition, call(ctx, c), "try "+right)
					})
				})
			}
		}
	}
	wg.Wait()
}

func TestASlowFirstCallIsNotAWrongScheme(t *testing.T) {
	t.Parallel()
	var dials, calls atomic.Int64
	s := newServer(rpc.WithHook(func(context.Context, rpc.Stats) { calls.Add(1) }))
	unary.Register(s, func(_ context.Context, m *raw) (*raw, error) {
		for dials.Load() < 2 {
			time.Sleep(10 * time.Millisecond)
		}
		time.Sleep(200 * time.Millisecond)
		return m, nil
	})
	ctx, cancel := context.WithTimeout(t.Context(), waitLimit)
	defer cancel()
	_, err := unary.Call(ctx, connect(t, serve(t, s), countDials(&dials)), nil)
	require.NoError(t, err)
	require.EqualValues(t, 2, dials.Load(), "the call and one probe")
	require.LessOrEqual(t, calls.Load(), int64(1), "hooks do not see the probe")
}
