// Package health answers the probes of Kubernetes and load balancers: GET /healthz
// and GET /readyz on an HTTP server, and the method Health/Check on every transport.
//
// A probe needs no token and is never logged, so anyone who can connect can read the
// error of a check. Keep secrets out of it, and keep checks cheap.
package health

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"slices"
	"strings"

	"github.com/tensorbop/tensorbop/internal/methodid"
	"github.com/tensorbop/tensorbop/rpc"
	"github.com/tensorbop/tensorbop/rpc/internal/seam"
)

// CheckMethod is Health/Check. Its request and response are empty. It succeeds if the
// server is ready, and otherwise fails with [rpc.Unavailable].
var CheckMethod = rpc.NewUnaryMethod[rpc.Raw, rpc.Raw]("Health", "Check", methodid.Of("/Health/Check"), "bebop.Empty", "bebop.Empty")

// Probes answers for one server. It is safe for concurrent use. Create one with [Register].
type Probes struct {
	server *rpc.Server
	checks []func(context.Context) error
}

// Register adds Health/Check to server. The server is ready while it is not shutting
// down and every check returns nil. The checks run at each probe, and must be safe for
// concurrent use.
func Register(server *rpc.Server, checks ...func(context.Context) error) *Probes {
	p := &Probes{server, slices.Clone(checks)}
	CheckMethod.Register(server, func(ctx context.Context, _ *rpc.Raw) (*rpc.Raw, error) {
		if err := p.ready(ctx); err != nil {
			return nil, rpc.Errorf(rpc.Unavailable, "%w", err)
		}
		return new(rpc.Raw), nil
	}, rpc.AsProbe())
	return p
}

func (p *Probes) ready(ctx context.Context) error {
	if seam.IsClosed(p.server.Stopping()) {
		return errors.New("not ready: the server is shutting down")
	}
	for _, check := range p.checks {
		if err := check(ctx); err != nil {
			return fmt.Errorf("not ready: %w", err)
		}
	}
	return nil
}

// Handler answers GET and HEAD of /healthz and /readyz, and passes every other request,
// WebSocket handshakes included, to next. /healthz gives 200 for as long as the process
// answers. /readyz gives 200 if the server is ready, and otherwise 503 with the reason.
func (p *Probes) Handler(next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if !isProbe(r) {
			next.ServeHTTP(w, r)
			return
		}
		status, text := http.StatusOK, "ok"
		if r.URL.Path == "/readyz" {
			if err := p.ready(r.Context()); err != nil {
				status, text = http.StatusServiceUnavailable, err.Error()
			}
		}
		w.Header().Set("Cache-Control", "no-store")
		http.Error(w, text, status) // which writes plain text, whatever the status
	})
}

// isProbe is false for a request with a body, since net/http would wait for that
// without a time limit.
func isProbe(r *http.Request) bool {
	return (r.URL.Path == "/healthz" || r.URL.Path == "/readyz") && (r.Method == http.MethodGet || r.Method == http.MethodHead) &&
		r.ContentLength == 0 && !strings.EqualFold(r.Header.Get("Upgrade"), "websocket")
}

// Check calls Health/Check, and returns nil if the server is ready. A server that is
// not ready, or cannot be reached, gives [rpc.Unavailable], and one without probes
// [rpc.NotFound].
func Check(ctx context.Context, client *rpc.Client, opts ...rpc.CallOption) error {
	_, err := CheckMethod.Call(ctx, client, nil, opts...)
	return err
}
