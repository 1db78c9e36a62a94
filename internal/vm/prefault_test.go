package vm

import (
	"math/bits"
	"testing"

	"github.com/stretchr/testify/require"
)

func TestResidentPagesAreKnownExactly(t *testing.T) {
	b, err := Alloc(200*PageSize, 0)
	require.NoError(t, err)
	defer Free(b) //nolint:errcheck // the test is over
	const period = 1 << 60
	checkResident(b[7*PageSize+1:100*PageSize+1], period, true)
	for page := range 200 {
		require.Equal(t, page >= 7 && page <= 100, checkResident(b[page*PageSize:][:PageSize], period, false), "page %d", page)
	}
	require.False(t, checkResident(b[7*PageSize:101*PageSize+1], period, false))
	require.False(t, checkResident(b[7*PageSize:][:1], period+1, false))

	require.False(t, onHeap(b))
	require.Equal(t, bits.UintSize == 64, onHeap(make([]byte, 1<<20)))
}
