package vm

import (
	"bytes"
	"os"
	"slices"
	"strings"
	"sync"

	"golang.org/x/sys/unix"

	"github.com/tensorbop/tensorbop/internal/cast"
)

// heapTakesAdvice reports whether the system gives huge pages only on request, and the
// runtime's own switch allows them in the heap.
var heapTakesAdvice = sync.OnceValue(func() bool {
	mode, _ := os.ReadFile("/sys/kernel/mm/transparent_hugepage/enabled")
	return bytes.Contains(mode, []byte("[madvise]")) && !slices.Contains(strings.Split(os.Getenv("GODEBUG"), ","), "disablethp=1")
})

// BeginHugeFill asks for transparent huge pages under b, a new block of the Go heap that
// is about to be filled. That spares 511 of every 512 page faults. A block shorter than a
// huge page is left alone. [EndHugeFill] must follow.
func BeginHugeFill(b []byte) { adviseHeap(b, unix.MADV_HUGEPAGE) }

// EndHugeFill withdraws the advice, and keeps the pages. Advice that outlived the block
// would have the kernel refill memory that the runtime has given back.
func EndHugeFill(b []byte) { adviseHeap(b, unix.MADV_NOHUGEPAGE) }

// adviseHeap extends the advice to whole huge pages, since the heap places large blocks
// end to end, and the page that two of them share would otherwise be small for both.
func adviseHeap(b []byte, advice uintptr) {
	huge := uintptr(TransparentSize())
	if uintptr(len(b)) < huge || huge == uintptr(PageSize) || !heapTakesAdvice() {
		return
	}
	start := cast.Addr(b) &^ (huge - 1)
	end := (cast.Addr(b) + uintptr(len(b)) + huge - 1) &^ (huge - 1)
	_, _, _ = unix.Syscall(unix.SYS_MADVISE, start, end-start, advice) // a refusal leaves small pages
}
