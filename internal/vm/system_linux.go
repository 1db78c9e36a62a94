package vm

import (
	"os"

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
	return min(total, groupLimit(cgroupMount, ownGroups()))
}
