package tensorrpc_test

import (
	"fmt"
	"os"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/tensorbop/tensorbop/internal/cast"
)

// asksForHugePages reports whether b starts in a mapping that has MADV_HUGEPAGE.
func asksForHugePages(t *testing.T, b []byte) bool {
	smaps, err := os.ReadFile("/proc/self/smaps")
	require.NoError(t, err)
	inside := false
	for line := range strings.Lines(string(smaps)) {
		var start, end uintptr
		if _, err := fmt.Sscanf(line, "%x-%x", &start, &end); err == nil {
			inside = start <= cast.Addr(b) && cast.Addr(b) < end
		} else if inside && strings.HasPrefix(line, "VmFlags:") {
			return strings.Contains(line, " hg")
		}
	}
	t.Skip("the kernel lists no flags for the heap") // under an emulator
	return false
}

// The kernel would otherwise refill that part of the heap once the runtime has given it back.
func TestAPullLeavesNoAdviceOnTheHeap(t *testing.T) {
	model, err := serveTensors(t, large()...).client.Pull(t.Context())
	require.NoError(t, err)
	for _, x := range model.Tensors {
		require.False(t, asksForHugePages(t, x.Data), x.Name)
	}
}
