package asm

import "github.com/tensorbop/tensorbop/internal/cast"

// rowPrefetchBytes is how much of a row is requested. The CPU's own prefetcher
// follows a longer row once it is being read.
const rowPrefetchBytes = 512

// PrefetchRows asks the CPU to start loading into its cache the start of each of
// the given rows of table, whose rows are rowSize bytes long. It is a hint: rows
// outside the table do no harm, it does not bring a file's pages in from disk,
// and it does nothing in a build without assembly.
func PrefetchRows(table []byte, rowSize int, rows []int64) {
	if rowSize > 0 && len(rows) > 0 {
		prefetchRows(table, rowSize, min(rowSize, rowPrefetchBytes), cast.Unsigned(rows))
	}
}
