package web

import (
	"context"
	"net"
	"net/http"
	"net/netip"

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

// Stopping reports whether the server has begun to shut down.
func Stopping(server *rpc.Server) bool {
	select {
	case <-server.Stopping():
		return true
	default:
		return false
	}
}
