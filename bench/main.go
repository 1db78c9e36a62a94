// Command bench measures tensorbop against its rivals, in one run with the
// contenders interleaved. Only ratios within a run mean anything.
//
//	go -C bench run . [-run REGEXP] [-quick] [-json] [-report]
package main

import (
	"encoding/json"
	"flag"
	"fmt"
	"io"
	"maps"
	"math"
	"os"
	"regexp"
	"runtime/pprof"
	"slices"

	"github.com/tensorbop/tensorbop/bench/internal/harness"
	"github.com/tensorbop/tensorbop/bench/internal/report"
)

var (
	runFlag       = flag.String("run", "", "run only the workloads whose `regexp` matches group/workload")
	contenderFlag = flag.String("contender", "", "run only the contenders that match this `regexp`")
	quickFlag     = flag.Bool("quick", false, "smaller data and fewer samples: about half a minute a group")
	jsonFlag      = flag.Bool("json", false, "print one JSON object a line")
	reportFlag    = flag.Bool("report", false, "rewrite the tables and charts of ../docs/performance.md for the groups that ran")
	inputFlag     = flag.String("input", "", "measure nothing, and report the JSON results in `file`, such as the Python client's")
	profileFlag   = flag.String("cpuprofile", "", "write a CPU profile of this process to `file`")
)

func main() {
	harness.RunChild()
	flag.Parse()
	if err := run(); err != nil {
		fmt.Fprintln(os.Stderr, "bench:", err)
		os.Exit(1)
	}
}

func run() error {
	if *inputFlag != "" {
		return reportFile(*inputFlag)
	}
	workloads, err := regexp.Compile(*runFlag)
	if err != nil {
		return fmt.Errorf("-run: %w", err)
	}
	contenders, err := regexp.Compile(*contenderFlag)
	if err != nil {
		return fmt.Errorf("-contender: %w", err)
	}
	if *profileFlag != "" {
		f, err := os.Create(*profileFlag)
		if err != nil {
			return err
		}
		defer f.Close()
		if err := pprof.StartCPUProfile(f); err != nil {
			return err
		}
		defer pprof.StopCPUProfile()
	}
	show := printText
	if *jsonFlag {
		show = printJSON
	}
	config := harness.Config{Quick: *quickFlag, Wants: contenders.MatchString}
	var all []harness.Result
	for _, g := range groups() {
		for _, w := range g.Workloads {
			name := g.Name + "/" + w.Name
			if !workloads.MatchString(name) {
				continue
			}
			results, err := harness.Measure(g, w, config)
			if err != nil {
				return fmt.Errorf("%s: %w", name, err)
			}
			if err := show(os.Stdout, results); err != nil {
				return err
			}
			all = append(all, results...)
		}
	}
	if len(all) == 0 {
		return fmt.Errorf("nothing matches -run %q and -contender %q", *runFlag, *contenderFlag)
	}
	if *reportFlag {
		return report.Write("../docs", all, caption())
	}
	return nil
}

func reportFile(path string) error {
	f, err := os.Open(path)
	if err != nil {
		return err
	}
	defer f.Close()
	var all []harness.Result
	for in := json.NewDecoder(f); in.More(); {
		r := harness.Result{AllocsPerOp: math.NaN()} // unless they were counted
		if err := in.Decode(&r); err != nil {
			return fmt.Errorf("%s: %w", path, err)
		}
		all = append(all, r)
	}
	return report.Write("../docs", all, caption())
}

func printJSON(w io.Writer, results []harness.Result) error {
	for _, r := range results {
		if err := json.NewEncoder(w).Encode(r); err != nil {
			return err
		}
	}
	return nil
}

// printText shows one workload, with each contender's time as a multiple of ours.
func printText(w io.Writer, results []harness.Result) error {
	ours := slices.IndexFunc(results, func(r harness.Result) bool { return r.Contender == "tensorbop" })
	var text []byte
	for i, r := range results {
		if i == 0 {
			text = fmt.Appendf(text, "%s/%s\n", r.Group, r.Workload)
		}
		text = fmt.Appendf(text, "  %-22s %14.2f ns/op %8.2f allocs", r.Contender, r.NsPerOp, r.AllocsPerOp)
		if ours >= 0 {
			text = fmt.Appendf(text, " %8.2f× our time", r.NsPerOp/results[ours].NsPerOp)
		}
		if r.BytesPerOp > 0 {
			text = fmt.Appendf(text, " %9.2f GB/s", float64(r.BytesPerOp)/r.NsPerOp)
		}
		for _, name := range slices.Sorted(maps.Keys(r.Metrics)) {
			text = fmt.Appendf(text, "  %s=%.4g", name, r.Metrics[name])
		}
		text = append(text, '\n')
	}
	_, err := w.Write(text)
	return err
}
