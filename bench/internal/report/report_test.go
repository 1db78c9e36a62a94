package report_test

import (
	"encoding/xml"
	"os"
	"path/filepath"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/tensorbop/tensorbop/bench/internal/harness"
	"github.com/tensorbop/tensorbop/bench/internal/report"
)

func TestOnlyTheMeasuredGroupIsRewritten(t *testing.T) {
	docs := t.TempDir()
	page := filepath.Join(docs, "performance.md")
	const other = "<!-- bench encode -->\nkept\n<!-- end -->\n"
	require.NoError(t, os.WriteFile(page, []byte("Intro\n<!-- bench decode -->\nstale\n<!-- end -->\n"+other), 0o600))
	result := func(workload, contender string, ns float64) harness.Result {
		return harness.Result{Group: "decode", Workload: workload, Contender: contender, NsPerOp: ns}
	}
	require.NoError(t, report.Write(docs, []harness.Result{
		result("TreeWide", "tensorbop", 10), result("TreeWide", "protobuf", 80), result("TreeWide", "floor", 5),
		result("JsonSmall", "tensorbop", 2000), result("JsonSmall", "msgp", 1000),
	}, "On this machine."))

	content, err := os.ReadFile(page)
	require.NoError(t, err)
	for _, want := range []string{
		"Intro\n", "| TreeWide | 10.0 ns | 8.00× | 0.500× |  |\n", "| JsonSmall | 2.00 µs |",
		"but TreeWide (8.00× against 9.00×)", "2.00× as a geometric mean",
		"msgp on JsonSmall (50% of our time)", "On this machine.\n<!-- end -->\n" + other,
	} {
		require.Contains(t, string(content), want)
	}
	require.NotContains(t, string(content), "stale")
	svg, err := os.ReadFile(filepath.Join(docs, "charts", "decode.svg"))
	require.NoError(t, err)
	require.NoError(t, xml.Unmarshal(svg, new(struct{})))

	require.ErrorContains(t, report.Write(docs, []harness.Result{{Group: "store"}}, ""), "no part for the group store")
}
