package link

import (
	"runtime"
	"sync"
	"sync/atomic"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/tensorbop/tensorbop/internal/vm"
)

const (
	// Putting a thread to sleep and waking it takes about this long, and as much
	// processor time, above all in a virtual machine.
	spinTime = 60 * time.Microsecond
	// The most waits that go without spinning after it has failed.
	maxSkip = 255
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
type spinner struct{ skip, penalty int }

// await returns once fd is readable, or it is not worth waiting so.
func (s *spinner) await(fd uintptr) {
	if s.skip > 0 {
		s.skip--
		return
	}
	if !canSpin() || !spinning.CompareAndSwap(false, true) {
		return
	}
	defer spinning.Store(false)
	poll, now := unix.PollFd{Fd: int32(fd), Events: unix.POLLIN}, unix.Timespec{}
	for start := time.Now(); time.Since(start) < spinTime; {
		if n, _, _ := unix.RawSyscall6(unix.SYS_PPOLL, uintptr(unsafe.Pointer(&poll)), 1, uintptr(unsafe.Pointer(&now)), 0, 0, 0); n == 1 {
			s.penalty /= 2
			return
		}
	}
	s.skip, s.penalty = s.penalty, min(2*s.penalty+1, maxSkip)
}

// spin waits briefly for input on the socket, also beneath TLS.
func (c *Conn) spin() {
	s := &c.sys
	if c.raw == nil {
		return
	}
	if s.spin == nil {
		s.spin = func(fd uintptr) { s.spinner.await(fd) }
	}
	_ = c.raw.Control(s.spin)
}
