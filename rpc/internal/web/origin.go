package web

import (
	"net/http"
	"slices"
	"strings"

	"github.com/tensorbop/tensorbop/rpc"
)

// Origins are those of the pages that may call, or "*" for all.
type Origins []string

// Allow reports whether a page from origin may call.
func (o Origins) Allow(origin string) bool { return slices.Contains(o, "*") || o.name(origin) }

func (o Origins) name(origin string) bool {
	return slices.ContainsFunc(o, func(allowed string) bool {
		return allowed != "*" && strings.EqualFold(strings.TrimSuffix(allowed, "/"), origin)
	})
}

// CrossOrigin reports whether r comes from a page of another origin than the server's.
func CrossOrigin(r *http.Request) bool {
	origin := r.Header.Get("Origin")
	// A request without TLS may come from an https page, through a proxy that ends TLS.
	return origin != "" && !strings.EqualFold(origin, "https://"+r.Host) &&
		(r.TLS != nil || !strings.EqualFold(origin, "http://"+r.Host))
}

// Headers returns the headers of r that may become metadata. As in CORS, "*"
// admits no credentials: a page that only "*" allows loses the given headers,
// which its browser adds unasked. With a client certificate such a page is
// refused, since the certificate may be all that lets it connect.
func (o Origins) Headers(r *http.Request, credentials ...string) (http.Header, error) {
	if !slices.Contains(o, "*") || !CrossOrigin(r) || o.name(r.Header.Get("Origin")) ||
		r.Header.Get("Sec-Fetch-Site") == "same-origin" { // a proxy has changed Host
		return r.Header, nil
	}
	header := r.Header.Clone()
	for _, name := range credentials {
		header.Del(name)
	}
	if r.TLS != nil && len(r.TLS.PeerCertificates) > 0 {
		return header, rpc.Errorf(rpc.PermissionDenied,
			`the origin "*" admits no client certificate: the server must allow %.100q by name`, r.Header.Get("Origin"))
	}
	return header, nil
}
