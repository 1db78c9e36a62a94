package store_test

import (
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"

	"github.com/tensorbop/tensorbop/mmap"
	"github.com/tensorbop/tensorbop/tensor/store"
)

// Other CPUs are tested under an emulator, which drops advice.
func TestAdviceReachesTheMapping(t *testing.T) {
	path := keyedFile(t, counting("w", 1, 1, 0))
	open(t, path, store.WithAdvice(mmap.Random))
	_, entry, _ := strings.Cut(string(readFile(t, "/proc/self/smaps")), path)
	_, flags, _ := strings.Cut(entry, "VmFlags:")
	flags, _, _ = strings.Cut(flags, "\n")
	assert.Contains(t, strings.Fields(flags), "rr")
}
