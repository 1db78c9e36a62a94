package store

import (
	"cmp"
	"context"
	"encoding/binary"
	"fmt"
	"math"
	"strconv"
	"strings"

	"github.com/tensorbop/tensorbop/internal/cast"
	"github.com/tensorbop/tensorbop/tensor"
	"github.com/tensorbop/tensorbop/tensor/store/internal/keyindex"
	"github.com/tensorbop/tensorbop/wire"
)

// KeyKind is the type of the keys of a tensor's rows, or of records.
type KeyKind uint8

// The kinds of key, by the numbers that a .tbop file stores. A string key is
// UTF-8 of at most 65,535 bytes, and is compared byte for byte.
const (
	NoKeys KeyKind = iota
	StringKeys
	Uint64Keys
	UUIDKeys
	Int64Keys
)

var keyKindNames = [...]string{NoKeys: "none", StringKeys: "string", Uint64Keys: "uint64", UUIDKeys: "uuid", Int64Keys: "int64"}

// String returns "none", "string", "uint64", "uuid" or "int64".
func (k KeyKind) String() string {
	if k.check() != nil {
		return fmt.Sprintf("KeyKind(%d)", uint8(k))
	}
	return keyKindNames[k]
}

func (k KeyKind) check() error {
	if int(k) >= len(keyKindNames) {
		return fmt.Errorf("%w: unknown kind %d", ErrKey, uint8(k))
	}
	return nil
}

// MarshalText returns k's name.
func (k KeyKind) MarshalText() ([]byte, error) {
	if err := k.check(); err != nil {
		return nil, inFile("store", err)
	}
	return []byte(k.String()), nil
}

// UnmarshalText sets k from its name.
func (k *KeyKind) UnmarshalText(text []byte) error {
	for kind, name := range keyKindNames {
		if strings.EqualFold(name, string(text)) {
			*k = KeyKind(kind)
			return nil
		}
	}
	return fmt.Errorf("store: %w: the kind %q is not string, uint64, int64 or uuid", ErrKey, text)
}

// Key lists the Go types of keys. A string serves for every [KeyKind]: an integer
// key is then written in decimal, and a UUID in its usual form with hyphens.
type Key interface{ string | uint64 | wire.UUID }

// TableKey is [Key] with int64. Either type of integer serves for both [Uint64Keys]
// and [Int64Keys], by its value: no row has a key that its kind cannot hold.
type TableKey interface {
	string | uint64 | int64 | wire.UUID
}

// Keys is the key index of a [Table] or of [Records]: a distinct key for each
// row, except the last rows of a padded table. [Find], [FindAll] and [KeyAt] read
// it, from any number of goroutines. A nil *Keys stands for no keys.
type Keys struct {
	file  *File
	index *keyindex.Index // of joined partitions, only its Kind and Count
	split *split          // nil unless the table is partitioned
}

// Kind returns the type of the keys.
func (k *Keys) Kind() KeyKind {
	if k == nil {
		return NoKeys
	}
	return KeyKind(k.index.Kind)
}

// Len returns the number of keys. The rows from that number on have none.
func (k *Keys) Len() int64 {
	if k == nil {
		return 0
	}
	return int64(k.index.Count)
}

var errNoKeys = fmt.Errorf("store: %w: the rows have no keys", ErrKey)

// KeyAt returns the key of a row. A string is a copy, which outlives the file.
func KeyAt[K Key](k *Keys, row int64) (K, error) {
	var key [1]K
	err := ReadKeys(k, key[:], row)
	return key[0], err
}

// ReadKeys fills dst with the keys of the rows from first on. Strings are copies,
// which outlive the file.
func ReadKeys[K TableKey](k *Keys, dst []K, first int64) error {
	if k == nil {
		return errNoKeys
	}
	return k.file.read(func() error {
		if count := k.index.Count; uint64(first) > count {
			return fmt.Errorf("%w: key %d of %d", tensor.ErrRange, first, count)
		} else if uint64(len(dst)) > count-uint64(first) {
			return fmt.Errorf("%w: key %d of %d", tensor.ErrRange, count, count)
		}
		if k.split != nil {
			return readJoinedKeys(k.split, dst, first)
		}
		return readKeyRun(k.index, dst, first)
	})
}

func readKeyRun[K TableKey](index *keyindex.Index, dst []K, first int64) error {
	run, err := index.Run(uint64(first), uint64(len(dst)))
	for i := 0; i < len(dst) && err == nil; i++ {
		var raw string
		if raw, err = run.Next(); err == nil {
			err = decodeKey(&dst[i], KeyKind(index.Kind), raw)
		}
	}
	return err
}

// eachKey visits the keys of an index in the order of its rows, in bounded memory.
func eachKey(ctx context.Context, index *keyindex.Index, visit func(raw string) error) error {
	const step = 1 << 16
	for first := uint64(0); first < index.Count; first += step {
		n := min(step, index.Count-first)
		run, err := index.Run(first, n)
		for ; n > 0 && err == nil; n-- {
			var raw string
			if raw, err = run.Next(); err == nil {
				err = visit(raw)
			}
		}
		if err := cmp.Or(err, ctx.Err()); err != nil {
			return err
		}
	}
	return nil
}

// rawKey has room for a key of fixed size, as the index holds it.
type rawKey [16]byte

func (b *rawKey) setUint64(key uint64) string {
	binary.LittleEndian.PutUint64(b[:], key)
	return cast.String(b[:8])
}

func (b *rawKey) setUUID(key wire.UUID) string {
	*b = rawKey(key)
	return cast.String(b[:])
}

// encodeKey returns a key as the index holds it, which may be a view of buf. An
// integer keeps its bits: see [outOfKind].
func encodeKey[K TableKey](buf *rawKey, kind KeyKind, key K) (string, error) {
	switch key := any(key).(type) {
	case string:
		if kind == StringKeys {
			return key, nil
		}
		return parseKey(buf, kind, key)
	case uint64:
		if kind.integer() {
			return buf.setUint64(key), nil
		}
	case int64:
		if kind.integer() {
			return buf.setUint64(uint64(key)), nil
		}
	case wire.UUID:
		if kind == UUIDKeys {
			return buf.setUUID(key), nil
		}
	}
	return "", errKeyType[K](kind)
}

func (k KeyKind) integer() bool { return keyindex.Kind(k).Integer() }

// outOfKind reports whether key is an integer that keys of the other signedness cannot equal.
func outOfKind[K TableKey](kind KeyKind, key K) bool {
	switch key := any(key).(type) {
	case uint64:
		return kind == Int64Keys && key > math.MaxInt64
	case int64:
		return kind == Uint64Keys && key < 0
	}
	return false
}

func parseKey(buf *rawKey, kind KeyKind, text string) (string, error) {
	switch kind {
	case Uint64Keys:
		if n, err := strconv.ParseUint(text, 10, 64); err == nil {
			return buf.setUint64(n), nil
		}
	case Int64Keys:
		if n, err := strconv.ParseInt(text, 10, 64); err == nil {
			return buf.setUint64(uint64(n)), nil
		}
		return "", fmt.Errorf("%w: %.80q is not an int64", ErrKey, text)
	case UUIDKeys:
		if id, err := wire.ParseUUID(text); err == nil {
			return buf.setUUID(id), nil
		}
	}
	return "", fmt.Errorf("%w: %.80q is not a %s", ErrKey, text, kind)
}

func decodeKey[K TableKey](key *K, kind KeyKind, raw string) error {
	switch key := any(key).(type) {
	case *string:
		*key = keyText(kind, raw)
		return nil
	case *uint64:
		if kind == Uint64Keys || kind == Int64Keys && raw[7] < 0x80 {
			*key = binary.LittleEndian.Uint64(cast.StringBytes(raw))
			return nil
		}
	case *int64:
		if kind == Int64Keys || kind == Uint64Keys && raw[7] < 0x80 {
			*key = int64(binary.LittleEndian.Uint64(cast.StringBytes(raw)))
			return nil
		}
	case *wire.UUID:
		if kind == UUIDKeys {
			copy(key[:], raw)
			return nil
		}
	}
	return errKeyType[K](kind)
}

// keyText returns a key that the index holds as new text.
func keyText(kind KeyKind, raw string) string {
	switch kind {
	case Uint64Keys:
		return strconv.FormatUint(binary.LittleEndian.Uint64(cast.StringBytes(raw)), 10)
	case Int64Keys:
		return strconv.FormatInt(int64(binary.LittleEndian.Uint64(cast.StringBytes(raw))), 10)
	case UUIDKeys:
		return wire.UUID(cast.StringBytes(raw)).String()
	}
	return strings.Clone(raw)
}

func errKeyType[K TableKey](kind KeyKind) error {
	var zero K
	return fmt.Errorf("%w: the keys are of kind %s, not %T", ErrKey, kind, zero)
}
