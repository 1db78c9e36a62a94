package atomicfile

import "testing"

// UseNamedFiles makes the rest of a test take the path of systems without O_TMPFILE.
func UseNamedFiles(t *testing.T) {
	preferUnnamed = false
	t.Cleanup(func() { preferUnnamed = true })
}
