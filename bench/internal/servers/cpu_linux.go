package servers

import (
	"time"

	"golang.org/x/sys/unix"
)

// CPUTime returns the processor time that the server has used, the kernel's part included.
func (s *Server) CPUTime() time.Duration {
	var t unix.Timespec
	_ = unix.ClockGettime(int32(^s.pid<<3|2), &t) // the clock that clock_getcpuclockid gives for a process
	return time.Duration(t.Nano())
}
