//go:build !linux

package servers

import "time"

// CPUTime returns 0: another process's processor time is read only on Linux.
func (*Server) CPUTime() time.Duration { return 0 }
