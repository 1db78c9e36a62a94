package vm

import (
	"math"
	"os"
	"path/filepath"
	"testing"

	"github.com/stretchr/testify/require"
)

func TestCPUQuotaIsTheLeastOfAGroupAndThoseAboveIt(t *testing.T) {
	mount := t.TempDir()
	for name, text := range map[string]string{
		"cpu.max": "max 100000\n", "pod/cpu.max": "50000 100000\n", "pod/app/cpu.max": "200000 100000\n",
		"cpu/cpu.cfs_quota_us": "-1\n", "cpu/cpu.cfs_period_us": "100000\n",
		"cpu/old/cpu.cfs_quota_us": "75000\n", "cpu/old/cpu.cfs_period_us": "50000\n",
	} {
		require.NoError(t, os.MkdirAll(filepath.Dir(filepath.Join(mount, name)), 0o700))
		require.NoError(t, os.WriteFile(filepath.Join(mount, name), []byte(text), 0o600))
	}
	for groups, want := range map[string]float64{
		"0::/pod/app\n": 0.5, "3:cpuset:/\n2:cpu,cpuacct:/old\n0::/\n": 1.5, "3:cpuset:/old\n0::/other\n": math.Inf(1), "": math.Inf(1),
	} {
		require.Equal(t, want, groupQuota(mount, groups), groups) //nolint:testifylint // these are exact
	}
}
