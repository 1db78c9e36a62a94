package harness

import (
	"fmt"
	"os"
	"os/exec"
)

const childVariable = "TENSORBOP_BENCH_CHILD"

var children = map[string]func(args []string) error{}

// Child declares, at package level, work for a second process, such as a
// server. It returns a function that makes that process's command. The work
// should end when its standard input closes, so that it cannot outlive a crash.
func Child(name string, work func(args []string) error) func(args ...string) (*exec.Cmd, error) {
	children[name] = work
	return func(args ...string) (*exec.Cmd, error) {
		self, err := os.Executable()
		if err != nil {
			return nil, err
		}
		cmd := exec.Command(self, args...)
		cmd.Env = append(os.Environ(), childVariable+"="+name)
		cmd.Stderr = os.Stderr
		return cmd, nil
	}
}

// RunChild does the work of a process that [Child] made, under the same
// ballast as its parent, and exits. In any other process it returns at once.
func RunChild() {
	work, ok := children[os.Getenv(childVariable)]
	if !ok {
		return
	}
	childBallast = make([]byte, ballastBytes)
	if err := work(os.Args[1:]); err != nil {
		fmt.Fprintln(os.Stderr, "bench:", err)
		os.Exit(1)
	}
	os.Exit(0)
}

var childBallast []byte //nolint:unused // only ever held
