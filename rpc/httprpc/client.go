package httprpc

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"strings"

	"github.com/tensorbop/tensorbop/rpc"
	"github.com/tensorbop/tensorbop/rpc/internal/seam"
	"github.com/tensorbop/tensorbop/rpc/internal/web"
)

func init() {
	for _, scheme := range []string{"http", "https", "h2c"} {
		seam.Schemes[scheme] = func(target seam.Target) (seam.Transport, error) { return newTransport(target, nil) }
	}
}

// WithRoundTripper makes a client of an http:// or https:// URL send its requests
// through rt: one for HTTP/3, say, or one that traces. Connections and TLS are
// then rt's concern, so it excludes [rpc.WithTLS] and [rpc.WithDialer]. Closing
// the client leaves it open, unless it has a method CloseWithClient() error.
func WithRoundTripper(rt http.RoundTripper) rpc.ClientOption { return roundTripperOption{rt: rt} }

// A roundTripperOption is a [seam.TransportOption], which rpc.Dial looks for first.
type roundTripperOption struct {
	rpc.ClientOption // nil
	rt               http.RoundTripper
}

func (o roundTripperOption) NewTransport(target seam.Target) (seam.Transport, error) {
	return newTransport(target, o.rt)
}

type transport struct {
	remote       *web.Remote
	base         url.URL
	custom       http.RoundTripper // that of WithRoundTripper, which replaces the pools
	main, duplex *pool
}

func newTransport(target seam.Target, rt http.RoundTripper) (seam.Transport, error) {
	u := target.URL
	remote, err := web.NewRemote(target)
	if err != nil {
		return nil, fmt.Errorf("httprpc: %w", err)
	}
	if u.Scheme != "http" && u.Scheme != "https" && u.Scheme != "h2c" {
		return nil, fmt.Errorf("httprpc: %s must start with http://, https:// or h2c://", u.Redacted())
	}
	if rt != nil && (target.TLS != nil || target.Dial != nil) {
		return nil, errors.New("httprpc: a round tripper makes its own connections: configure it in place of rpc.WithTLS and rpc.WithDialer")
	}
	t := &transport{remote: remote, custom: rt}
	t.base = url.URL{Scheme: u.Scheme, Host: u.Host, Path: strings.TrimRight(u.Path, "/"), RawQuery: u.RawQuery}
	if u.Scheme == "h2c" {
		t.base.Scheme = "http"
	}
	if rt == nil {
		t.main = newPool(remote, u.Scheme)
		if t.duplex = t.main; u.Scheme == "http" {
			t.duplex = newPool(remote, "h2c")
		}
	}
	return t, nil
}

func (t *transport) Close() error {
	if t.custom == nil {
		t.main.close()
		t.duplex.close()
	} else if owned, ok := t.custom.(interface{ CloseWithClient() error }); ok {
		return owned.CloseWithClient()
	}
	return nil
}

func (t *transport) Open(ctx context.Context, method seam.Method, h seam.Header) (io.ReadWriteCloser, error) {
	m := &rpc.Method{Service: method.Service, Name: method.Name, ID: h.Method, Type: rpc.MethodType(method.Type)}
	path, err := pathOf(m)
	if err != nil {
		return nil, err
	}
	u := t.base
	u.Path += path
	// An empty User-Agent is not sent, so the handler sees only the caller's metadata.
	header := http.Header{"Content-Type": {contentType(m)}, "User-Agent": {""}}
	putCallHeader(header, h)
	c := &call{
		method: m, remote: t.remote, pool: t.main, via: t.custom, encoding: h.Metadata[web.KeyEncoding],
		request: &http.Request{Method: http.MethodPost, URL: &u, Header: header},
	}
	if m.Type == rpc.TypeDuplex {
		c.pool = t.duplex
	}
	if err := c.open(ctx); err != nil {
		_ = c.Close()
		return nil, err
	}
	return c, nil
}
