package metrics

import (
	"context"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/tensorbop/tensorbop/rpc/tensorrpc"
	"github.com/tensorbop/tensorbop/tensor/repo"
)

func describe(name, help string, labels ...string) *prometheus.Desc {
	return prometheus.NewDesc(namespace+"_"+name, help, labels, nil)
}

// A reader is a collector that reads its values at each scrape.
type reader struct {
	descriptions []*prometheus.Desc
	read         func(chan<- prometheus.Metric)
}

func (r *reader) Collect(out chan<- prometheus.Metric) { r.read(out) }

func (r *reader) Describe(out chan<- *prometheus.Desc) {
	for _, d := range r.descriptions {
		out <- d
	}
}

func gauge[N int | int64 | float64](d *prometheus.Desc, value N, labels ...string) prometheus.Metric {
	return prometheus.MustNewConstMetric(d, prometheus.GaugeValue, float64(value), labels...)
}

func counter(d *prometheus.Desc, value int64, labels ...string) prometheus.Metric {
	return prometheus.MustNewConstMetric(d, prometheus.CounterValue, float64(value), labels...)
}

// WatchTensors reports the version of the catalogue that service serves. The series is
// absent while that version is being computed, and a new version replaces it.
func WatchTensors(registry prometheus.Registerer, service *tensorrpc.Service) {
	info := describe("version_info", "Always 1. The label is the digest of the served catalogue.", "version")
	registry.MustRegister(&reader{[]*prometheus.Desc{info}, func(out chan<- prometheus.Metric) {
		ctx, cancel := context.WithTimeout(context.Background(), 250*time.Millisecond)
		defer cancel()
		if version, err := service.Version(ctx); err == nil {
			out <- gauge(info, 1, version)
		}
	}})
}

// WatchFollower reports which version a follower holds, and how far behind it is.
func WatchFollower(registry prometheus.Registerer, follower *repo.Follower) {
	var (
		held    = describe("follower_version", "The number of the version that the follower holds, or 0.")
		latest  = describe("follower_latest_version", "The number of the version that the origin last reported, or 0.")
		lag     = describe("follower_lag_seconds", "How long the follower has been behind its origin, as far as it knows.")
		failing = describe("follower_failing", "1 while the origin cannot be reached, or its version cannot be fetched.")
		files   = describe("follower_files_total", "Files that the follower has fetched, by a patch or whole.", "by")
		bytes   = describe("follower_patch_bytes_total", "Bytes of the patches that the follower has applied.")
	)
	registry.MustRegister(&reader{[]*prometheus.Desc{held, latest, lag, failing, files, bytes}, func(out chan<- prometheus.Metric) {
		status, failed := follower.Status(), 0
		if status.Err != nil {
			failed = 1
		}
		out <- gauge(held, status.Version.Number)
		out <- gauge(latest, status.Latest.Number)
		out <- gauge(lag, status.Lag.Seconds())
		out <- gauge(failing, failed)
		out <- counter(files, status.Patched, "patch")
		out <- counter(files, status.Whole, "whole")
		out <- counter(bytes, status.PatchBytes)
	}})
}
