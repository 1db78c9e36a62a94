package future

import (
	"testing"

	"github.com/stretchr/testify/require"
)

func TestInboxCountLimit(t *testing.T) {
	for _, discard := range []bool{false, true} {
		var b inbox
		for range maxInboxCount + 1 {
			require.False(t, b.lost)
			b.put(Completion{Result: []byte{1}, Discard: discard})
		}
		queue, lost := b.take()
		require.Len(t, queue, maxInboxCount)
		require.Equal(t, discard, lost)
	}
}
