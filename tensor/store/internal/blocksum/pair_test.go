package blocksum

import (
	"math/rand/v2"
	"testing"

	"github.com/stretchr/testify/require"
)

func TestPairsAgreeWithXXH3(t *testing.T) {
	if !canHashPairs() {
		t.Skip("this CPU or build has no kernel")
	}
	random := rand.NewChaCha8([32]byte{})
	for shift := range 70 {
		data := make([]byte, shift+5*pairBlock)[shift:]
		_, _ = random.Read(data)
		sums := Append(nil, data, 0, pairBlock)
		require.Equal(t, 4, matchPairs(data, sums))
		data[shift*233] ^= 1
		require.Zero(t, matchPairs(data, sums))
	}
}
