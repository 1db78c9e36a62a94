package store

import (
	"encoding/binary"
	"fmt"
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
)

var keyKindNames = [...]string{NoKeys: "none", StringKeys: "string", Uint64Keys: "uint64", UUIDKeys: "uuid"}

// String returns "none", "string", "uint64" or "uuid".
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
	return fmt.Errorf("store: %w: the kind %q is not string, uint64 or uuid", ErrKey, text)
}

// Key lists the Go types of keys. A string serves for every [KeyKind]: a uint64
// key is then written in decimal, and a UUID in its usual form with hyphens.
type Key interface{ string | uint64 | wire.UUID }

// Keys is the key index of a [Table] or of [Records]: a distinct key for each
// row, except the last rows of a padded table. [Find], [FindAll] and [KeyAt] read
// it, from any number of goroutines. A nil *Keys stands for no keys.
type Keys struct {
	file  *File
	index *keyindex.Index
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
func KeyAt[K Key](k *Keys, row int64) (key K, err error) {
	if k == nil {
		return key, errNoKeys
	}
	err = k.file.read(func() error {
		if uint64(row) >= k.index.Count {
			return fmt.Errorf("%w: key %d of %d", tensor.ErrRange, row, k.index.Count)
		}
		raw, err := k.index.Key(uint64(row))
		if err != nil {
			return err
		}
		return decodeKey(&key, k.Kind(), raw)
	})
	return key, err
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

// encodeKey returns a key as the index holds it, which may be a view of buf.
func encodeKey[K Key](buf *rawKey, kind KeyKind, key K) (string, error) {
	switch key := any(key).(type) {
	case string:
		if kind == StringKeys {
			return key, nil
		}
		return parseKey(buf, kind, key)
	case uint64:
		if kind == Uint64Keys {
			return buf.setUint64(key), nil
		}
	case wire.UUID:
		if kind == UUIDKeys {
			return buf.setUUID(key), nil
		}
	}
	return "", errKeyType[K](kind)
}

func parseKey(buf *rawKey, kind KeyKind, text string) (string, error) {
	switch kind {
	case Uint64Keys:
		if n, err := strconv.ParseUint(text, 10, 64); err == nil {
			return buf.setUint64(n), nil
		}
	case UUIDKeys:
		if id, err := wire.ParseUUID(text); err == nil {
			return buf.setUUID(id), nil
		}
	}
	return "", fmt.Errorf("%w: %.80q is not a %s", ErrKey, text, kind)
}

func decodeKey[K Key](key *K, kind KeyKind, raw string) error {
	switch key := any(key).(type) {
	case *string:
		*key = keyText(kind, raw)
		return nil
	case *uint64:
		if kind == Uint64Keys {
			*key = binary.LittleEndian.Uint64(cast.StringBytes(raw))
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
	case UUIDKeys:
		return wire.UUID(cast.StringBytes(raw)).String()
	}
	return strings.Clone(raw)
}

func errKeyType[K Key](kind KeyKind) error {
	var zero K
	return fmt.Errorf("%w: the keys are of kind %s, not %T", ErrKey, kind, zero)
}
