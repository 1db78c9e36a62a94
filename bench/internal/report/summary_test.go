package report

import (
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/tensorbop/tensorbop/bench/internal/harness"
)

func TestTheSummaryNamesTheStrongestRivalAndNeedsEveryJob(t *testing.T) {
	var results []harness.Result
	for _, job := range jobs {
		for contender, ns := range map[string]float64{ours: 100, ours + "-other": 10, "raw": 20, job.usual: 300, "swift": 80} {
			results = append(results, harness.Result{Group: job.group, Workload: job.workload, Contender: contender, NsPerOp: ns})
		}
	}
	part, ok := summary(results)
	require.True(t, ok)
	require.Contains(t, part, "| Pull it over TLS | 100 ns | 3.00× nginx | 0.800× swift |\n")
	_, ok = summary(results[5:])
	require.False(t, ok)
}
