package store

import (
	"fmt"
	"io"
	"math"
	"slices"

	"github.com/tensorbop/tensorbop/asm"
	"github.com/tensorbop/tensorbop/internal/cast"
	"github.com/tensorbop/tensorbop/internal/vm"
	"github.com/tensorbop/tensorbop/tensor"
	"github.com/tensorbop/tensorbop/tensor/store/internal/keyindex"
)

// Missing is the row that [FindAll] gives a key that no row has.
const Missing = -1

// Find returns the number of the row with a key, if there is one.
func Find[K Key](k *Keys, key K) (row int64, found bool, err error) {
	if k == nil {
		return Missing, false, errNoKeys
	}
	row = Missing
	err = k.file.read(func() error {
		row, err = findOne(k, key)
		return err
	})
	return row, row != Missing, err
}

func findOne[K Key](k *Keys, key K) (int64, error) {
	var buf rawKey
	raw, err := encodeKey(&buf, k.Kind(), key)
	if err != nil || outOfKind(k.Kind(), key) {
		return Missing, err
	}
	if k.split != nil {
		return k.split.findOne(raw)
	}
	row, err := k.index.FindOne(raw)
	return int64(row), err
}

// FindAll sets rows[i] to the row with keys[i], or to [Missing]. It overlaps the
// cache misses of different keys, and so is several times faster than [Find].
func FindAll[K Key](k *Keys, rows []int64, keys []K) error { return FindRows(k, rows, keys) }

// FindRows is [FindAll] for keys that may be of type int64.
func FindRows[K TableKey](k *Keys, rows []int64, keys []K) error {
	if k == nil {
		return errNoKeys
	}
	return k.file.read(func() error {
		if len(rows) < len(keys) {
			return fmt.Errorf("%w: %d rows for %d keys", io.ErrShortBuffer, len(rows), len(keys))
		}
		for at := 0; at < len(keys); at += keyindex.Batch {
			if err := findBatch(k, rows[at:], keys[at:min(at+keyindex.Batch, len(keys))], keyindex.Rows{}); err != nil {
				return err
			}
		}
		return nil
	})
}

func findBatch[K TableKey](k *Keys, rows []int64, keys []K, table keyindex.Rows) (err error) {
	kind := k.Kind()
	if raw, ok := any(keys).([]string); ok && kind == StringKeys {
		return k.find(cast.Unsigned(rows), raw, table)
	}
	var (
		bufs [keyindex.Batch]rawKey
		raw  [keyindex.Batch]string
	)
	for i, key := range keys {
		if raw[i], err = encodeKey(&bufs[i], kind, key); err != nil {
			return err
		}
	}
	err = k.find(cast.Unsigned(rows), raw[:len(keys)], table)
	if _, signed := any(keys).([]int64); signed != (kind == Int64Keys) {
		for i, key := range keys {
			if outOfKind(kind, key) {
				rows[i] = Missing
			}
		}
	}
	return err
}

// Lookup returns the row with a key, if there is one, as [Table.Row] does: a
// read-only view, valid until the file is closed. A null is an error that matches [ErrNull].
func Lookup[K Key](t *Table, key K) (row tensor.Tensor, found bool, err error) {
	if t.keys == nil {
		return row, false, t.errNoKeys()
	}
	err = t.file.read(func() error {
		n, err := findOne(t.keys, key)
		if n == Missing {
			return err
		}
		row, err = t.row(n)
		found = err == nil
		return err
	})
	return row, found, err
}

// GatherKeys writes the rows with the given keys to the start of dst, one after
// another, as dtype to, following the rules of [tensor.Gather].
//
// If found is nil, a key that no row has is an error that matches [ErrNoKey].
// Otherwise found[i] is set to whether keys[i] has a row, and the place of a
// missing row is zeroed. A null is an error that matches [ErrNull]: [LookupColumns]
// reports nulls. After an error dst and found may be partly written.
func GatherKeys[K Key](t *Table, dst []byte, to tensor.DType, keys []K, found []bool) error {
	if t.keys == nil {
		return t.errNoKeys()
	}
	return t.file.read(func() error {
		size, err := t.outputSize(dst, to, len(keys))
		if err != nil {
			return err
		}
		if found != nil && len(found) < len(keys) {
			return fmt.Errorf("%w: found has %d places for %d keys", io.ErrShortBuffer, len(found), len(keys))
		}
		var buf [keyindex.Batch]int64
		for at := 0; at < len(keys); at += len(buf) {
			rows := buf[:min(len(buf), len(keys)-at)]
			if err := findBatch(t.keys, rows, keys[at:at+len(rows)], keyindex.Rows{Data: t.data.Data, RowSize: int(t.rowSize)}); err != nil {
				return err
			}
			if found != nil {
				for i, row := range rows {
					found[at+i] = row != Missing
				}
			} else if i := asm.CheckRows(rows, math.MaxInt64); i >= 0 {
				return errNoKey(t, keys[at+i])
			}
			if err := t.readNulls(nil, rows); err != nil {
				return err
			}
			if err := t.gatherFound(dst[at*size:], to, size, rows); err != nil {
				return err
			}
		}
		return nil
	})
}

// gatherFound gathers the rows that exist, which have been asked for already, and
// zeroes the places of the rest.
func (t *Table) gatherFound(dst []byte, to tensor.DType, size int, rows []int64) error {
	if t.joined != nil {
		return t.gatherJoinedColumn(dst, to, rows)
	}
	if !t.data.Lent() {
		return t.fetchRows(dst, to, rows)
	}
	if t.rowSize <= maxShortRow && !overlaps(dst, t.data.Data) {
		return t.gatherShortRows(dst, to, size, rows)
	}
	for len(rows) > 0 {
		n := asm.CheckRows(rows, math.MaxInt64)
		switch n {
		case -1:
			return t.gather(dst, to, rows)
		case 0:
			n = 1
			clear(dst[:size])
		default:
			if err := t.gather(dst, to, rows[:n]); err != nil {
				return err
			}
		}
		dst, rows = dst[n*size:], rows[n:]
	}
	return nil
}

// maxShortRow is the longest row that asm.PrefetchRows fetches whole.
const maxShortRow = 512

// gatherShortRows is gatherFound for rows that are on their way to the cache.
func (t *Table) gatherShortRows(dst []byte, to tensor.DType, size int, rows []int64) (err error) {
	stored, present := int(t.rowSize), rows
	if asm.CheckRows(rows, math.MaxInt64) >= 0 {
		var buf [keyindex.Batch]int64
		present = presentRows(&buf, rows)
	}
	vm.PrefaultRows(t.data.Data, stored, present)
	if err := t.data.CheckEach(cast.Unsigned(present), stored, stored); err != nil {
		return err
	}
	for i := 0; i < len(rows) && err == nil; i, dst = i+1, dst[size:] {
		switch at := int(rows[i]) * stored; {
		case rows[i] == Missing:
			clear(dst[:size])
		case to == t.tensor.DType:
			copy(dst, t.data.Data[at:at+stored])
		default:
			err = tensor.Convert(dst[:size], to, t.data.Data[at:at+stored], t.tensor.DType)
		}
	}
	return err
}

// presentRows returns the rows that are not [Missing], in buf.
func presentRows(buf *[keyindex.Batch]int64, rows []int64) []int64 {
	return slices.DeleteFunc(append(buf[:0], rows...), func(row int64) bool { return row == Missing })
}

func overlaps(a, b []byte) bool {
	return cast.Addr(a)-cast.Addr(b) < uintptr(len(b)) || cast.Addr(b)-cast.Addr(a) < uintptr(len(a))
}

func (t *Table) errNoKeys() error {
	return fmt.Errorf("%s: %w: the rows of tensor %q have no keys", t.file.name, ErrKey, t.tensor.Name)
}

func errNoKey[K TableKey](t *Table, key K) error {
	if outOfKind(t.keys.Kind(), key) {
		return fmt.Errorf("tensor %q: %w: \"%v\"", t.tensor.Name, ErrNoKey, key)
	}
	var buf rawKey
	raw, _ := encodeKey(&buf, t.keys.Kind(), key) // the search has encoded it once
	return fmt.Errorf("tensor %q: %w: %.200q", t.tensor.Name, ErrNoKey, keyText(t.keys.Kind(), raw))
}
