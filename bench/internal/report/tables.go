package report

import (
	"cmp"
	"fmt"
	"maps"
	"math"
	"slices"
	"strconv"
	"strings"

	"github.com/tensorbop/tensorbop/bench/internal/harness"
	"github.com/tensorbop/tensorbop/internal/testing/workloads"
)

// table writes Markdown whose first labels columns are text, and the rest figures.
func table(b *strings.Builder, labels int, head []string, rows [][]string) {
	rule := slices.Repeat([]string{"--:"}, len(head))
	copy(rule, slices.Repeat([]string{"---"}, labels))
	for _, row := range append([][]string{head, rule}, rows...) {
		fmt.Fprintf(b, "| %s |\n", strings.Join(row, " | "))
	}
	b.WriteString("\n")
}

// figure spells v with three significant digits, or as a whole number if it has more.
func figure(v float64) string {
	if v == 0 {
		return "0"
	}
	return strconv.FormatFloat(v, 'f', max(0, 2-int(math.Floor(math.Log10(v)))), 64)
}

func times(v float64) string { return figure(v) + "×" }

func duration(ns float64) string {
	for _, unit := range []string{"ns", "µs", "ms"} {
		if ns < 1000 {
			return figure(ns) + " " + unit
		}
		ns /= 1000
	}
	return figure(ns) + " s"
}

func throughput(r harness.Result) float64 { return float64(r.BytesPerOp) / r.NsPerOp }

func contenders(all []workload, keep func(harness.Result) bool) (names []string) {
	for _, r := range slices.Concat(all...) {
		if keep(r) && !slices.Contains(names, r.Contender) {
			names = append(names, r.Contender)
		}
	}
	return names
}

func cells(w workload, names []string, cell func(harness.Result) string) []string {
	row := []string{w.name()}
	for _, name := range names {
		text := ""
		if r, ok := w.find(name); ok {
			text = cell(r)
		}
		row = append(row, text)
	}
	return row
}

// timeTable has a row for each workload: our time, and the others' as multiples of it.
func timeTable(b *strings.Builder, all []workload) {
	names := contenders(all, func(harness.Result) bool { return true })
	var rows [][]string
	for _, w := range all {
		rows = append(rows, cells(w, names, func(r harness.Result) string {
			if r.Contender != ours {
				return times(w.speedup(r))
			}
			if r.AllocsPerOp > 0 {
				return fmt.Sprintf("%s, %g allocations", duration(r.NsPerOp), r.AllocsPerOp)
			}
			return duration(r.NsPerOp)
		}))
	}
	b.WriteString("Our time, and each other contender's as a multiple of it:\n\n")
	table(b, 1, append([]string{"Workload"}, names...), rows)
}

// paperTable sets our speed-up over Protocol Buffers beside that of the paper's C.
func paperTable(b *strings.Builder, all []workload) {
	var short []string
	for _, paper := range workloads.All() {
		i := slices.IndexFunc(all, func(w workload) bool { return w.name() == paper.Name })
		if i < 0 {
			continue
		}
		if r, ok := all[i].find("protobuf"); ok && all[i].speedup(r) < paper.Speedup {
			short = append(short, fmt.Sprintf("%s (%s against %s)", paper.Name, times(all[i].speedup(r)), times(paper.Speedup)))
		}
	}
	b.WriteString("The speed-up over protobuf is at least the paper's on every workload")
	if len(short) > 0 {
		b.WriteString(" but " + strings.Join(short, ", "))
	}
	b.WriteString(".\n\n")
}

func sizeTable(b *strings.Builder, all []workload) {
	const metric = "wire_bytes"
	names := contenders(all, func(r harness.Result) bool {
		return r.Metrics[metric] > 0 && !isLimit(r.Contender) && !strings.HasPrefix(r.Contender, ours+"-")
	})
	var rows [][]string
	for _, w := range all {
		rows = append(rows, cells(w, names, func(r harness.Result) string { return fmt.Sprintf("%.0f", r.Metrics[metric]) }))
	}
	b.WriteString("Bytes on the wire:\n\n")
	table(b, 1, append([]string{"Workload"}, names...), rows)
}

func bandwidthTable(b *strings.Builder, all []workload) {
	names := contenders(all, func(harness.Result) bool { return true })
	var rows [][]string
	for _, w := range all {
		floor, _ := w.find("floor")
		row := cells(w, names, func(r harness.Result) string { return figure(throughput(r)) })
		rows = append(rows, append(row, fmt.Sprintf("%.0f%%", 100*w.speedup(floor))))
	}
	b.WriteString("In GB/s:\n\n")
	table(b, 1, slices.Concat([]string{"Workload"}, names, []string{"Our share of the floor"}), rows)
}

var metricTitles = map[string]string{
	"cpu_s_per_gb": "CPU s/GB", "cpu_us_per_op": "CPU µs", "p50_us": "p50 µs", "p99_us": "p99 µs",
	"server_allocs": "Server allocs",
}

// detailTable has a row for each contender of each workload, with all its metrics.
func detailTable(b *strings.Builder, all []workload) {
	seen := map[string]float64{}
	for _, r := range slices.Concat(all...) {
		maps.Copy(seen, r.Metrics)
	}
	metrics := slices.Sorted(maps.Keys(seen))
	head := []string{"Workload", "Contender", "Time", "Against ours", "GB/s", "Allocs"}
	for _, m := range metrics {
		head = append(head, cmp.Or(metricTitles[m], strings.ReplaceAll(m, "_", " ")))
	}
	var rows [][]string
	for _, w := range all {
		for i, r := range w {
			row := []string{"", r.Contender, duration(r.NsPerOp), times(w.speedup(r)), "", ""}
			if !math.IsNaN(r.AllocsPerOp) {
				row[5] = fmt.Sprintf("%g", r.AllocsPerOp)
			}
			if i == 0 {
				row[0] = "**" + w.name() + "**"
			}
			if r.BytesPerOp > 0 {
				row[4] = figure(throughput(r))
			}
			for _, m := range metrics {
				text := ""
				if v, ok := r.Metrics[m]; ok {
					text = figure(v)
				}
				row = append(row, text)
			}
			rows = append(rows, row)
		}
	}
	table(b, 2, head, rows)
}

// standing says how we do against the best rival of each workload, and where that rival wins.
func standing(b *strings.Builder, all []workload) {
	var wins []string
	var logs []float64
	for _, w := range all {
		if rival, ok := w.bestRival(); ok {
			logs = append(logs, math.Log(w.speedup(rival)))
			if w.speedup(rival) < 1 {
				wins = append(wins, fmt.Sprintf("%s on %s (%.0f%% of our time)", rival.Contender, w.name(), 100*w.speedup(rival)))
			}
		}
	}
	if len(logs) < 2 {
		return
	}
	sum := 0.0
	for _, v := range logs {
		sum += v
	}
	fmt.Fprintf(b, "Against the best rival of each workload we are %s to %s as fast, and %s as a geometric mean. ",
		times(math.Exp(slices.Min(logs))), times(math.Exp(slices.Max(logs))), times(math.Exp(sum/float64(len(logs)))))
	if len(wins) == 0 {
		b.WriteString("No rival wins.\n")
	} else {
		b.WriteString("**A rival wins:** " + strings.Join(wins, "; ") + ".\n")
	}
}
