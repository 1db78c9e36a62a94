//go:build unix

package mmap

import (
	"errors"
	"os"
	"time"

	"golang.org/x/sys/unix"
)

// stampOf avoids [os.File.Stat], which allocates.
func stampOf(f *os.File) (stamp, error) {
	var st unix.Stat_t
	err := unix.Fstat(int(f.Fd()), &st)
	for errors.Is(err, unix.EINTR) {
		err = unix.Fstat(int(f.Fd()), &st)
	}
	return stamp{st.Size, time.Unix(st.Mtim.Unix())}, os.NewSyscallError("fstat", err)
}
