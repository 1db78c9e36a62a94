package link

import (
	"net"
	"runtime"
	"sync"
	"sync/atomic"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/tensorbop/tensorbop/internal/checked"
	"github.com/tensorbop/tensorbop/internal/vm"
)

const (
	// Putting a thread to sleep and waking it takes about this long, and as much
	// processor time, above all in a virtual machine.
	spinTime = 60 * time.Microsecond
	// A large message takes longer to make and to use, so each byte of the last
	// exchange adds to the time, up to maxSpinTime.
	spinPerByte = 4 * time.Nanosecond
	maxSpinTime = 200 * time.Microsecond
	// Less input than this wakes nobody while a socket is muted. More would make the
	// kernel resize the default receive buffer.
	mutedLowWater = 40 << 10
	// The most waits that go without spinning after it has failed.
	maxSkip = 255
	// After this many quick answers in a row, a late one is taken for a hiccup and
	// gets maxSpinTime, since one sleep tends to make the peer's spin fail too.
	steadyStreak = 16

	// A yield that lasts this long has lost a time slice to a busy thread, where a
	// sleeper would have been woken at once. If that recurs within lossWindow spins,
	// the machine is taken to be full, and up to maxLossSkip waits go without spinning.
	lostSliceTime = time.Millisecond
	lossWindow    = 256
	maxLossSkip   = 4096
)

var (
	processors = runtime.GOMAXPROCS(0)
	// On a single processor, polling keeps the peer from running. Under a quota of
	// one CPU or less, it uses up time for which the whole process is then throttled.
	canSpin  = sync.OnceValue(func() bool { return processors > 1 && vm.CPUQuota() > 1 })
	spinning atomic.Bool // one goroutine of the process at most
)

// A spinner polls for input that is due sooner than a sleep would be over. Each
// failure doubles the number of waits that it sits out, so that a distant or
// busy peer costs next to nothing.
type spinner struct {
	skip, penalty int
	streak        int // of quick answers, up to steadyStreak
	sharing       sharing

	lossSkip   int // the penalty for the next lost time slice
	lossRecent int // the spins for which the last loss still counts
}

// until calls arrived until it reports true, or it is not worth waiting so. moved is
// the size of the last exchange.
func (s *spinner) until(moved int, arrived func() bool) bool {
	if s.skip > 0 {
		s.skip--
		return false
	}
	if !canSpin() || !spinning.CompareAndSwap(false, true) {
		return false
	}
	defer spinning.Store(false)
	quick := min(spinTime+time.Duration(moved)*spinPerByte, maxSpinTime)
	limit, streak := quick, s.streak
	if s.streak, s.lossRecent = 0, max(s.lossRecent-1, 0); streak == steadyStreak {
		limit = maxSpinTime
	}
	start, waited := time.Now(), time.Duration(0)
	for yields := 0; waited < limit; yields++ {
		if arrived() {
			if s.penalty /= 2; waited < quick {
				s.streak = min(streak+1, steadyStreak)
			}
			if s.sharing.shouldMove(yields == 1 && waited > peerRanTime) {
				changeThread()
			}
			return true
		}
		yield() // the peer may be waiting for this very CPU
		waited = time.Since(start)
	}
	s.fail(waited)
	return false
}

// fail decides how many waits go without spinning after a spin that ended empty.
func (s *spinner) fail(waited time.Duration) {
	s.skip, s.penalty = s.penalty, min(2*s.penalty+1, maxSkip)
	if waited < lostSliceTime {
		return
	}
	if s.lossRecent == 0 {
		s.lossSkip = 0
	}
	s.skip = max(s.skip, s.lossSkip)
	s.lossSkip, s.lossRecent = min(max(4*s.lossSkip, 64), maxLossSkip), lossWindow
}

// await returns once fd is readable, or it is not worth waiting so.
func (s *spinner) await(fd uintptr) {
	poll, now := unix.PollFd{Fd: int32(fd), Events: unix.POLLIN}, unix.Timespec{}
	s.until(0, func() bool {
		n, _, _ := unix.RawSyscall6(unix.SYS_PPOLL, uintptr(unsafe.Pointer(&poll)), 1, uintptr(unsafe.Pointer(&now)), 0, 0, 0)
		return n == 1
	})
}

// spin waits briefly for input that readv will not read, as that beneath TLS.
func (c *Conn) spin() {
	s := &c.sys
	if c.raw == nil || c.direct && c.OnFile == nil && !checked.Enabled {
		return
	}
	if s.spin == nil {
		s.spin = func(fd uintptr) { s.spinner.await(fd) }
	}
	_ = c.raw.Control(s.spin)
}

// readBeforeSleep follows a read of readv that found nothing. It repeats that read
// if input is due soon, and leaves the socket able to wake a sleeper if none comes.
//
// Input also wakes the runtime's thread that idles in epoll_wait, which costs the
// sender as much as the send and takes a processor from one of the two. So once
// polling has worked, the socket is muted: its SO_RCVLOWAT is raised, which a read
// that does not block ignores. The end of the connection still wakes the poller.
func (c *Conn) readBeforeSleep(fd uintptr) {
	s, soon := &c.sys, c.InputDue
	c.InputDue = false
	if soon && s.spinner.until(s.in.moved+int(s.written.Load()), func() bool { return s.in.once(unix.SYS_READV, fd) }) {
		if _, tcp := c.under.(*net.TCPConn); tcp && !s.muted {
			s.mute(fd)
		}
	} else if s.muted {
		s.unmute(fd)
		s.in.once(unix.SYS_READV, fd) // not every kernel signals input that came while the socket was muted
	}
}

func (s *sys) mute(fd uintptr) {
	s.muted = unix.SetsockoptInt(int(fd), unix.SOL_SOCKET, unix.SO_RCVLOWAT, mutedLowWater) == nil
}

func (s *sys) unmute(fd uintptr) {
	s.muted = false
	_ = unix.SetsockoptInt(int(fd), unix.SOL_SOCKET, unix.SO_RCVLOWAT, 1) // it fails only on a closed socket
}

// unmute must come before any wait for input other than that of readv.
func (c *Conn) unmute() {
	if c.sys.muted {
		_ = c.raw.Control(c.sys.unmute)
	}
}
