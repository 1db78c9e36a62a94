package vm

import (
	"math"
	"os"
	"path/filepath"
	"strconv"
	"strings"

	"golang.org/x/sys/unix"
)

// Remote reports whether f lies on a network or FUSE mount, where each page
// fault is a round trip.
func Remote(f *os.File) bool {
	const lustre, gpfs, beegfs = 0x0BD00BD0, 0x47504653, 0x19830326
	var fs unix.Statfs_t
	if unix.Fstatfs(int(f.Fd()), &fs) != nil {
		return false
	}
	switch uint32(fs.Type) { //nolint:unconvert,nolintlint // the field's type varies by CPU
	case unix.NFS_SUPER_MAGIC, unix.SMB_SUPER_MAGIC, unix.SMB2_SUPER_MAGIC, unix.CIFS_SUPER_MAGIC,
		unix.FUSE_SUPER_MAGIC, unix.V9FS_MAGIC, unix.CEPH_SUPER_MAGIC, unix.AFS_SUPER_MAGIC,
		lustre, gpfs, beegfs:
		return true
	}
	return false
}

// Memory returns the bytes of memory that the process can have: the machine's, or
// its control group's in a container or a service. It is 0 if that is not known.
func Memory() uint64 {
	var info unix.Sysinfo_t
	if unix.Sysinfo(&info) != nil {
		return 0
	}
	total := uint64(info.Totalram) * uint64(info.Unit) //nolint:unconvert,nolintlint // the field's type varies by CPU
	groups, _ := os.ReadFile("/proc/self/cgroup")      // without it, the root's limit still counts
	return min(total, groupLimit("/sys/fs/cgroup", string(groups)))
}

// groupLimit returns the least limit on memory of the process's control group and
// those above it, in either version of cgroups. Each line of groups is
// "id:controllers:path". A container may see only the top of that path.
func groupLimit(mount, groups string) uint64 {
	var v1, v2 string
	for line := range strings.SplitSeq(groups, "\n") {
		switch fields := strings.SplitN(line, ":", 3); {
		case len(fields) < 3:
		case fields[1] == "":
			v2 = fields[2]
		case fields[1] == "memory":
			v1 = fields[2]
		}
	}
	return min(leastAbove(mount, v2, "memory.max"), leastAbove(mount+"/memory", v1, "memory.limit_in_bytes"))
}

// leastAbove returns the least number in the files called name from mount/dir up to mount.
func leastAbove(mount, dir, name string) uint64 {
	least := uint64(math.MaxUint64)
	for dir = filepath.Clean("/" + dir); ; dir = filepath.Dir(dir) {
		if n, ok := readNumber(filepath.Join(mount, dir, name)); ok {
			least = min(least, n)
		}
		if dir == "/" {
			return least
		}
	}
}

func readNumber(path string) (uint64, bool) {
	text, err := os.ReadFile(path)
	if err != nil {
		return 0, false
	}
	n, err := strconv.ParseUint(strings.TrimSpace(string(text)), 10, 64)
	return n, err == nil
}
