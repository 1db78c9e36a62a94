package liveness

import (
	"cmp"
	"syscall"
	"time"

	"golang.org/x/sys/unix"
)

// The kernel sends this many keep-alive probes past the limit, so that the watch
// is the first to notice a death, and can close the rest of the group.
const spareProbes = 2

// inspect returns how long the peer has been silent, and whether it owes an
// answer. Silence alone proves nothing, since a closed window may be probed only
// every two minutes.
func inspect(raw syscall.RawConn) (silent time.Duration, unanswered bool, err error) {
	var info *unix.TCPInfo
	closed := raw.Control(func(fd uintptr) { info, err = unix.GetsockoptTCPInfo(int(fd), unix.IPPROTO_TCP, unix.TCP_INFO) })
	if err = cmp.Or(closed, err); err != nil {
		return 0, false, err
	}
	silent = time.Duration(min(info.Last_ack_recv, info.Last_data_recv)) * time.Millisecond
	sent := time.Duration(info.Last_data_sent) * time.Millisecond
	// The latest probe or segment may still be on its way, so one alone does not count.
	dataUnanswered := info.Unacked > 0 && sent < silent && (sent >= time.Second || info.Retransmits >= 2 && info.Snd_wnd > 0)
	return silent, info.Probes >= 2 || dataUnanswered, nil
}

// probeOften caps the time between probes of a closed window, which otherwise
// doubles up to two minutes. Kernels before 6.15 lack the option.
//
// Servers do not use it: the kernel drops the unsent data of a closed socket once
// the cap is reached, and a slow reader would lose the end of its response.
func probeOften(raw syscall.RawConn, interval time.Duration) {
	const tcpRTOMaxMS = 44 // TCP_RTO_MAX_MS, which takes no less than a second
	_ = raw.Control(func(fd uintptr) {
		_ = unix.SetsockoptInt(int(fd), unix.IPPROTO_TCP, tcpRTOMaxMS, int(max(interval, time.Second).Milliseconds()))
	})
}
