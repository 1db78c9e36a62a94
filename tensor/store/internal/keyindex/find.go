package keyindex

import (
	"strings"

	"github.com/zeebo/xxh3"

	"github.com/tensorbop/tensorbop/asm"
	"github.com/tensorbop/tensorbop/internal/cast"
	"github.com/tensorbop/tensorbop/internal/parallel"
)

// Batch is the most keys that [Index.Find] takes at once: enough to keep the
// memory system busy, and few enough for the stack.
const Batch = 128

// FindOne returns the row of a key, given as [Index.Key] gives it, or [Missing].
func (x *Index) FindOne(key string) (uint64, error) {
	return x.search(key, xxh3.HashStringSeed(key, x.Seed))
}

// search is the whole of a lookup, every check included.
func (x *Index) search(key string, hash uint64) (uint64, error) {
	var bucket []byte
	at := int64(home(hash, x.Slots.Size)) * BucketSize
	for range min(maxProbes, x.Slots.Size/slotSize) {
		if at%BucketSize == 0 {
			var err error
			if bucket, err = x.Slots.View(at, BucketSize); err != nil {
				return Missing, err
			}
		}
		word, entry := le.Uint64(bucket[at%BucketSize:]), le.Uint64(bucket[at%BucketSize+8:])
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
		if at += slotSize; at == x.Slots.Size {
			at = 0
		}
	}
	return Missing, nil
}

func (x *Index) matches(word uint64, key string) (bool, error) {
	if x.Kind.Integer() {
		return word == le.Uint64(cast.StringBytes(key)), nil
	}
	stored, err := x.keyAt(word)
	return stored == key, err
}

// Rows is the table that an index leads to, so that [Index.Find] can have the rows
// fetched while it still compares keys.
type Rows struct {
	Data    []byte
	RowSize int
}

// A CPU takes a few prefetches at a time and works on meanwhile, but stalls on a long
// burst of them. So these many buckets, and rows, are asked for between pieces of work.
const bucketBurst, rowBurst = 8, 4

// Find is FindOne for up to [Batch] keys. It works in passes, each of which
// fetches the memory that the next will read, so that the cache misses of
// different keys overlap. The table may be zero.
func (x *Index) Find(rows []uint64, keys []string, table Rows) (err error) {
	var hashes, words [Batch]uint64
	rows = rows[:len(keys)]
	if !x.Slots.Lent() {
		return x.findRemote(rows, keys)
	}
	for at := 0; at < len(keys); at += bucketBurst {
		end := min(at+bucketBurst, len(keys))
		for i := at; i < end; i++ {
			hashes[i] = xxh3.HashStringSeed(keys[i], x.Seed)
			words[i], rows[i] = home(hashes[i], x.Slots.Size), Missing
		}
		asm.PrefetchRows(x.Slots.Data, BucketSize, cast.Signed(words[at:end]))
	}
	if err := x.propose(rows, &words, &hashes); err != nil {
		return err
	}
	if len(keys) <= rowBurst { // too few for the comparisons to hide the rows' misses
		asm.PrefetchRows(table.Data, table.RowSize, cast.Signed(rows))
	}
	if !x.Kind.Integer() {
		x.touchKeys(&words, keys)
	}
	for i, key := range keys {
		if i%rowBurst == 0 && len(keys) > rowBurst {
			asm.PrefetchRows(table.Data, table.RowSize, cast.Signed(rows[i:min(i+rowBurst, len(rows))]))
		}
		if rows[i] >= x.Count || !x.confirm(words[i], key) {
			if rows[i], err = x.search(key, hashes[i]); err != nil {
				return err
			}
		}
	}
	return nil
}

// findRemote is Find for an index that is not lent, where each search waits for several
// reads. It works on copies, so that the caller's slices can stay on its stack.
func (x *Index) findRemote(rows []uint64, keys []string) error {
	const atOnce = 32
	index, found, own := *x, make([]uint64, len(keys)), make([]string, len(keys))
	for i, key := range keys {
		own[i] = strings.Clone(key)
	}
	err := parallel.Do(len(own), atOnce, func(i int) (err error) {
		found[i], err = index.FindOne(own[i])
		return err
	})
	copy(rows, found)
	return err
}

// confirm reports whether a slot's word stands for key, by bytes that have passed
// their check. Where it reports false, search decides.
func (x *Index) confirm(word uint64, key string) bool {
	column, size := x.Column.Data, uint64(len(key))
	switch {
	case x.Kind.Integer():
		return word == le.Uint64(cast.StringBytes(key))
	case word > uint64(len(column)) || size+lengthSize > uint64(len(column))-word:
		return false
	case x.Kind == String:
		return uint64(le.Uint32(column[word:])) == size && string(column[word+lengthSize:][:size]) == key && x.Column.Passed(int(word), int(size+lengthSize))
	}
	return string(column[word:][:size]) == key && x.Column.Passed(int(word), int(size))
}

// touchKeys fetches the stored keys, which are as long as those sought: the line
// where each starts, and right after it the one where it ends.
func (x *Index) touchKeys(words *[Batch]uint64, keys []string) {
	var ends [2 * Batch]uint64
	for i, key := range keys {
		ends[2*i], ends[2*i+1] = words[i], words[i]+uint64(x.Kind.encodedSize(len(key)))-1
	}
	touch(x.Column.Data, 1, ends[:2*len(keys)])
}

// touch brings into the cache the byte of b at each of indexes times stride,
// passing over those outside b. It uses loads, because a CPU may drop prefetches
// in a burst that misses the TLB, and the next pass then waits for each in turn.
// The result means nothing: with it and the directive, the compiler keeps the loads.
//
//go:noinline
func touch(b []byte, stride uint64, indexes []uint64) (sum byte) { //nolint:unparam // see above
	for _, index := range indexes {
		if at := index * stride; at < uint64(len(b)) {
			sum += b[at]
		}
	}
	return sum
}

// proposeRounds is how many buckets a key is looked for in step with the others.
// Fewer than one key in a hundred lies further from home.
const proposeRounds = 4

// propose sets each row and word from a slot that has the hash's tag, or the row
// to [Missing]. Both are only guesses. Words start as the hashes' home buckets.
func (x *Index) propose(rows []uint64, words, hashes *[Batch]uint64) error {
	var (
		buckets [Batch]uint64
		waiting [Batch]uint8 // whose buckets those are
	)
	slots, n := x.Slots.Data, len(rows)
	for i := range rows {
		buckets[i], waiting[i] = words[i], uint8(i)
	}
	for round := 0; round < proposeRounds && n > 0; round++ {
		touch(slots, BucketSize, buckets[:n])
		if err := x.Slots.CheckEach(buckets[:n], BucketSize, BucketSize); err != nil {
			return err
		}
		current := buckets[:n]
		n = 0
		for j, number := range current {
			i, bucket := waiting[j], (*[BucketSize]byte)(slots[number*BucketSize:])
			words[i], rows[i] = candidate(bucket, hashes[i])
			full := le.Uint64(bucket[BucketSize-8:]) != 0
			if rows[i] == Missing && full && (number+1)*BucketSize < uint64(len(slots)) {
				buckets[n], waiting[n] = number+1, i
				n++
			}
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
