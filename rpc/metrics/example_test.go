package metrics_test

import (
	"context"
	"fmt"
	"log"
	"net/http/httptest"
	"strings"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promhttp"

	"github.com/tensorbop/tensorbop/rpc"
	"github.com/tensorbop/tensorbop/rpc/health"
	"github.com/tensorbop/tensorbop/rpc/metrics"
)

func Example() {
	registry := prometheus.NewRegistry()
	server := rpc.NewServer(metrics.ServerOptions(registry)...)
	health.Register(server)
	listener, err := rpc.Listen("tcp://127.0.0.1:0", nil)
	if err != nil {
		log.Fatal(err)
	}
	go func() { _ = server.Serve(listener) }()
	defer server.Close()

	client, err := rpc.Dial(listener.URL())
	if err == nil {
		defer client.Close()
		err = health.Check(context.Background(), client)
	}
	if err != nil {
		log.Fatal(err)
	}

	page := httptest.NewRecorder() // a real program mounts the handler at /metrics
	promhttp.HandlerFor(registry, promhttp.HandlerOpts{}).ServeHTTP(page, httptest.NewRequest("GET", "/metrics", nil))
	for line := range strings.Lines(page.Body.String()) {
		if strings.HasPrefix(line, "tensorbop_calls_total") {
			fmt.Print(line)
		}
	}
	// Output: tensorbop_calls_total{code="OK",method="/Health/Check"} 1
}
