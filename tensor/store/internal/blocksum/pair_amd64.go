//go:build !purego

package blocksum

import (
	"encoding/binary"
	"math/bits"

	"github.com/tensorbop/tensorbop/asm"
)

// secret is the default secret of XXH3's specification.
var secret = [192]byte([]byte("" +
	"\xb8\xfe\x6c\x39\x23\xa4\x4b\xbe\x7c\x01\x81\x2c\xf7\x21\xad\x1c\xde\xd4\x6d\xe9\x83\x90\x97\xdb" +
	"\x72\x40\xa4\xa4\xb7\xb3\x67\x1f\xcb\x79\xe6\x4e\xcc\xc0\xe5\x78\x82\x5a\xd0\x7d\xcc\xff\x72\x21" +
	"\xb8\x08\x46\x74\xf7\x43\x24\x8e\xe0\x35\x90\xe6\x81\x3a\x26\x4c\x3c\x28\x52\xbb\x91\xc3\x00\xcb" +
	"\x88\xd0\x65\x8b\x1b\x53\x2e\xa3\x71\x64\x48\x97\xa2\x0d\xf9\x4e\x38\x19\xef\x46\xa9\xde\xac\xd8" +
	"\xa8\xfa\x76\x3f\xe3\x9c\x34\x3f\xf9\xdc\xbb\xc7\xc7\x0b\x4f\x1d\x8a\x51\xe0\x4b\xcd\xb4\x59\x31" +
	"\xc8\x9f\x7e\xc9\xd9\x78\x73\x64\xea\xc5\xac\x83\x34\xd3\xeb\xc3\xc5\x81\xa0\xff\xfa\x13\x63\xeb" +
	"\x17\x0d\xdd\x51\xb7\xf0\xda\x49\xd3\x16\x55\x26\x29\xd4\x68\x9e\x2b\x16\xbe\x58\x7d\x47\xa1\xfc" +
	"\x8f\xf8\xb8\xd1\x7a\xd0\x31\xce\x45\xcb\x3a\x8f\x95\x16\x04\x28\xaf\xd7\xfb\xca\xbb\x4b\x40\x7e"))

// These are XXH3's primes.
const (
	prime32A, prime32B, prime32C = 0x9E3779B1, 0x85EBCA77, 0xC2B2AE3D
	prime64A, prime64B, prime64C = 0x9E3779B185EBCA87, 0xC2B2AE3D27D4EB4F, 0x165667B19E3779F9
	prime64D, prime64E           = 0x85EBCA77C2B2AE63, 0x27D4EB2F165667C5
	primeMix                     = 0x165667919E3779F9
)

func canHashPairs() bool { return asm.Current() >= asm.AVX2 }

// hashPair returns the XXH3-64 of two blocks. One core draws more from memory in two
// distant streams than in one, and a general hash stops prefetching at a block's end.
func hashPair(a, b *[pairBlock]byte) (uint64, uint64) {
	start := [8]uint64{prime32C, prime64A, prime64B, prime64C, prime64D, prime32B, prime64E, prime32A}
	acc := [2][8]uint64{start, start}
	accumulatePair(a, b, &secret, &acc)
	return merge(&acc[0]), merge(&acc[1])
}

// merge folds the accumulators of a block into its hash.
func merge(acc *[8]uint64) uint64 {
	const mergeSecret = 11
	hash := uint64(pairBlock * prime64A % (1 << 64))
	for i := 0; i < len(acc); i += 2 {
		key := secret[mergeSecret+8*i:]
		high, low := bits.Mul64(acc[i]^binary.LittleEndian.Uint64(key), acc[i+1]^binary.LittleEndian.Uint64(key[8:]))
		hash += high ^ low
	}
	hash = (hash ^ hash>>37) * primeMix
	return hash ^ hash>>32
}
