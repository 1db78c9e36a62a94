// Command prometheus serves tensor files, and metrics of its calls for Prometheus.
// It is a module of its own, so that tensorbop does not depend on that library.
//
//	go -C examples/prometheus run . [-listen URL] [-metrics ADDRESS] FILE...
package main

import (
	"context"
	"flag"
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"os/signal"
	"syscall"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promhttp"

	"github.com/tensorbop/tensorbop/rpc"
	"github.com/tensorbop/tensorbop/rpc/tensorrpc"
)

func main() {
	url := flag.String("listen", "tcp://127.0.0.1:7000", "the `URL` for calls")
	address := flag.String("metrics", "127.0.0.1:9464", "the `address` for Prometheus to scrape")
	flag.Parse()
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	err := run(ctx, os.Stdout, *url, *address, flag.Args())
	if stop(); err != nil {
		fmt.Fprintln(os.Stderr, "prometheus:", err)
		os.Exit(1)
	}
}

func run(ctx context.Context, out io.Writer, url, metricsAddress string, files []string) error {
	service := tensorrpc.NewService()
	defer service.Close()
	if err := service.Load(files...); err != nil {
		return err
	}
	registry := prometheus.NewRegistry()
	server := rpc.NewServer(measure(registry)...)
	defer server.Close()
	service.Register(server)

	calls, err := rpc.Listen(url, nil)
	if err != nil {
		return err
	}
	defer calls.Close()
	scrapes, err := net.Listen("tcp", metricsAddress)
	if err != nil {
		return err
	}
	web := &http.Server{Handler: promhttp.HandlerFor(registry, promhttp.HandlerOpts{}), ReadHeaderTimeout: 10 * time.Second}
	defer web.Close()
	fmt.Fprintf(out, "listening on %s\nmetrics on http://%s/metrics\n", calls.URL(), scrapes.Addr())

	failed := make(chan error, 2)
	go func() { failed <- server.Serve(calls) }()
	go func() { failed <- web.Serve(scrapes) }()
	select {
	case err := <-failed:
		return err
	case <-ctx.Done():
	}
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), 10*time.Second)
	defer cancel()
	return server.Shutdown(ctx)
}
