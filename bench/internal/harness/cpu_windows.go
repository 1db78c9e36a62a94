package harness

import (
	"time"

	"golang.org/x/sys/windows"
)

// CPUTime returns the processor time that this process has used, the kernel's part included.
func CPUTime() (total time.Duration) {
	var created, exited, kernel, user windows.Filetime
	_ = windows.GetProcessTimes(windows.CurrentProcess(), &created, &exited, &kernel, &user)
	for _, t := range []windows.Filetime{kernel, user} {
		total += 100 * time.Duration(int64(t.HighDateTime)<<32|int64(t.LowDateTime))
	}
	return total
}
