//go:build purego || !amd64

package blocksum

import "github.com/zeebo/xxh3"

func canHashPairs() bool { return false }

func hashPair(a, b *[pairBlock]byte) (uint64, uint64) { return xxh3.Hash(a[:]), xxh3.Hash(b[:]) }
