//go:build unix && !linux

package tensorrpc

// hasAccessList does not look: each of these systems keeps its lists another way.
func hasAccessList(string) bool { return false }
