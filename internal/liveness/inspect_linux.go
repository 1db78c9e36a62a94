package liveness

import (
	"cmp"
	"sync"
	"syscall"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"
)

// The kernel sends this many keep-alive probes past the limit, so that the watch
// is the first to notice a death, and can close the rest of the group.
const spareProbes = 2

// An inspector follows the kernel's counters of one socket.
type inspector struct {
	mu       sync.Mutex
	at       time.Time // of the last look
	progress uint64    // the bytes that had been received or acknowledged by then
	segments uint32    // the data segments that had come by then

	heard     time.Time // when the peer last showed that it gets our packets
	repeating bool      // since then it has only repeated data that we have

	read   func(fd uintptr) // readCounters, bound once, so that a look allocates nothing
	info   unix.TCPInfo
	unread int // the bytes in the receive queue
	err    error
}

func (s *inspector) readCounters(fd uintptr) {
	size := uint32(unix.SizeofTCPInfo) // unix.GetsockoptTCPInfo would allocate
	_, _, errno := unix.Syscall6(unix.SYS_GETSOCKOPT, fd, unix.IPPROTO_TCP, unix.TCP_INFO,
		uintptr(unsafe.Pointer(&s.info)), uintptr(unsafe.Pointer(&size)), 0)
	if errno != 0 {
		s.err = errno
	}
	s.unread, _ = unix.IoctlGetInt(int(fd), unix.SIOCINQ)
}

// inspect returns how long the peer has been silent, and whether it owes an
// answer. Silence alone proves nothing, since a closed window may be probed only
// every two minutes.
func (s *inspector) inspect(raw syscall.RawConn) (silent time.Duration, unanswered bool, err error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.read == nil {
		s.read = s.readCounters
	}
	if closed := raw.Control(s.read); closed != nil || s.err != nil {
		return 0, false, cmp.Or(closed, s.err)
	}
	info, unread := &s.info, s.unread
	const tick = 10 * time.Millisecond // the kernel's times are this coarse at most
	now, progress := time.Now(), info.Bytes_acked+info.Bytes_received
	packet := now.Add(-time.Duration(min(info.Last_ack_recv, info.Last_data_recv)) * time.Millisecond)
	haveRoom := unread == 0 || unread < 16<<10 && info.Rcv_wnd >= 32<<10 // older kernels report no window
	switch {
	case progress == s.progress && info.Data_segs_in != s.segments && haveRoom:
		// We have room, and the peer retransmits: only its direction of the path works.
		s.repeating = true
	case progress != s.progress || packet.After(s.at.Add(tick)) || !s.repeating:
		s.heard, s.repeating = packet, false
	}
	s.at, s.progress, s.segments = now, progress, info.Data_segs_in

	silent = now.Sub(s.heard)
	sent := time.Duration(info.Last_data_sent) * time.Millisecond
	// The latest probe or segment may still be on its way, so one alone does not count.
	dataUnanswered := info.Unacked > 0 && sent+2*tick < silent && (sent >= time.Second || info.Retransmits >= 2 && info.Snd_wnd > 0)
	return silent, info.Probes >= 2 || dataUnanswered || s.repeating, nil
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
