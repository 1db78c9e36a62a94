package congestion

import (
	"cmp"
	"fmt"
	"os"
	"strconv"
	"syscall"

	"golang.org/x/sys/unix"
)

// choose asks for cubic, which most systems default to, or for what the variable
// TENSORBOP_BENCH_CONGESTION names. A system that refuses does so for every socket.
func choose(fd int) {
	_ = unix.SetsockoptString(fd, unix.IPPROTO_TCP, unix.TCP_CONGESTION, cmp.Or(os.Getenv("TENSORBOP_BENCH_CONGESTION"), "cubic"))
}

// Control sets the congestion control of a dialer's or a listener's socket.
func Control(_, _ string, c syscall.RawConn) error {
	return c.Control(func(fd uintptr) { choose(int(fd)) })
}

// SetInChild sets the congestion control of the TCP sockets that a child process
// has open. The connections that its listeners accept later inherit the setting.
// Neither nginx, Redis nor "tensorbop serve" has an option for it.
func SetInChild(pid int) error {
	process, err := unix.PidfdOpen(pid, 0)
	if err != nil {
		return fmt.Errorf("pidfd_open: %w", err)
	}
	defer unix.Close(process)
	entries, err := os.ReadDir(fmt.Sprintf("/proc/%d/fd", pid))
	for _, entry := range entries {
		number, _ := strconv.Atoi(entry.Name())
		switch fd, err := unix.PidfdGetfd(process, number, 0); err {
		case nil:
			choose(fd)
			unix.Close(fd)
		case unix.EBADF: // closed meanwhile
		default:
			return fmt.Errorf("pidfd_getfd: %w", err)
		}
	}
	return err
}

// Name returns the name of the congestion control that this package sets.
func Name() string {
	fd, err := unix.Socket(unix.AF_INET, unix.SOCK_STREAM, 0)
	if err != nil {
		return "unknown"
	}
	defer unix.Close(fd)
	choose(fd)
	name, _ := unix.GetsockoptString(fd, unix.IPPROTO_TCP, unix.TCP_CONGESTION)
	return cmp.Or(name, "unknown")
}
