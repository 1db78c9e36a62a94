package tensorrpc

import "golang.org/x/sys/unix"

// hasAccessList reports whether more than its permission bits decides who may use path.
func hasAccessList(path string) bool {
	size, err := unix.Getxattr(path, "system.posix_acl_access", nil)
	return err == nil && size > 0
}
