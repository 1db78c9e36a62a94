package transport

import (
	"cmp"
	"os"
	"syscall"

	"golang.org/x/sys/unix"
)

// choose asks for cubic, which most systems default to, or for what the variable
// TENSORBOP_BENCH_CONGESTION names. A system that refuses does so for every socket.
func choose(fd int) {
	_ = unix.SetsockoptString(fd, unix.IPPROTO_TCP, unix.TCP_CONGESTION, cmp.Or(os.Getenv("TENSORBOP_BENCH_CONGESTION"), "cubic"))
}

func setCongestion(_, _ string, c syscall.RawConn) error {
	return c.Control(func(fd uintptr) { choose(int(fd)) })
}

// Congestion returns the name of the congestion control that the group's sockets have.
func Congestion() string {
	fd, err := unix.Socket(unix.AF_INET, unix.SOCK_STREAM, 0)
	if err != nil {
		return "unknown"
	}
	defer unix.Close(fd)
	choose(fd)
	name, _ := unix.GetsockoptString(fd, unix.IPPROTO_TCP, unix.TCP_CONGESTION)
	return cmp.Or(name, "unknown")
}
