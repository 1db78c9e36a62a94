// Package partition is what the writers, readers, servers and clients of a partitioned
// table agree on: which partition has a key, what its file is called, and how that file
// says which partition it is. docs/partition-format.md specifies all three.
package partition

import (
	"encoding/binary"
	"fmt"
	"math/bits"
	"strconv"
	"strings"

	"github.com/cespare/xxhash/v2"

	"github.com/tensorbop/tensorbop/internal/cast"
	"github.com/tensorbop/tensorbop/wire"
)

// Max is the most partitions that a table has.
const Max = 4096

// seed makes the hash equal to Spark's xxhash64, so Spark partitions rows without calling Python.
const seed = 42

// Of returns which of count partitions has a key. The key is given as a key index holds
// it: UTF-8, the 16 bytes of a UUID, or the 8 little-endian bytes of an integer.
func Of(key string, count int) int {
	if len(key) == 8 {
		return OfInteger(binary.LittleEndian.Uint64(cast.StringBytes(key)), count)
	}
	var d xxhash.Digest
	d.ResetWithSeed(seed)
	_, _ = d.WriteString(key) // never fails
	return scale(d.Sum64(), count)
}

// OfInteger is [Of] for an integer key. A signed key is given in two's complement.
func OfInteger(key uint64, count int) int {
	// XXH64 of exactly eight bytes, which the library has no short path for.
	const (
		prime1 = 0x9E3779B185EBCA87
		prime2 = 0xC2B2AE3D27D4EB4F
		prime3 = 0x165667B19E3779F9
		prime4 = 0x85EBCA77C2B2AE63
		prime5 = 0x27D4EB2F165667C5
	)
	h := (seed + prime5 + 8) ^ bits.RotateLeft64(key*prime2, 31)*prime1
	h = bits.RotateLeft64(h, 27)*prime1 + prime4
	h = (h ^ h>>33) * prime2
	h = (h ^ h>>29) * prime3
	return scale(h, count) // XXH64's last step changes only the low half, which scale drops
}

// OfText is [Of] for a key as text, in a table whose kind of key has the given name. It
// reports false for text that is no key of that kind.
func OfText(text, kind string, count int) (index int, ok bool) {
	switch kind {
	case "int64":
		n, err := strconv.ParseInt(text, 10, 64)
		return OfInteger(uint64(n), count), err == nil
	case "uint64":
		n, err := strconv.ParseUint(text, 10, 64)
		return OfInteger(n, count), err == nil
	case "uuid":
		id, err := wire.ParseUUID(text)
		return Of(cast.String(id[:]), count), err == nil
	}
	return Of(text, count), kind == "string"
}

func scale(hash uint64, count int) int { return int(hash >> 32 * uint64(count) >> 32) }

// CheckCount returns an error unless a table can have count partitions.
func CheckCount(count int) error {
	if count < 1 || count > Max {
		return fmt.Errorf("a table has 1 to %d partitions, not %d", Max, count)
	}
	return nil
}

// FileName returns the name of a partition's file in its table's folder.
func FileName(index, count int) string { return fmt.Sprintf("part-%05d-of-%05d.tbop", index, count) }

// ParseFileName reverses [FileName].
func ParseFileName(name string) (index, count int, ok bool) {
	index, count, ok = parsePair(strings.TrimSuffix(strings.TrimPrefix(name, "part-"), ".tbop"), "-of-")
	return index, count, ok && name == FileName(index, count)
}

// IsFileName reports whether name is one that [FileName] gives.
func IsFileName(name string) bool {
	_, _, ok := ParseFileName(name)
	return ok
}

func parsePair(text, separator string) (index, count int, ok bool) {
	first, second, _ := strings.Cut(text, separator)
	index, indexErr := strconv.Atoi(first)
	count, countErr := strconv.Atoi(second)
	return index, count, indexErr == nil && countErr == nil && CheckCount(count) == nil && index >= 0 && index < count
}
