package httprpc_test

import (
	"context"
	"io"
	"net/http"
	"testing"

	"github.com/stretchr/testify/require"
	"golang.org/x/sys/unix"

	"github.com/tensorbop/tensorbop/internal/testing/conformance"
	"github.com/tensorbop/tensorbop/mmap"
	"github.com/tensorbop/tensorbop/rpc"
	"github.com/tensorbop/tensorbop/rpc/httprpc"
)

// requireFaultsAreErrors has a server send memory with a page that faults: where
// net/http copies it, and where the kernel does.
func requireFaultsAreErrors(t *testing.T, start func(conformance.Handler) *rpc.Client) {
	const size = 3 << 20
	messages, failures := make(chan []byte, 1), make(chan error, 1)
	client := start(func(ctx context.Context, s *conformance.Stream) error {
		if s.Method().Type == rpc.TypeUnary {
			return conformance.Echo(ctx, s)
		}
		err := s.Send(<-messages, 0)
		failures <- err
		return err
	})
	page := unix.Getpagesize()
	for _, at := range []int{0, size / 2, size - 2*page} {
		m, err := unix.Mmap(-1, 0, size, unix.PROT_READ, unix.MAP_ANON|unix.MAP_PRIVATE)
		require.NoError(t, err)
		require.NoError(t, unix.Mprotect(m[at:][:page], unix.PROT_NONE))
		messages <- m
		got, err := download(t.Context(), client)
		require.Error(t, err)
		require.Zero(t, len(got))
		require.ErrorIs(t, <-failures, mmap.ErrFault)
		require.NoError(t, unix.Munmap(m))
		_, err = conformance.Unary.Call(t.Context(), client, nil)
		require.NoError(t, err)
	}
}

func TestMemoryFaultIsAnErrorAndNeverAMessage(t *testing.T) {
	forEachScheme(t, webSchemes, func(t *testing.T, s *site) {
		requireFaultsAreErrors(t, func(handle conformance.Handler) *rpc.Client { return s.start(handle).client() })
	})
}

// A relayingWriter is middleware that reads what it is given in another goroutine.
type relayingWriter struct{ http.ResponseWriter }

func (w relayingWriter) Unwrap() http.ResponseWriter { return w.ResponseWriter }

func (w relayingWriter) Write(p []byte) (int, error) {
	copied := make(chan string)
	go func() { copied <- string(p) }()
	return io.WriteString(w.ResponseWriter, <-copied)
}

func TestMiddlewareGetsNoMemoryThatCanFault(t *testing.T) {
	requireFaultsAreErrors(t, func(handle conformance.Handler) *rpc.Client {
		web := httprpc.NewServer(conformance.NewServer(handle))
		inner := web.Handler
		web.Handler = http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) { inner.ServeHTTP(relayingWriter{w}, r) })
		return newClient(t, conformance.ServeHTTP(t, web, "http", nil))
	})
}
