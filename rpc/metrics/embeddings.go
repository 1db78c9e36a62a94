package metrics

import (
	"github.com/prometheus/client_golang/prometheus"

	"github.com/tensorbop/tensorbop/rpc/embedrpc"
)

// WatchEmbeddings reports the queue, the batches and the requests of an Embeddings service.
func WatchEmbeddings(registry prometheus.Registerer, service *embedrpc.Service) {
	var (
		depth    = describe("embed_queue_depth", "Texts that wait for the model.")
		running  = describe("embed_running_batches", "Batches that the model is working on.")
		sizes    = describe("embed_batch_size", "Texts in each batch that the model was given.")
		seconds  = describe("embed_model_seconds_total", "Time spent in the model.")
		requests = describe("embed_requests_total", "Requests for embeddings that have ended, over RPC and HTTP.", "code")
	)
	registry.MustRegister(&reader{[]*prometheus.Desc{depth, running, sizes, seconds, requests}, func(out chan<- prometheus.Metric) {
		stats, buckets := service.Stats(), map[float64]uint64{}
		for i, n := range stats.BatchSizes {
			buckets[float64(int(1)<<i)] = uint64(n)
		}
		out <- gauge(depth, stats.Queued)
		out <- gauge(running, stats.Running)
		out <- prometheus.MustNewConstHistogram(sizes, uint64(stats.Batches), float64(stats.Texts), buckets)
		out <- prometheus.MustNewConstMetric(seconds, prometheus.CounterValue, stats.ModelTime.Seconds())
		for code, n := range stats.Requests {
			out <- counter(requests, n, code.String())
		}
	}})
}
