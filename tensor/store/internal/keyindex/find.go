package keyindex

import (
	"github.com/zeebo/xxh3"

	"github.com/tensorbop/tensorbop/asm"
	"github.com/tensorbop/tensorbop/internal/cast"
)

// Batch is the most keys that [Index.Find] takes at once: enough to keep the
// memory system busy, and few enough for the stack.
const Batch = 64

// FindOne returns the row of a key, given as [Index.Key] gives it, or [Missing].
func (x *Index) FindOne(key string) (uint64, error) {
	return x.search(key, xxh3.HashStringSeed(key, x.Seed))
}

// search is the whole of a lookup, every check included.
func (x *Index) search(key string, hash uint64) (uint64, error) {
	slots := x.Slots.Data
	at := int(home(hash, slots)) * BucketSize
	for range min(maxProbes, len(slots)/slotSize) {
		if at%BucketSize == 0 {
			if err := x.Slots.Check(at, BucketSize); err != nil {
				return Missing, err
			}
		}
		word, entry := le.Uint64(slots[at:]), le.Uint64(slots[at+8:])
		if entry == 0 {
			break
		}
		if (entry^hash<<rowBits)>>rowBits == 0 {
			row := entry&rowMask - 1
			if row >= x.Count {
				return Missing, damaged(&x.Slots, "a slot names a row that does not exist")
			}
			if same, err := x.matches(word, key); err != nil {
				return Missing, err
			} else if same {
				return row, nil
			}
		}
		if at += slotSize; at == len(slots) {
			at = 0
		}
	}
	return Missing, nil
}

func (x *Index) matches(word uint64, key string) (bool, error) {
	if x.Kind == Uint64 {
		return word == le.Uint64(cast.StringBytes(key)), nil
	}
	stored, err := x.keyAt(word)
	return stored == key, err
}

// Find is FindOne for up to [Batch] keys. It works in passes, each of which
// asks for the memory that the next will read, so that the cache misses of
// different keys overlap.
func (x *Index) Find(rows []uint64, keys []string) error {
	var hashes, buckets, words [Batch]uint64
	slots, rows := x.Slots.Data, rows[:len(keys)]
	for i, key := range keys {
		hashes[i] = xxh3.HashStringSeed(key, x.Seed)
		buckets[i] = home(hashes[i], slots)
	}
	asm.PrefetchRows(slots, BucketSize, buckets[:len(keys)])
	if err := x.Slots.CheckEach(buckets[:len(keys)], BucketSize, BucketSize); err != nil {
		return err
	}
	for i := range keys {
		words[i], rows[i] = candidate((*[BucketSize]byte)(slots[buckets[i]*BucketSize:]), hashes[i])
	}
	if x.Kind != Uint64 {
		asm.PrefetchRows(x.Column.Data, 1, words[:len(keys)])
	}
	for i, key := range keys {
		var err error
		same := false
		if rows[i] < x.Count {
			same, err = x.matches(words[i], key)
		}
		if !same && err == nil {
			rows[i], err = x.search(key, hashes[i])
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// candidate returns the word and row of a slot in bucket that has hash's tag,
// or [Missing]. It has no branch to mispredict.
func candidate(bucket *[BucketSize]byte, hash uint64) (word, row uint64) {
	var entry uint64
	for at := BucketSize - slotSize; at >= 0; at -= slotSize {
		w, e := le.Uint64(bucket[at:]), le.Uint64(bucket[at+8:])
		if (e^hash<<rowBits)>>rowBits == 0 {
			word, entry = w, e
		}
	}
	return word, entry&rowMask - 1
}
