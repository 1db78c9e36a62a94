package main

import (
	"context"
	"embed"
	"errors"
	"flag"
	"fmt"
	"io"
	"io/fs"
	"net/http"
	"strings"
	"time"

	"github.com/tensorbop/tensorbop/rpc"
	"github.com/tensorbop/tensorbop/rpc/httprpc"
	"github.com/tensorbop/tensorbop/rpc/wsrpc"
	"github.com/tensorbop/tensorbop/tensor/store"
)

//go:embed page
var files embed.FS

func serve(ctx context.Context, out io.Writer, args []string) error {
	flags := flag.NewFlagSet("serve", flag.ContinueOnError)
	url := flags.String("listen", "http://127.0.0.1:7100", "an http://, tcp:// or unix:// `URL`")
	vectors := flags.String("vectors", "", "a `file` of word vectors: GloVe or word2vec text, or a .tbop made of one")
	origin := flags.String("allow-origin", "", "another site whose pages may call, such as https://app.example")
	if err := flags.Parse(args); err != nil {
		return err
	}
	model := generatedModel()
	if *vectors != "" {
		f, err := store.Open(*vectors)
		if err != nil {
			return err
		}
		defer f.Close()
		if model, err = fileModel(f); err != nil {
			return fmt.Errorf("%s: %w", *vectors, err)
		}
	}
	server := rpc.NewServer()
	RegisterEmbedderServer(server, embedder{model})
	web := newWebServer(server, strings.Fields(*origin))

	listen, accept := rpc.Listen, server.Serve
	if strings.HasPrefix(*url, "http://") {
		listen, accept = httprpc.Listen, web.Serve
	}
	listener, err := listen(*url, nil)
	if err != nil {
		return err
	}
	fmt.Fprintln(out, "listening on", listener.URL())
	failed := make(chan error, 1)
	go func() { failed <- accept(listener) }()
	select {
	case err := <-failed:
		return err
	case <-ctx.Done():
	}
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), 10*time.Second)
	defer cancel()
	return errors.Join(server.Shutdown(ctx), web.Shutdown(ctx))
}

// newWebServer serves calls by HTTP and WebSocket, beside the page that makes them.
func newWebServer(server *rpc.Server, origins []string) *http.Server {
	web := httprpc.NewServer(server, httprpc.WithOrigins(origins...),
		httprpc.WithUpgrade(wsrpc.NewHandler(server, wsrpc.WithOrigins(origins...))))
	page, _ := fs.Sub(files, "page") // the name is valid
	calls, pages := web.Handler, http.FileServerFS(page)
	web.Handler = http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if r.Method == http.MethodGet && r.Header.Get("Upgrade") == "" {
			pages.ServeHTTP(w, r)
		} else {
			calls.ServeHTTP(w, r)
		}
	})
	return web
}
