package vm

import (
	"os"
	"slices"
	"strings"
	"sync"

	"golang.org/x/sys/unix"

	"github.com/tensorbop/tensorbop/internal/cast"
)

// heapMayBeHuge honours the runtime's own switch for huge pages in the heap.
var heapMayBeHuge = sync.OnceValue(func() bool {
	return !slices.Contains(strings.Split(os.Getenv("GODEBUG"), ","), "disablethp=1")
})

// AdviseHugeHeap asks for transparent huge pages under b, a new block of the Go heap
// that is about to be filled. That spares 511 of every 512 page faults. A block
// shorter than a huge page is left alone.
//
// The advice extends to whole huge pages, since the heap places large blocks end to
// end, and the page that two of them share would otherwise be small for both.
func AdviseHugeHeap(b []byte) {
	huge := uintptr(TransparentSize())
	if uintptr(len(b)) < huge || huge == uintptr(PageSize) || !heapMayBeHuge() {
		return
	}
	start := cast.Addr(b) &^ (huge - 1)
	end := (cast.Addr(b) + uintptr(len(b)) + huge - 1) &^ (huge - 1)
	_, _, _ = unix.Syscall(unix.SYS_MADVISE, start, end-start, unix.MADV_HUGEPAGE) // a refusal leaves small pages
}
