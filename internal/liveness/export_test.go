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
