package keyindex

import (
	"bufio"
	"bytes"
	"fmt"
	"io"
	"math"
	"unicode/utf8"

	"github.com/zeebo/xxh3"

	"github.com/tensorbop/tensorbop/asm"
	"github.com/tensorbop/tensorbop/internal/cast"
	"github.com/tensorbop/tensorbop/internal/vm"
	"github.com/tensorbop/tensorbop/tensor/store/internal/blocksum"
)

// RepeatError reports two rows with one key.
type RepeatError struct {
	Key           string // as [Index.Key] gives it
	First, Second uint64
}

func (e *RepeatError) Error() string {
	return fmt.Sprintf("rows %d and %d have the same key, %q", e.First, e.Second, e.Key)
}

// CheckString reports whether a string can be a key.
func CheckString(key string) error {
	if len(key) > MaxKeySize {
		return fmt.Errorf("a key of %d bytes is over the format's limit of %d", len(key), MaxKeySize)
	}
	if !utf8.ValidString(key) {
		return fmt.Errorf("the key %+.40q is not UTF-8", string(cast.StringBytes(key)))
	}
	return nil
}

// AppendKey appends a key, given as [Index.Key] gives it, to a column.
func AppendKey(column []byte, kind Kind, key string) []byte {
	if kind != String {
		return append(column, key...)
	}
	return append(append(le.AppendUint32(column, uint32(len(key))), key...), 0)
}

// Build returns the slots for a column of count keys, and for string keys writes
// the offsets. The slots, 27 bytes a key, are all that it holds in memory.
func Build(kind Kind, column *io.SectionReader, count, seed uint64, offsets io.Writer) ([]byte, error) {
	b := builder{kind: kind, column: column}
	err := b.build(count, seed, offsets)
	return b.slots, err
}

func (b *builder) build(count, seed uint64, offsets io.Writer) error {
	kind, column := b.kind, b.column
	// At 2.4 keys to a bucket of 4, nine keys in ten are in their home bucket.
	size := (count*5/12 + 1) * BucketSize
	if count > MaxKeys || size > math.MaxInt {
		return fmt.Errorf("%d keys are too many for one index", count)
	}
	b.slots = make([]byte, size)
	vm.BeginHugeFill(b.slots) // keys land all over it
	defer vm.EndHugeFill(b.slots)
	in := bufio.NewReaderSize(io.NewSectionReader(column, 0, column.Size()), int(min(column.Size(), 2*MaxKeySize)))
	var (
		at      uint64
		batch   [Batch]newKey
		buckets [Batch]uint64
		starts  []byte
	)
	for first := uint64(0); first < count; first += Batch {
		n := min(Batch, count-first)
		starts = starts[:0]
		for i := range n {
			encoded, key, err := kind.peek(in)
			if err != nil {
				return err
			}
			batch[i] = newKey{hash: xxh3.HashSeed(key, seed), word: at, size: len(encoded)}
			switch kind {
			case Uint64, Int64:
				batch[i].word = le.Uint64(key)
			case String:
				starts = le.AppendUint64(starts, at)
			}
			buckets[i] = home(batch[i].hash, int64(len(b.slots)))
			at += uint64(len(encoded))
			_, _ = in.Discard(len(encoded)) // cannot fail after the Peek
		}
		asm.PrefetchRows(b.slots, BucketSize, cast.Signed(buckets[:n]))
		if _, err := offsets.Write(starts); err != nil {
			return err
		}
		for i, key := range batch[:n] {
			if err := b.insert(key, first+uint64(i)); err != nil {
				return err
			}
		}
	}
	return nil
}

// peek returns the next key of a column, with and without its framing.
func (k Kind) peek(in *bufio.Reader) (encoded, key []byte, err error) {
	if k != String {
		encoded, err = in.Peek(k.Width())
		return encoded, encoded, err
	}
	if encoded, err = in.Peek(lengthSize); err == nil {
		encoded, err = in.Peek(k.encodedSize(int(le.Uint32(encoded))))
	}
	if err != nil {
		return nil, nil, err
	}
	return encoded, encoded[lengthSize : len(encoded)-1], nil
}

type builder struct {
	kind   Kind
	column *io.SectionReader
	slots  []byte
	// replaced, unless nil, gets a bit for each row whose key comes again, which is then no error.
	replaced []byte
}

// newKey is a key on its way into a slot.
type newKey struct {
	hash, word uint64
	size       int // in the column
}

func (b *builder) insert(key newKey, row uint64) error {
	at := int(home(key.hash, int64(len(b.slots)))) * BucketSize
	for range maxProbes {
		slot := b.slots[at : at+slotSize]
		entry := le.Uint64(slot[8:])
		if entry == 0 {
			le.PutUint64(slot, key.word)
			le.PutUint64(slot[8:], key.hash<<rowBits|(row+1))
			return nil
		}
		if (entry^key.hash<<rowBits)>>rowBits == 0 {
			if raw, same, err := b.compare(le.Uint64(slot), key); err != nil {
				return err
			} else if same && b.replaced != nil {
				earlier := entry&rowMask - 1
				b.replaced[earlier/8] |= 1 << (earlier % 8)
				le.PutUint64(slot[8:], key.hash<<rowBits|(row+1))
				return nil
			} else if same {
				return &RepeatError{string(raw), entry&rowMask - 1, row}
			}
		}
		if at += slotSize; at == len(b.slots) {
			at = 0
		}
	}
	return fmt.Errorf("the key of row %d collides with more than %d others", row, maxProbes)
}

// compare returns a key's bytes, and whether a slot's word stands for the same.
// The word's key comes earlier in the column, so neither read runs off its end.
func (b *builder) compare(word uint64, key newKey) (raw []byte, same bool, err error) {
	if b.kind.Integer() {
		return le.AppendUint64(nil, key.word), word == key.word, nil
	}
	raw, other := make([]byte, key.size), make([]byte, key.size)
	_, err = b.column.ReadAt(raw, int64(key.word))
	if err == nil {
		_, err = b.column.ReadAt(other, int64(word))
	}
	same = bytes.Equal(raw, other)
	if b.kind == String {
		raw = raw[lengthSize : len(raw)-1]
	}
	return raw, same, err
}

// FromStrings builds an index on the heap.
func FromStrings(keys []string) (*Index, error) {
	x := &Index{Kind: String, Count: uint64(len(keys))}
	for row, key := range keys {
		if err := CheckString(key); err != nil {
			return nil, fmt.Errorf("row %d: %w", row, err)
		}
		x.Column.Data = AppendKey(x.Column.Data, String, key)
	}
	x.Seed = xxh3.Hash(x.Column.Data)
	var offsets bytes.Buffer
	column := io.NewSectionReader(bytes.NewReader(x.Column.Data), 0, int64(len(x.Column.Data)))
	slots, err := Build(String, column, x.Count, x.Seed, &offsets)
	x.Column, x.Slots, x.Offsets = blocksum.Memory(x.Column.Data), blocksum.Memory(slots), blocksum.Memory(offsets.Bytes())
	return x, err
}
