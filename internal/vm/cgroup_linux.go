package vm

import (
	"iter"
	"math"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
)

const cgroupMount = "/sys/fs/cgroup"

// ownGroups lists the process's control groups. Without that list, the limits of
// the root still count.
func ownGroups() string {
	groups, _ := os.ReadFile("/proc/self/cgroup")
	return string(groups)
}

// CPUQuota returns how many processors' time the process's control group may use,
// or infinity. GOMAXPROCS does not tell: Go keeps it at 2 or more under a quota.
func CPUQuota() float64 { return groupQuota(cgroupMount, ownGroups()) }

// groupLimit returns the least limit on memory of the process's control groups.
func groupLimit(mount, groups string) uint64 {
	least := uint64(math.MaxUint64)
	for dir := range groupFolders(mount, groups, "memory") {
		for _, limit := range readNumbers(dir, "memory.max", "memory.limit_in_bytes") {
			least = min(least, limit)
		}
	}
	return least
}

// groupQuota returns the least CPU quota of the process's control groups.
func groupQuota(mount, groups string) float64 {
	least := math.Inf(1)
	for dir := range groupFolders(mount, groups, "cpu") {
		if n := readNumbers(dir, "cpu.max", "cpu.cfs_quota_us", "cpu.cfs_period_us"); len(n) == 2 && n[1] > 0 {
			least = min(least, float64(n[0])/float64(n[1]))
		}
	}
	return least
}

// groupFolders yields the folders of the process's control group and those above
// it, in either version of cgroups. Each line of groups is "id:controllers:path".
// A container may see only the top of that path.
func groupFolders(mount, groups, controller string) iter.Seq[string] {
	paths := map[string]string{"": "/", controller: "/"} // by the folder below mount
	for line := range strings.SplitSeq(groups, "\n") {
		switch fields := strings.SplitN(line, ":", 3); {
		case len(fields) < 3:
		case fields[1] == "":
			paths[""] = fields[2]
		case slices.Contains(strings.Split(fields[1], ","), controller):
			paths[controller] = fields[2]
		}
	}
	return func(yield func(string) bool) {
		for root, path := range paths {
			for dir, more := filepath.Clean("/"+path), true; more; dir, more = filepath.Dir(dir), dir != "/" {
				if !yield(filepath.Join(mount, root, dir)) {
					return
				}
			}
		}
	}
}

// readNumbers returns the numbers in those of the files that exist. It leaves out
// "max" and -1, which mean no limit.
func readNumbers(dir string, names ...string) (numbers []uint64) {
	for _, name := range names {
		text, _ := os.ReadFile(filepath.Join(dir, name))
		for field := range strings.FieldsSeq(string(text)) {
			if n, err := strconv.ParseUint(field, 10, 64); err == nil {
				numbers = append(numbers, n)
			}
		}
	}
	return numbers
}
