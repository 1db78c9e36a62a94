// Package harness times contenders against each other fairly: each is checked
// first, all run in one process under one heap ballast, their samples are
// interleaved so that drift hits all alike, and the median sample counts.
package harness

import (
	"os"
	"slices"
	"time"
)

// Config is what the command line asks of every group.
type Config struct {
	// Quick asks for smaller data and fewer samples: about half a minute a group.
	Quick bool
	// Wants reports whether a contender will run, so that a Setup can skip costly ones.
	Wants func(contender string) bool
}

// Group is a family of workloads.
type Group struct {
	Name      string
	Workloads []Workload
	// Sample is how long one sample of one contender should take. Zero means 20 ms.
	Sample time.Duration
	// Turns multiplies the number of samples, for a group whose times vary much. Zero means 1.
	Turns int
}

// Workload is one job that several contenders do.
type Workload struct {
	Name string
	// Bytes is the payload of one operation, for throughput. Zero leaves that out.
	Bytes int64
	// Setup makes the data and the contenders. It runs only if the workload is selected.
	Setup func(*Env) ([]Contender, error)
	// Samples, unless zero, is the exact number of samples, for operations that are too slow
	// to warm up or cannot be repeated. Each has Ops operations, or one if that is zero. The
	// first samples are taken in the order of the contenders.
	Samples, Ops int
}

// Env serves one workload's Setup.
type Env struct {
	Config
	cleanups []func()
}

// Cleanup has f called when the workload ends, also after a failure, last in first out.
func (e *Env) Cleanup(f func()) { e.cleanups = append(e.cleanups, f) }

// Close runs the cleanups. A contender calls it on an Env of its own, for what must end
// before the workload does.
func (e *Env) Close() {
	for _, f := range slices.Backward(e.cleanups) {
		f()
	}
}

// TempDir returns a new folder, which is removed when the workload ends.
func (e *Env) TempDir() (string, error) {
	dir, err := os.MkdirTemp("", "tensorbop-bench-")
	if err == nil {
		e.Cleanup(func() { _ = os.RemoveAll(dir) })
	}
	return dir, err
}

// Contender is one way to do a workload. Ours is "tensorbop", and its variants
// start with "tensorbop-". A limit that is no rival is "raw", "memmove" or "floor".
type Contender struct {
	Name string
	// Check proves, untimed, that the contender gives the right result. It is required.
	Check func() error
	// Run does n operations.
	Run func(n int) error
	// Timed replaces Run for a contender that has its own clock, such as another process.
	Timed func(n int) (time.Duration, error)
	// Start, if set, is called between warm-up and the first sample.
	Start func()
	// Metrics, if set, gives further figures, such as "p99_us" or "wire_bytes",
	// for the ops operations since Start.
	Metrics func(ops int) map[string]float64
}

// Result is one contender's figure on one workload.
type Result struct {
	Group       string             `json:"group"`
	Workload    string             `json:"workload"`
	Contender   string             `json:"contender"`
	NsPerOp     float64            `json:"ns_per_op"`
	AllocsPerOp float64            `json:"allocs_per_op"`
	BytesPerOp  int64              `json:"bytes_per_op,omitempty"`
	Metrics     map[string]float64 `json:"metrics,omitempty"`
}
