// Package metrics reports a server to Prometheus: its calls, the version that it
// serves, and how well it follows. docs/monitoring.md lists the metrics.
//
// No caller can add a series: all unknown methods share one label, and no label holds
// text from a request.
package metrics

import (
	"context"
	"sync"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/tensorbop/tensorbop/rpc"
)

const namespace = "tensorbop"

// ServerOptions returns the options with which a server reports its calls to registry.
// Several servers may share the options. Like every function here, it panics if registry
// has the metrics already; [prometheus.WrapRegistererWith] tells two sets apart.
func ServerOptions(registry prometheus.Registerer) []rpc.ServerOption {
	c := &calls{
		ended: prometheus.NewCounterVec(prometheus.CounterOpts{
			Namespace: namespace, Name: "calls_total", Help: "Calls that have ended, refused ones too.",
		}, []string{"method", "code"}),
		bytes: prometheus.NewCounterVec(prometheus.CounterOpts{
			Namespace: namespace, Name: "message_bytes_total", Help: "Bytes of messages on the wire, counted when their call ends.",
		}, []string{"method", "direction"}),
		seconds: prometheus.NewHistogramVec(prometheus.HistogramOpts{
			Namespace: namespace, Name: "call_duration_seconds", Help: "Time from a call's header to its last frame.",
			Buckets: durationBuckets,
		}, []string{"method"}),
		running: prometheus.NewGaugeVec(prometheus.GaugeOpts{
			Namespace: namespace, Name: "running_calls", Help: "Calls whose handlers are running.",
		}, []string{"method"}),
	}
	registry.MustRegister(c.ended, c.bytes, c.seconds, c.running)
	return []rpc.ServerOption{rpc.WithHook(c.record), rpc.WithInterceptors(c.intercept)}
}

// durationBuckets span a lookup and a pull of a large model.
var durationBuckets = []float64{
	10e-6, 25e-6, 50e-6, 100e-6, 250e-6, 500e-6, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 10, 60, 300,
}

type calls struct {
	ended, bytes *prometheus.CounterVec
	seconds      *prometheus.HistogramVec
	running      *prometheus.GaugeVec
	methods      sync.Map // from *rpc.Method to *series
}

// series are the metrics of one method, so that a call need not look them up by label.
type series struct {
	succeeded, sent, received prometheus.Counter
	seconds                   prometheus.Observer
	running                   prometheus.Gauge
}

func (c *calls) of(method *rpc.Method) *series {
	known, ok := c.methods.Load(method)
	if !ok {
		name := method.String()
		known, _ = c.methods.LoadOrStore(method, &series{
			succeeded: c.ended.WithLabelValues(name, rpc.OK.String()),
			sent:      c.bytes.WithLabelValues(name, "sent"),
			received:  c.bytes.WithLabelValues(name, "received"),
			seconds:   c.seconds.WithLabelValues(name),
			running:   c.running.WithLabelValues(name),
		})
	}
	return known.(*series)
}

func (c *calls) record(_ context.Context, stats rpc.Stats) {
	s := c.of(stats.Method)
	s.sent.Add(float64(stats.BytesSent))
	s.received.Add(float64(stats.BytesReceived))
	s.seconds.Observe(stats.Duration.Seconds())
	if stats.Code == rpc.OK {
		s.succeeded.Inc()
	} else {
		c.ended.WithLabelValues(stats.Method.String(), stats.Code.String()).Inc()
	}
}

func (c *calls) intercept(next rpc.Handler) rpc.Handler {
	return func(ctx context.Context, call *rpc.Call) error {
		running := c.of(call.Method()).running
		running.Inc()
		defer running.Dec()
		return next(ctx, call)
	}
}
