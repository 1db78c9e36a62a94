// Package limittest tests the limits that docs/limits.md lists: that input just
// past one is refused in bounded memory and time, and that below it the work
// grows in proportion to the input.
package limittest

import (
	"context"
	"os"
	"os/exec"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
)

const (
	// childVariable holds the name of the test that a child process is to run.
	childVariable = "TENSORBOP_LIMIT_TEST"
	// timeCap is far above any test's need, so that only a hang or a blow-up meets it.
	timeCap = 2 * time.Minute
)

// Run runs body in a process of its own, and fails t if body fails, takes two
// minutes, or on Linux takes memory bytes more than the process began with. Memory
// counts once it is allocated, touched or not; read-only mappings do not count.
//
// The rest of t runs in that process too, so Run must be all that t does. It skips
// under -short, which the race detector's and the emulators' runs use.
//
// The last arguments name the rows of docs/limits.md that body tests, by their
// first cells. A test in the module's root looks for them in the source.
func Run(t *testing.T, memory int64, body func(t *testing.T), _ ...string) {
	t.Helper()
	if testing.Short() {
		t.Skip("a test of a limit needs a process of its own")
	}
	if child, isChild := os.LookupEnv(childVariable); isChild {
		if child != t.Name() {
			t.Skip("this process is another test's")
		}
		capMemory(t, memory)
		body(t)
		return
	}
	output, err := rerun(t.Context(), t.Name())
	require.NoError(t, err, "under caps of %v and %d MiB of memory, past which the runtime crashes:\n%.4000s", timeCap, memory>>20, output)
	if strings.Contains(output, "--- SKIP: "+t.Name()+" (") {
		t.Skip(output)
	}
	require.Contains(t, output, "--- PASS: "+t.Name()+" (", "the test did not run in its process")
}

// rerun runs the named test of this binary, and returns all that it printed.
func rerun(ctx context.Context, name string) (string, error) {
	self, err := os.Executable()
	if err != nil {
		return "", err
	}
	levels := strings.Split(name, "/")
	for i, level := range levels {
		levels[i] = "^" + regexp.QuoteMeta(level) + "$"
	}
	cmd := exec.CommandContext(ctx, self, "-test.v", "-test.timeout="+timeCap.String(), "-test.run="+strings.Join(levels, "/"))
	// The runtime's threads take their stacks from the cap, so their number is fixed.
	cmd.Env = append(os.Environ(), childVariable+"="+name, "GOMAXPROCS=2", "MALLOC_ARENA_MAX=1")
	cmd.WaitDelay = time.Second
	output, err := cmd.CombinedOutput()
	return string(output), err
}
