package limittest

import (
	"os"
	"os/exec"
	"runtime"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

var sink []byte

// TestSubject is what TestRunFails runs to see it fail. By itself it shows that
// memory below the cap, and garbage above it, pass.
func TestSubject(t *testing.T) {
	Run(t, 64<<20, func(t *testing.T) {
		switch os.Getenv("FAULT") {
		case "memory":
			sink = make([]byte, 80<<20)
		case "assertion":
			t.Error("a wrong value")
		default:
			for range 200 {
				sink = make([]byte, 4<<20)
			}
		}
	})
}

func TestRunFails(t *testing.T) {
	if testing.Short() || runtime.GOOS != "linux" {
		t.Skip("it needs a cap on memory")
	}
	for fault, want := range map[string]string{"memory": "64 MiB of memory", "assertion": "a wrong value"} {
		cmd := exec.CommandContext(t.Context(), os.Args[0], "-test.run=^TestSubject$")
		cmd.Env = append(os.Environ(), "FAULT="+fault)
		output, err := cmd.CombinedOutput()
		require.Error(t, err, fault)
		assert.Contains(t, string(output), want)
	}
}

func TestQuadraticAllocationIsOutOfProportion(t *testing.T) {
	cost := func(size int) uint64 { return allocated(func() { sink = make([]byte, size) }) }
	assert.True(t, inProportion(cost(100_000), cost(1_000_000)))
	assert.False(t, inProportion(cost(100_000), cost(10_000_000)))
}
