package report

import (
	"cmp"
	"fmt"
	"slices"
	"strings"

	"github.com/tensorbop/tensorbop/bench/internal/harness"
)

// charts draws the groups that have a chart.
var charts = map[string]func([]workload) (title string, svg []byte){
	"transport": transportChart,
	"decode":    decodeChart,
	"bandwidth": bandwidthChart,
}

func colour(contender string) string {
	switch {
	case isOurs(contender):
		return blue
	case isLimit(contender):
		return lightGrey
	}
	return grey
}

func transportChart(all []workload) (string, []byte) {
	const title = "Between two processes on loopback (more is better)"
	perSecond := func(r harness.Result) float64 { return 1e6 / r.NsPerOp }
	var panels []panel
	for _, p := range []struct {
		workload, title string
		value           func(harness.Result) float64
	}{
		{"shard-1MiB", "1 MiB shards, GB/s", throughput},
		{"embedding-stream", "3 KB embeddings, thousands a second", perSecond},
		{"unary-1", "One caller, thousand calls a second", perSecond},
		{"unary-64", "64 callers, thousand calls a second", perSecond},
	} {
		i := slices.IndexFunc(all, func(w workload) bool { return w.name() == p.workload })
		if i < 0 {
			continue
		}
		var bars []bar
		for _, r := range all[i] {
			if !strings.HasPrefix(r.Contender, ours+"-") {
				bars = append(bars, bar{r.Contender, p.value(r), figure(p.value(r)), colour(r.Contender)})
			}
		}
		slices.SortStableFunc(bars, func(a, b bar) int { return cmp.Compare(b.value, a.value) })
		panels = append(panels, panel{p.title, bars})
	}
	return title, barChart(title, 2, panels)
}

func decodeChart(all []workload) (string, []byte) {
	const title = "Decoding: times as fast as the best Go rival on each workload"
	var bars []bar
	for _, w := range all {
		if rival, ok := w.bestRival(); ok {
			bars = append(bars, bar{w.name(), w.speedup(rival), times(w.speedup(rival)) + " " + rival.Contender, blue})
		}
	}
	return title, barChart(title, 1, []panel{{bars: bars}})
}

func bandwidthChart(all []workload) (string, []byte) {
	const title = "Decoding and reading every byte, as a share of the memory's speed"
	lines := []line{{label: "warm", colour: grey}, {label: "cold", colour: blue}}
	var ticks []string
	for i := range lines {
		ticks = nil
		for _, w := range all {
			floor, found := w.find("floor")
			if size, ok := strings.CutPrefix(w.name(), lines[i].label+"-"); ok && found {
				ticks = append(ticks, size)
				lines[i].percent = append(lines[i].percent, 100*w.speedup(floor))
			}
		}
		lines[i].label = fmt.Sprint(lines[i].label, " cache")
	}
	return title, lineChart(title, "Record size", ticks, lines)
}
