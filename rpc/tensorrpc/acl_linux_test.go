package tensorrpc_test

import (
	"encoding/binary"
	"testing"

	"github.com/stretchr/testify/require"
	"golang.org/x/sys/unix"
)

// With an access list, the group's permission bits show the list's mask.
func TestHandOverDoesNotTakeAnAccessListForTheGroup(t *testing.T) {
	const version, noID, read = 2, 1<<32 - 1, 4
	list, err := binary.Append([]byte{version, 0, 0, 0}, binary.LittleEndian, []struct {
		Tag, Permissions uint16
		ID               uint32
	}{
		{0x01, read, noID}, // the owner
		{0x02, read, 1234}, // one more user
		{0x04, 0, noID},    // the group
		{0x10, read, noID}, // the mask
		{0x20, 0, noID},    // anyone else
	})
	require.NoError(t, err)
	f := publicFile(t)
	if err := unix.Setxattr(f.Name(), "system.posix_acl_access", list, 0); err != nil {
		t.Skipf("no access lists here: %v", err)
	}
	require.Equal(t, [3]bool{true, false, false}, readers(t, f))
}
