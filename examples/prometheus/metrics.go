package main

import (
	"context"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promauto"

	"github.com/tensorbop/tensorbop/rpc"
)

// measure returns the options that report a server's calls to registry. Callers
// cannot add labels: every unknown method has the one name "/_bebop/unknown".
func measure(registry prometheus.Registerer) []rpc.ServerOption {
	metrics := promauto.With(registry)
	calls := metrics.NewCounterVec(prometheus.CounterOpts{
		Name: "bebop_server_calls_total", Help: "Calls that have ended, those that were refused too.",
	}, []string{"method", "transport", "code"})
	bytes := metrics.NewCounterVec(prometheus.CounterOpts{
		Name: "bebop_server_message_bytes_total", Help: "Bytes of messages on the wire, counted when their call ends.",
	}, []string{"method", "direction"})
	seconds := metrics.NewHistogramVec(prometheus.HistogramOpts{
		Name: "bebop_server_call_duration_seconds", Help: "Time from a call's header to its last frame.",
		Buckets: prometheus.ExponentialBuckets(25e-6, 4, 12),
	}, []string{"method"})
	running := metrics.NewGaugeVec(prometheus.GaugeOpts{
		Name: "bebop_server_running_calls", Help: "Calls whose handlers are running.",
	}, []string{"method"})

	// A hook sees every call as it ends. The same would serve a client.
	hook := func(_ context.Context, s rpc.Stats) {
		method := s.Method.String()
		bytes.WithLabelValues(method, "sent").Add(float64(s.BytesSent))
		bytes.WithLabelValues(method, "received").Add(float64(s.BytesReceived))
		seconds.WithLabelValues(method).Observe(s.Duration.Seconds())
		calls.WithLabelValues(method, s.Peer.Transport, s.Code.String()).Inc()
	}
	// An interceptor also sees a call begin.
	interceptor := func(next rpc.Handler) rpc.Handler {
		return func(ctx context.Context, call *rpc.Call) error {
			gauge := running.WithLabelValues(call.Method().String())
			gauge.Inc()
			defer gauge.Dec()
			return next(ctx, call)
		}
	}
	return []rpc.ServerOption{rpc.WithHook(hook), rpc.WithInterceptors(interceptor)}
}
