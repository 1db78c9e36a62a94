// Package keyindex maps keys to row numbers through a hash table that is used
// where it lies in a file. docs/tbop-format.md specifies the bytes.
//
// An index has three parts. The column holds the keys in row order, each as
// Bebop encodes it. For string keys, the offsets say where each starts. The slots
// are an open-addressed table in buckets of one cache line: a lookup reads one
// bucket, rarely two, and for a string or UUID the key that the slot points to.
// The slot also gives the row, so the key and the row are fetched side by side.
package keyindex

import (
	"encoding/binary"
	"errors"
	"fmt"
	"math/bits"
	"unicode/utf8"

	"github.com/tensorbop/tensorbop/internal/cast"
	"github.com/tensorbop/tensorbop/tensor/store/internal/blocksum"
	"github.com/tensorbop/tensorbop/tensor/store/internal/format"
)

// Kind is the type of an index's keys. Files store these numbers.
type Kind uint8

// The kinds of key.
const (
	None Kind = iota
	String
	Uint64
	UUID
	Int64
)

const (
	// Missing is the row of a key that is not in the index.
	Missing = ^uint64(0)
	// MaxKeySize is the most bytes in a string key.
	MaxKeySize = 1<<16 - 1
	// MaxKeys is the most keys in an index.
	MaxKeys = rowMask
	// BucketSize is the size of a bucket, and the alignment of the slots.
	BucketSize = 64

	// A slot is two uint64: the word, which is an integer key itself or else the
	// key's offset in the column, and the entry, which is zero in an empty slot
	// and otherwise the hash's low 24 bits above the row plus one.
	slotSize = 16
	rowBits  = 40
	rowMask  = 1<<rowBits - 1

	// maxProbes bounds a search, so that a crafted table cannot make it long.
	maxProbes = 4096

	lengthSize = 4 // of a string's prefix
	offsetSize = 8
)

var le = binary.LittleEndian

// Width returns the size of a key, or 0 where that varies.
func (k Kind) Width() int {
	switch k {
	case Uint64, Int64:
		return 8
	case UUID:
		return 16
	}
	return 0
}

// Integer reports whether a key is 8 bytes, which a slot holds itself.
func (k Kind) Integer() bool { return k == Uint64 || k == Int64 }

// Index is a key index. It may read mapped memory, so callers guard against faults.
type Index struct {
	Kind                   Kind
	Count                  uint64
	Seed                   uint64
	Column, Offsets, Slots blocksum.Region
}

// Validate checks the sizes of the parts, which the other methods rely on.
func (x *Index) Validate() error {
	if x.Kind == None || x.Kind > Int64 {
		return fmt.Errorf("%w: keys of unknown kind %d, perhaps of a later release", errors.ErrUnsupported, x.Kind)
	}
	slots := uint64(x.Slots.Size)
	if slots == 0 || slots%BucketSize != 0 || x.Count > slots/slotSize || x.Count > MaxKeys {
		return fmt.Errorf("%d bytes of slots do not suit %d keys", slots, x.Count)
	}
	column, offsets := uint64(x.Column.Size), uint64(x.Offsets.Size)
	if x.Kind == String && offsets != x.Count*offsetSize ||
		x.Kind != String && (offsets != 0 || column != x.Count*uint64(x.Kind.Width())) {
		return fmt.Errorf("%d bytes of keys and %d of offsets do not suit %d keys", column, offsets, x.Count)
	}
	return nil
}

// home returns the bucket where the search for a hash starts.
func home(hash uint64, slotsSize int64) uint64 {
	bucket, _ := bits.Mul64(hash, uint64(slotsSize)/BucketSize)
	return bucket
}

// Key returns the bytes of a row's key, without a string's length and NUL, as a
// view of the column. The row must be below Count.
func (x *Index) Key(row uint64) (string, error) {
	at, err := x.offset(row)
	if err != nil {
		return "", err
	}
	return x.keyAt(at)
}

func (x *Index) offset(row uint64) (uint64, error) {
	if x.Kind != String {
		return row * uint64(x.Kind.Width()), nil
	}
	b, err := x.Offsets.View(int64(row)*offsetSize, offsetSize)
	if err != nil {
		return 0, err
	}
	return le.Uint64(b), nil
}

func (x *Index) keyAt(at uint64) (string, error) {
	end, size := uint64(x.Column.Size), uint64(x.Kind.Width())
	if at > end || x.Kind == String && end-at <= lengthSize {
		return "", damaged(&x.Column, "a key lies outside the column")
	}
	if x.Kind == String {
		length, err := x.Column.View(int64(at), lengthSize)
		if err != nil {
			return "", err
		}
		at, size = at+lengthSize, uint64(le.Uint32(length))
	}
	if size > end-at || size > MaxKeySize {
		return "", damaged(&x.Column, "a key is too long")
	}
	key, err := x.Column.View(int64(at), int64(size))
	return cast.String(key), err
}

// InMemory returns an index whose parts are lent, reading those of x that are not.
// It suits a pass over all the keys.
func (x *Index) InMemory() (_ *Index, err error) {
	loaded := *x
	for _, r := range []*blocksum.Region{&loaded.Column, &loaded.Offsets, &loaded.Slots} {
		if !r.Lent() && err == nil {
			r.Data, err = r.View(0, r.Size)
			r.Checker = nil
		}
	}
	return &loaded, err
}

// Verify checks that the parts agree: the column holds Count keys end to end,
// each leads to its own row, and no other slot is in use.
func (x *Index) Verify() error {
	x, err := x.InMemory()
	if err != nil {
		return err
	}
	var (
		keys [Batch]string
		rows [Batch]uint64
		next uint64
	)
	for first := uint64(0); first < x.Count; first += Batch {
		n := min(Batch, x.Count-first)
		for i := range n {
			if keys[i], next, err = x.keyInSequence(first+i, next); err != nil {
				return err
			}
		}
		if err := x.Find(rows[:n], keys[:n], Rows{}); err != nil {
			return err
		}
		for i, row := range rows[:n] {
			if want := first + uint64(i); row != want {
				return damaged(&x.Slots, fmt.Sprintf("the key of row %d does not lead to it", want))
			}
		}
	}
	if next != uint64(len(x.Column.Data)) {
		return damaged(&x.Column, "the keys do not fill the column")
	}
	var used uint64
	for at := 0; at < len(x.Slots.Data); at += slotSize {
		used += min(le.Uint64(x.Slots.Data[at+8:]), 1)
	}
	if used != x.Count {
		return damaged(&x.Slots, fmt.Sprintf("%d slots are in use for %d keys", used, x.Count))
	}
	return nil
}

// keyInSequence returns a row's key, which must start at want, and where it ends.
func (x *Index) keyInSequence(row, want uint64) (key string, next uint64, err error) {
	at, err := x.offset(row)
	if err == nil && at != want {
		err = damaged(&x.Offsets, fmt.Sprintf("the key of row %d does not follow the one before", row))
	}
	if err != nil {
		return "", 0, err
	}
	key, err = x.keyAt(at)
	next = at + uint64(x.Kind.encodedSize(len(key)))
	if column := x.Column.Data; err == nil && x.Kind == String &&
		(next > uint64(len(column)) || column[next-1] != 0 || !utf8.ValidString(key)) {
		err = damaged(&x.Column, fmt.Sprintf("the key of row %d is not UTF-8 and a zero byte", row))
	}
	return key, next, err
}

func (k Kind) encodedSize(size int) int {
	if k == String {
		return lengthSize + size + 1
	}
	return size
}

func damaged(r *blocksum.Region, cause string) error {
	return &format.CorruptError{Offset: r.Offset, Size: r.Size, Part: "a key index", Cause: cause}
}
