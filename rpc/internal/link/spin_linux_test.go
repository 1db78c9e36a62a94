package link

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"testing"

	"github.com/stretchr/testify/require"
)

const groupVariable = "TENSORBOP_TEST_CGROUP"

// newCPUGroup makes a control group below the process's own, with a quota in
// microseconds for each 100 ms. It skips the test where that is not allowed.
func newCPUGroup(t *testing.T, quota int) string {
	own, _ := os.ReadFile("/proc/self/cgroup")
	parent, file := "/sys/fs/cgroup", "cpu.max"
	if v1 := regexp.MustCompile(`(?m):cpu(?:,\w+)?:(.*)$`).FindSubmatch(own); v1 != nil {
		parent, file = filepath.Join(parent, "cpu", string(v1[1])), "cpu.cfs_quota_us"
	} else if v2 := regexp.MustCompile(`(?m)^0::(.*)$`).FindSubmatch(own); v2 != nil {
		parent = filepath.Join(parent, string(v2[1]))
	}
	group, err := os.MkdirTemp(parent, "tensorbop-test")
	if err != nil {
		t.Skip(err)
	}
	t.Cleanup(func() { require.NoError(t, os.Remove(group)) })
	f, err := os.OpenFile(filepath.Join(group, file), os.O_WRONLY, 0)
	if err == nil {
		defer f.Close()
		_, err = fmt.Fprint(f, quota)
	}
	if err != nil {
		t.Skip(err)
	}
	return group
}

func TestPollingNeedsMoreThanOneCPU(t *testing.T) {
	if group := os.Getenv(groupVariable); group != "" {
		require.NoError(t, os.WriteFile(filepath.Join(group, "cgroup.procs"), fmt.Append(nil, os.Getpid()), 0))
		silent, open, err := os.Pipe()
		require.NoError(t, err)
		defer open.Close()
		var s spinner
		s.await(silent.Fd())
		fmt.Println("polled:", s.penalty > 0)
		return
	}
	for quota, polls := range map[int]bool{50_000: false, 100_000: false, 200_000: true} {
		child := exec.Command(os.Args[0], "-test.run=^"+t.Name()+"$")
		child.Env = append(os.Environ(), groupVariable+"="+newCPUGroup(t, quota), "GOMAXPROCS=2")
		output, err := child.CombinedOutput()
		if child.ProcessState == nil {
			t.Skip(err) // an emulated binary cannot start itself
		}
		require.Contains(t, string(output), fmt.Sprint("polled: ", polls), "a quota of %d µs", quota)
	}
}
