package future

import (
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/tensorbop/tensorbop/internal/testing/limittest"
)

func TestInboxLimits(t *testing.T) {
	limittest.Run(t, 64<<20, func(t *testing.T) {
		for count, result := range map[int][]byte{16384: {1}, 16: make([]byte, 1<<20)} {
			for _, discard := range []bool{false, true} {
				var b inbox
				for range count + 1 {
					require.False(t, b.lost)
					b.put(Completion{Result: result, Discard: discard})
				}
				require.Equal(t, count*len(result), b.bytes)
				require.Equal(t, discard, b.lost)
			}
		}
	}, "Results queued for a slow resolve stream (further ones are read from the store; a discarded one fails the stream)")
}
