package asm

// Prefetch asks the CPU to start loading b into its cache. It is a hint: it
// never faults, does not bring a file's pages in from disk, and does nothing in
// a build without assembly.
func Prefetch(b []byte) { prefetch(b) }

// rowPrefetchBytes is how much of a row is requested. The CPU's own prefetcher
// follows a longer row once it is being read.
const rowPrefetchBytes = 512

// PrefetchRows does as [Prefetch] for the start of each of the given rows of
// table, whose rows are rowBytes long. Rows outside the table do no harm.
func PrefetchRows(table []byte, rowBytes int, rows []uint64) {
	if rowBytes > 0 && len(rows) > 0 {
		prefetchRows(table, rowBytes, min(rowBytes, rowPrefetchBytes), rows)
	}
}
