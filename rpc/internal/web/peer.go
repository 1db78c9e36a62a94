package web

import (
	"context"
	"net"
	"net/http"
	"net/netip"
	"slices"
	"strings"

	"github.com/tensorbop/tensorbop/rpc"
	"github.com/tensorbop/tensorbop/rpc/internal/seam"
)

// Incoming returns a call from the sender of r. The scheme is "http" or "ws".
func Incoming(r *http.Request, scheme string) seam.Incoming {
	call := seam.Incoming{Transport: scheme, TLS: r.TLS}
	if r.TLS != nil {
		call.Transport += "s"
	}
	if address, err := netip.ParseAddrPort(r.RemoteAddr); err == nil {
		call.Addr = net.TCPAddrFromAddrPort(address)
	}
	return call
}

type excessKey struct{}

// Excess marks the context of a connection that is over the server's limit.
func Excess(ctx context.Context) context.Context {
	return context.WithValue(ctx, excessKey{}, true)
}

// Admit returns the error for a request that came on such a connection.
func Admit(r *http.Request) error {
	if r.Context().Value(excessKey{}) == nil {
		return nil
	}
	return rpc.Errorf(rpc.ResourceExhausted, "the server has too many connections (raise the limit with rpc.WithMaxConnections)")
}

// Origins are those of the pages that may call, or "*" for all.
type Origins []string

// Allow reports whether a page from origin may call.
func (o Origins) Allow(origin string) bool {
	return slices.ContainsFunc(o, func(allowed string) bool {
		return allowed == "*" || strings.EqualFold(strings.TrimSuffix(allowed, "/"), origin)
	})
}
