// Package methodid computes the ids of RPC methods.
package methodid

import "math/bits"

// Of returns the id of the method at path, "/Service/Method": MurmurHash3's block
// and tail steps, finished by lowbias32.
func Of(path string) uint32 {
	h := uint32(0x5AFE5EED)
	for len(path) > 0 {
		n := min(len(path), 4)
		var k uint32
		for i := range n {
			k |= uint32(path[i]) << (8 * i)
		}
		h ^= bits.RotateLeft32(k*0xcc9e2d51, 15) * 0x1b873593
		if n == 4 {
			h = bits.RotateLeft32(h, 13)*5 + 0xe6546b64
		}
		path = path[n:]
	}
	h = (h ^ h>>16) * 0x7feb352d
	h = (h ^ h>>15) * 0x846ca68b
	return h ^ h>>16
}
