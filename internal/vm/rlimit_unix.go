//go:build linux || darwin || freebsd

package vm

import (
	"fmt"
	"math"

	"golang.org/x/sys/unix"
)

// lockLimit gives the value of RLIMIT_MEMLOCK as an aside for an error.
func lockLimit() string {
	var limit unix.Rlimit
	if unix.Getrlimit(unix.RLIMIT_MEMLOCK, &limit) != nil || limit.Cur >= math.MaxInt64 {
		return ", now unlimited,"
	}
	return fmt.Sprintf(", now %d bytes,", limit.Cur)
}
