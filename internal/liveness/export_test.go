package liveness

import (
	"net"
	"time"
)

// ProbeOften has conn retransmit at least once a second, where the kernel can.
func ProbeOften(conn net.Conn) {
	raw, _ := socketOf(conn).SyscallConn()
	probeOften(raw, time.Second)
}

// Checker returns the periodic check of a watch on conn.
func Checker(conn net.Conn) func() { return startWatch(conn, nil).check }
