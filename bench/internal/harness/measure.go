package harness

import (
	"cmp"
	"errors"
	"fmt"
	"math"
	"runtime"
	"slices"
	"time"
)

const (
	defaultSample = 20 * time.Millisecond
	quickRounds   = 5
	fullRounds    = 15
	// A tiny heap makes the collector run constantly, which slows whoever allocates.
	ballastBytes = 256 << 20
)

// entry is a contender under measurement.
type entry struct {
	Contender
	n       int       // operations in a sample
	samples []float64 // nanoseconds an operation
	allocs  []float64
}

// Measure runs one workload of a group.
func Measure(g Group, w Workload, config Config) ([]Result, error) {
	ballast := make([]byte, ballastBytes)
	defer runtime.KeepAlive(ballast)

	env := &Env{Config: config}
	defer env.Close()
	contenders, err := w.Setup(env)
	if err != nil {
		return nil, err
	}
	var entries []*entry
	for _, c := range contenders {
		if config.Wants(c.Name) {
			e := &entry{Contender: c}
			if w.Samples > 0 {
				e.n = cmp.Or(w.Ops, 1)
			}
			if err := e.prepare(cmp.Or(g.Sample, defaultSample)); err != nil {
				return nil, fmt.Errorf("%s: %w", c.Name, err)
			}
			entries = append(entries, e)
		}
	}
	rounds := fullRounds
	if config.Quick {
		rounds = quickRounds
	}
	rounds = cmp.Or(w.Samples, rounds*cmp.Or(g.Turns, 1))
	for round := range rounds {
		for i := range entries {
			e := entries[(i+round)%len(entries)] // each takes a turn at going first
			if err := e.sample(); err != nil {
				return nil, fmt.Errorf("%s: %w", e.Name, err)
			}
		}
	}
	results := make([]Result, len(entries))
	for i, e := range entries {
		results[i] = Result{
			Group: g.Name, Workload: w.Name, Contender: e.Name, BytesPerOp: w.Bytes,
			NsPerOp: median(e.samples), AllocsPerOp: math.Round(median(e.allocs)*100) / 100,
		}
		if e.Metrics != nil {
			results[i].Metrics = e.Metrics(e.n * rounds)
		}
	}
	return results, nil
}

// prepare checks the contender. Unless n is set, it then warms the contender while finding
// how many operations fill a sample.
func (e *entry) prepare(sample time.Duration) error {
	if e.Check == nil {
		return errors.New("no Check: an unchecked result is not timed")
	}
	if err := e.Check(); err != nil {
		return fmt.Errorf("wrong result: %w", err)
	}
	if e.Start != nil {
		defer e.Start()
	}
	if e.n > 0 {
		return nil
	}
	if _, err := e.time(1); err != nil {
		return err
	}
	for e.n = 1; ; e.n *= 4 {
		took, err := e.time(e.n)
		if err != nil {
			return err
		}
		if took >= sample/4 {
			e.n = max(1, int(float64(e.n)*float64(sample)/float64(took)))
			return nil
		}
	}
}

func (e *entry) time(n int) (time.Duration, error) {
	if e.Timed != nil {
		return e.Timed(n)
	}
	start := time.Now()
	err := e.Run(n)
	return time.Since(start), err
}

func (e *entry) sample() error {
	var before, after runtime.MemStats
	runtime.ReadMemStats(&before)
	took, err := e.time(e.n)
	runtime.ReadMemStats(&after)
	e.samples = append(e.samples, float64(took)/float64(e.n))
	e.allocs = append(e.allocs, float64(after.Mallocs-before.Mallocs)/float64(e.n))
	return err
}

func median(values []float64) float64 {
	return slices.Sorted(slices.Values(values))[len(values)/2]
}
