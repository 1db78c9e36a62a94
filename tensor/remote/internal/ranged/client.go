package ranged

import (
	"cmp"
	"errors"
	"fmt"
	"net"
	"net/http"
	"net/url"
	"time"

	"github.com/tensorbop/tensorbop/internal/folder"
)

// Tune sets a transport up for many ranges at once. A store limits each connection, and
// HTTP/2 would put every range on one.
func Tune(t *http.Transport) {
	t.Protocols = new(http.Protocols)
	t.Protocols.SetHTTP1(true)
	t.ForceAttemptHTTP2, t.DisableCompression = false, true
	t.MaxIdleConns, t.MaxIdleConnsPerHost, t.MaxConnsPerHost = 512, 256, 0
	t.IdleConnTimeout = 30 * time.Second
	if t.TLSClientConfig != nil {
		t.TLSClientConfig.NextProtos = nil
	}
}

var defaultClient = func() *http.Client {
	t := &http.Transport{
		Proxy:               http.ProxyFromEnvironment,
		DialContext:         (&net.Dialer{Timeout: 30 * time.Second}).DialContext,
		TLSHandshakeTimeout: 30 * time.Second,
	}
	Tune(t)
	return &http.Client{Transport: t}
}()

var errRedirect = errors.New("the redirect is refused")

const maxRedirects = 10

// Client returns the client of the settings, with redirects that carry no secret to
// another host. By itself net/http would pass a token on to a subdomain or another port,
// and a signed URL in the Referer header.
func Client(s folder.Settings) *http.Client {
	given, _ := s.Client.(*http.Client)
	client := *cmp.Or(given, defaultClient)
	theirs := client.CheckRedirect
	client.CheckRedirect = func(r *http.Request, via []*http.Request) error {
		r.Header.Del("Referer")
		if !SameOrigin(r.URL, via[0].URL) {
			r.Header.Del("Authorization")
		}
		switch {
		case via[0].URL.Scheme == "https" && r.URL.Scheme != "https":
			return fmt.Errorf("%w: it leads from https to %.10s", errRedirect, r.URL.Scheme)
		case len(via) > maxRedirects:
			return fmt.Errorf("%w: there have been %d", errRedirect, maxRedirects)
		case theirs != nil:
			return theirs(r, via)
		}
		return nil
	}
	return &client
}

// SameOrigin reports whether two URLs have one scheme, host and port.
func SameOrigin(a, b *url.URL) bool { return a.Scheme == b.Scheme && a.Host == b.Host }
