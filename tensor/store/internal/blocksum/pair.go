package blocksum

import "encoding/binary"

//go:generate go run -C ../../../../asm/gen ./blocksum -out ../../tensor/store/internal/blocksum/kernel_amd64.s -stubs ../../tensor/store/internal/blocksum/kernel_amd64.go -pkg blocksum

// pairBlock is the size of block that hashPair takes, which is the size that is written.
const pairBlock = 4096

// matchPairs checks an even number of the whole blocks at the start of data against
// sums, each of the first half beside one of the second. It returns how many blocks
// that is, or 0 if any fails.
func matchPairs(data, sums []byte) int {
	half := len(data) / pairBlock / 2
	for i := range half {
		a, b := hashPair((*[pairBlock]byte)(data[i*pairBlock:]), (*[pairBlock]byte)(data[(half+i)*pairBlock:]))
		if a != binary.LittleEndian.Uint64(sums[i*SumSize:]) || b != binary.LittleEndian.Uint64(sums[(half+i)*SumSize:]) {
			return 0
		}
	}
	return 2 * half
}
