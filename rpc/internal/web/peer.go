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

// TooManyConnections is what a connection over the server's limit is told.
const TooManyConnections = "the server has too many connections (raise the limit with rpc.WithMaxConnections)"

type overLimitKey struct{}

// MarkOverLimit marks the context of a connection that is over the server's limit.
func MarkOverLimit(ctx context.Context) context.Context {
	return context.WithValue(ctx, overLimitKey{}, true)
}

// CheckConnectionLimit returns an error if r came on a connection with that mark.
func CheckConnectionLimit(r *http.Request) error {
	if r.Context().Value(overLimitKey{}) == nil {
		return nil
	}
	return rpc.Errorf(rpc.ResourceExhausted, TooManyConnections)
}
