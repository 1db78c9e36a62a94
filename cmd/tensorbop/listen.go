package main

import (
	"context"
	"crypto/tls"
	"log/slog"
	"net/http"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/tensorbop/tensorbop/rpc"
	"github.com/tensorbop/tensorbop/rpc/health"
	"github.com/tensorbop/tensorbop/rpc/httprpc"
	"github.com/tensorbop/tensorbop/rpc/wsrpc"
)

// listenFlags say where serve listens, and with what certificates.
type listenFlags struct {
	Listen      []string `short:"l" sep:"none" default:"tcp://127.0.0.1:7000" placeholder:"URL" help:"Listen here; may be repeated (default tcp://127.0.0.1:7000). Port 0 picks a free one. An http://, https://, ws:// or wss:// port speaks HTTP and WebSocket alike."`
	TLSCert     string   `group:"Access" name:"tls-cert" and:"cert" placeholder:"FILE" help:"The PEM certificate for tls://, https:// and wss://."`
	TLSKey      string   `group:"Access" name:"tls-key" and:"cert" placeholder:"FILE" help:"That certificate's private key."`
	TLSClientCA string   `group:"Access" name:"tls-client-ca" placeholder:"FILE" help:"On those listeners, demand a client certificate from these PEM authorities."`
	AllowOrigin []string `group:"Access" placeholder:"ORIGIN" help:"Let pages from this origin call over HTTP and WebSocket; * lets any."`
}

// endpoints are the listeners of a running server.
type endpoints struct {
	urls    []string
	failed  chan error // gets the result of each listener that stops
	server  *rpc.Server
	web     *http.Server
	serving sync.WaitGroup
}

// routes are the HTTP paths that are no calls. One such as /v1/ covers all below it.
type routes map[string]http.Handler

func (routes routes) before(next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		route := routes[r.URL.Path]
		if top, _, nested := strings.Cut(strings.TrimPrefix(r.URL.Path, "/"), "/"); route == nil && nested {
			route = routes["/"+top+"/"]
		}
		if route != nil && !strings.EqualFold(r.Header.Get("Upgrade"), "websocket") { // a WebSocket may have any path
			route.ServeHTTP(w, r)
		} else {
			next.ServeHTTP(w, r)
		}
	})
}

func speaksHTTP(url string) bool {
	return slices.Contains([]string{"http", "https", "h2c", "ws", "wss"}, schemeOf(url))
}

// listen starts serving at every URL, or at none.
func (f *listenFlags) listen(server *rpc.Server, probes *health.Probes, extra routes, a *access, log *slog.Logger) (*endpoints, error) {
	websocket := wsrpc.NewHandler(server, wsrpc.WithOrigins(f.AllowOrigin...))
	ends := &endpoints{
		failed: make(chan error, len(f.Listen)),
		server: server,
		web:    httprpc.NewServer(server, httprpc.WithOrigins(f.AllowOrigin...), httprpc.WithUpgrade(websocket)),
	}
	ends.web.Handler = probes.Handler(extra.before(ends.web.Handler))
	ends.web.ErrorLog = slog.NewLogLogger(log.Handler(), slog.LevelWarn)
	for _, url := range f.Listen {
		if err := ends.add(url, a); err != nil {
			ends.stop(0)
			return nil, err
		}
	}
	return ends, nil
}

// checkTLS refuses TLS flags that do not suit the listeners.
func (f *listenFlags) checkTLS() error {
	switch secure := slices.ContainsFunc(f.Listen, usesTLS); {
	case secure && f.TLSCert == "":
		return usagef("listening with TLS needs --tls-cert and --tls-key")
	case !secure && (f.TLSCert != "" || f.TLSClientCA != ""):
		return usagef("no listener uses TLS: the --tls flags need --listen with tls://, https:// or wss://")
	}
	return nil
}

func (ends *endpoints) add(url string, a *access) (err error) {
	var config *tls.Config
	if schemeOf(url) == "tls" {
		config = a.listenerTLS()
	} else if usesTLS(url) {
		config = a.listenerTLS("h2", "http/1.1")
	}
	var listener *rpc.Listener
	serve := ends.web.Serve
	switch scheme := schemeOf(url); {
	case scheme == "tcp" || scheme == "tls" || scheme == "unix":
		serve = ends.server.Serve
		listener, err = rpc.Listen(url, config)
	case speaksHTTP(url):
		listener, err = httprpc.Listen(url, config)
	default:
		err = usagef("--listen: %q is not a URL such as tcp://127.0.0.1:7000, unix:///run/t.sock or http://127.0.0.1:8080", url)
	}
	if err != nil {
		return err
	}
	ends.urls = append(ends.urls, listener.URL())
	ends.serving.Go(func() { ends.failed <- serve(listener) })
	return nil
}

// stop lets running calls finish within grace, and cuts off the rest. The web listeners
// close last, so that they answer probes meanwhile.
func (ends *endpoints) stop(grace time.Duration) {
	ctx, cancel := context.WithTimeout(context.Background(), grace)
	defer cancel()
	_ = ends.server.Shutdown(ctx) // it has told the callers whom it cut off
	if ends.web.Shutdown(ctx) != nil {
		_ = ends.web.Close()
	}
	ends.serving.Wait()
}
