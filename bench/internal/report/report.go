// Package report rewrites the tables and charts of docs/performance.md from a
// run's results. A group's part of that page lies between the lines
// "<!-- bench GROUP -->" and "<!-- end -->", and the rest is left as it is. The
// part "summary" is rewritten by a run that has all of its figures.
package report

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/tensorbop/tensorbop/bench/internal/harness"
)

const (
	ours      = "tensorbop"
	endMarker = "<!-- end -->"
)

// A workload is the results of its contenders.
type workload []harness.Result

func (w workload) name() string { return w[0].Workload }

func (w workload) find(contender string) (harness.Result, bool) {
	i := slices.IndexFunc(w, func(r harness.Result) bool { return r.Contender == contender })
	if i < 0 {
		return harness.Result{}, false
	}
	return w[i], true
}

// speedup returns how many times faster than r we are.
func (w workload) speedup(r harness.Result) float64 {
	our, _ := w.find(ours)
	return r.NsPerOp / our.NsPerOp
}

func (w workload) bestRival() (best harness.Result, ok bool) {
	for _, r := range w {
		if !isOurs(r.Contender) && !isLimit(r.Contender) && (!ok || r.NsPerOp < best.NsPerOp) {
			best, ok = r, true
		}
	}
	return best, ok
}

func isOurs(contender string) bool { return strings.HasPrefix(contender, ours) }

func isLimit(contender string) bool {
	return contender == "raw" || contender == "memmove" || contender == "floor"
}

// Write rewrites, in the folder docs, the part of each group that has results.
// The caption says where and how they were measured.
func Write(docs string, results []harness.Result, caption string) error {
	path := filepath.Join(docs, "performance.md")
	content, err := os.ReadFile(path)
	if err != nil {
		return err
	}
	page := string(content)
	for _, group := range split(results, func(r harness.Result) string { return r.Group }) {
		name := group[0].Group
		before, after, err := aroundPart(page, name)
		if err != nil {
			return err
		}
		part, err := section(docs, name, split(group, func(r harness.Result) string { return r.Workload }))
		if err != nil {
			return err
		}
		page = before + part + "\n" + caption + "\n" + after
	}
	if part, ok := summary(results); ok {
		before, after, err := aroundPart(page, "summary")
		if err != nil {
			return err
		}
		page = before + part + after
	}
	return os.WriteFile(path, []byte(page), 0o644)
}

// aroundPart returns what precedes and what follows a part of the page, with its markers.
func aroundPart(page, name string) (before, after string, err error) {
	marker := "<!-- bench " + name + " -->\n"
	before, rest, _ := strings.Cut(page, marker)
	_, after, found := strings.Cut(rest, endMarker)
	if !found {
		return "", "", fmt.Errorf("performance.md has no part for the group %s", name)
	}
	return before + marker, endMarker + after, nil
}

// split divides results into runs with the same key.
func split(results []harness.Result, key func(harness.Result) string) (runs []workload) {
	for i, r := range results {
		if i == 0 || key(r) != key(results[i-1]) {
			runs = append(runs, nil)
		}
		runs[len(runs)-1] = append(runs[len(runs)-1], r)
	}
	return runs
}

func section(docs, group string, workloads []workload) (string, error) {
	for _, w := range workloads {
		if _, ok := w.find(ours); !ok {
			return "", fmt.Errorf("%s/%s has no result for %s to compare with", group, w.name(), ours)
		}
	}
	var b strings.Builder
	if draw, ok := charts[group]; ok {
		title, svg := draw(workloads)
		if err := os.MkdirAll(filepath.Join(docs, "charts"), 0o755); err != nil {
			return "", err
		}
		if err := os.WriteFile(filepath.Join(docs, "charts", group+".svg"), svg, 0o644); err != nil {
			return "", err
		}
		fmt.Fprintf(&b, "![%s](charts/%s.svg)\n\n", title, group)
	}
	switch group {
	case "decode":
		timeTable(&b, workloads)
		paperTable(&b, workloads)
		sizeTable(&b, workloads)
	case "encode", "roundtrip", "convert", "bounds":
		timeTable(&b, workloads)
	case "bandwidth":
		bandwidthTable(&b, workloads)
	default:
		detailTable(&b, workloads)
	}
	standing(&b, workloads)
	return strings.TrimRight(b.String(), "\n") + "\n", nil
}
