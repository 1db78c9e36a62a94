package main

import (
	"net/http"
	"slices"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"github.com/prometheus/client_golang/prometheus/promhttp"

	"github.com/tensorbop/tensorbop/rpc"
	"github.com/tensorbop/tensorbop/rpc/metrics"
	"github.com/tensorbop/tensorbop/rpc/tensorrpc"
)

// monitoring is what serve reports at /metrics.
type monitoring struct {
	registry *prometheus.Registry
	options  []rpc.ServerOption // none without an HTTP listener, where nobody could read them
}

func (c *serveCommand) monitor(service *tensorrpc.Service) monitoring {
	m := monitoring{registry: prometheus.NewRegistry()}
	if slices.ContainsFunc(c.Listen, speaksHTTP) {
		m.options = metrics.ServerOptions(m.registry)
	}
	m.registry.MustRegister(collectors.NewProcessCollector(collectors.ProcessCollectorOpts{Namespace: "tensorbop"}))
	metrics.WatchTensors(m.registry, service)
	if c.following != nil {
		metrics.WatchFollower(m.registry, c.following.Follower)
	}
	return m
}

func (m monitoring) handler() http.Handler {
	return promhttp.HandlerFor(m.registry, promhttp.HandlerOpts{MaxRequestsInFlight: 8})
}
