// Command embedding is an embedding server and its client, on stubs that are
// generated from embedding.bop.
//
//	go run ./examples/embedding serve [-listen URL] [-vectors FILE] [-allow-origin ORIGIN]
//	go run ./examples/embedding stream URL TEXT...
//	go run ./examples/embedding rank URL QUERY TEXT...
//
// The server listens at http://127.0.0.1:7100 by default, where it also takes
// WebSocket calls and shows a page that calls it from the browser. A tcp:// or
// unix:// URL is faster, and needs no change to the handlers or the client.
package main

//go:generate go run ../../cmd/tensorbop build --go_out=. embedding.bop

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"io"
	"os"
	"os/signal"
	"syscall"

	"github.com/tensorbop/tensorbop/rpc"
)

func main() {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	err := run(ctx, os.Stdout, os.Args[1:])
	if stop(); err != nil && !errors.Is(err, flag.ErrHelp) {
		fmt.Fprintln(os.Stderr, "embedding:", err)
		os.Exit(1)
	}
}

func run(ctx context.Context, out io.Writer, args []string) error {
	if len(args) > 0 && args[0] == "serve" {
		return serve(ctx, out, args[1:])
	}
	if len(args) < 3 || args[0] != "stream" && args[0] != "rank" {
		return errors.New("usage: stream URL TEXT... | rank URL QUERY TEXT... | serve [flags]")
	}
	client, err := rpc.Dial(args[1])
	if err != nil {
		return err
	}
	defer client.Close()
	if args[0] == "stream" {
		return stream(ctx, out, client, args[2:])
	}
	return rank(ctx, out, client, args[2:])
}
