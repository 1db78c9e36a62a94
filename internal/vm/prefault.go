package vm

import (
	"iter"
	"math/bits"
	"math/rand/v2"
	"sync/atomic"
	"time"

	"github.com/tensorbop/tensorbop/internal/cast"
)

// A thread that waits for a page of a mapped file cannot be preempted, unless it
// waits in a system call that the scheduler knows of. Meanwhile it keeps its
// processor, and a garbage collection that begins holds up every goroutine. So
// code that is about to read much mapped memory has the kernel bring it in first.

const (
	// Less than minPrefault spans so few pages that, as a rule, one read brings them all.
	minPrefault = 32 << 10
	// PieceSize is how much Pieces yields at a time.
	PieceSize = 1 << 20
	// A page that was brought in counts as resident for up to this long. The kernel
	// evicts recently used pages last.
	residentFor = 2 * time.Second
)

// Prefault waits until the pages of b are in memory, without holding up other
// goroutines. It costs next to nothing for a short b, the Go heap, and pages that
// it has just seen. A page that cannot be read is left to fault when it is used.
// For more than a few megabytes, use [Pieces].
func Prefault(b []byte) {
	if len(b) >= minPrefault {
		prefault(b)
	}
}

// Pieces yields b in prefaulted parts, so that b may be larger than memory. Each
// but the last has PieceSize bytes.
func Pieces(b []byte) iter.Seq[[]byte] {
	return func(yield func([]byte) bool) {
		for len(b) > 0 {
			piece := b[:min(len(b), PieceSize)]
			if Prefault(piece); !yield(piece) {
				return
			}
			b = b[len(piece):]
		}
	}
}

// Copy is the built-in copy, for a src that may be mapped.
func Copy(dst, src []byte) int {
	if len(src) < minPrefault || onHeap(src) {
		return copy(dst, src)
	}
	n := 0
	for piece := range Pieces(src[:min(len(src), len(dst))]) {
		n += copy(dst[n:], piece)
	}
	return n
}

// heapSample is an allocation from the start of the Go heap.
var heapSample = append([]byte(nil), make([]byte, 64)...)

// onHeap reports whether b is certainly on the Go heap or a goroutine's stack. In
// a 64-bit address space the heap grows upward, far from where the system places
// mappings. The part of a heap beyond 64 GiB is merely prefaulted in vain.
func onHeap(b []byte) bool {
	const below, above = 1 << 30, 64 << 30
	return bits.UintSize == 64 && uint64(cast.Addr(b))-uint64(cast.Addr(heapSample))+below < below+above
}

var (
	started = time.Now()
	// generation counts the events after which no page is known to be resident.
	generation atomic.Uint64
	// resident is a direct-mapped cache of the pages that were brought in. An entry
	// has a bit for each of 32 consecutive pages, under a tag in its upper half.
	resident [1 << 15]atomic.Uint64
)

// forgetResident must follow whatever maps a file or evicts its pages.
func forgetResident() {
	generation.Add(1)
	for i := range coldness {
		coldness[i].CompareAndSwap(0, 1)
	}
}

// prefault reports whether it had to ask the kernel.
func prefault(b []byte) bool {
	if len(b) == 0 || onHeap(b) {
		return false
	}
	period := generation.Load()<<32 + uint64(time.Since(started)/residentFor)
	if checkResident(b, period, false) {
		return false
	}
	populate(b)
	checkResident(b, period, true)
	return true
}

// checkResident reports whether the cache has every page of b for this period.
// With add, it enters them. Racing updates lose bits, which costs a system call.
func checkResident(b []byte, period uint64, add bool) bool {
	shift := bits.TrailingZeros(uint(PageSize))
	first, last := uint64(cast.Addr(b))>>shift, (uint64(cast.Addr(b))+uint64(len(b))-1)>>shift
	for page := first; page <= last; page = (page | 31) + 1 {
		const mix = 0x9E3779B97F4A7C15
		group := page / 32
		tag := (group*mix + period) * mix &^ (1<<32 - 1)
		pages := uint64(1)<<(min(last, page|31)%32+1) - uint64(1)<<(page%32)
		entry := &resident[group%uint64(len(resident))]
		known := entry.Load()
		if known>>32 != tag>>32 {
			known = tag
		}
		if add {
			entry.Store(known | pages)
		} else if known&pages != pages {
			return false
		}
	}
	return true
}

// A system call for each row would make lookups in a resident table many times
// slower. So PrefaultRows times one for a sample of rows, and goes on to the other
// rows only while the table is cold.
const (
	minPrefaultRows = 8
	sampleEvery     = 4096                  // rows
	diskTime        = 25 * time.Microsecond // a prefault that takes longer has read from storage
	// What a table's coldness becomes after such a read. It falls by warmStep for each
	// row that the kernel has at once, and by 1 for each that is known to be resident.
	veryCold, warmStep = 4096, 16
)

// coldness is above 0 for tables that may be cold, by a hash of their address.
var coldness [64]atomic.Int32

// PrefaultRows is [Prefault] for scattered rows of a table, which are in range.
func PrefaultRows(table []byte, rowSize int, rows []int64) {
	if len(rows) >= minPrefaultRows && !onHeap(table) {
		prefaultRows(table, rowSize, rows)
	}
}

func prefaultRows(table []byte, rowSize int, rows []int64) {
	state := &coldness[uint64(cast.Addr(table))*0x9E3779B97F4A7C15>>58]
	cold := state.Load()
	if cold == 0 && int(rand.Uint32()%sampleEvery) >= len(rows) {
		return
	}
	for _, row := range rows {
		start := time.Since(started)
		switch asked := prefault(table[int(row)*rowSize:][:rowSize]); {
		case !asked:
			cold--
		case time.Since(started)-start < diskTime:
			cold -= warmStep
		default:
			cold = veryCold
		}
		if cold <= 0 {
			break
		}
	}
	state.Store(max(cold, 0))
}
