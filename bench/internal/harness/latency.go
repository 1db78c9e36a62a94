package harness

import (
	"slices"
	"time"
)

// CallMetrics returns the figures of calls that took these times, and in all this
// much processor time. It sorts latencies.
func CallMetrics(latencies []time.Duration, cpu time.Duration) map[string]float64 {
	slices.Sort(latencies)
	n := len(latencies)
	return map[string]float64{
		"cpu_us_per_op": float64(cpu) / 1e3 / float64(n),
		"p50_us":        float64(latencies[n/2]) / 1e3,
		"p99_us":        float64(latencies[n*99/100]) / 1e3,
	}
}
