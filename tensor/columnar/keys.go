package columnar

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"unicode/utf8"

	"github.com/tensorbop/tensorbop/internal/cast"
	"github.com/tensorbop/tensorbop/tensor/columnar/internal/column"
	"github.com/tensorbop/tensorbop/tensor/store"
	"github.com/tensorbop/tensorbop/wire"
)

// key is the Go type of each kind of key.
type key interface {
	int64 | uint64 | string | wire.UUID
}

func (d *Dataset) keyField(name string) (*field, error) {
	f, err := d.field(name)
	if err == nil && f.keyKind() == store.NoKeys {
		err = fmt.Errorf("%s: %w: column %q is %s, and keys are strings, UUIDs or integers", d.name, store.ErrKey, name, typeName(&f.Field))
		if f.DType.IsFloat() && len(f.Lists) == 0 {
			err = fmt.Errorf("%w (pandas turns integers into floats when one is null)", err)
		}
	}
	return f, err
}

// keysOf returns the keys in the batch's last block, reusing the memory of keys. The
// field gives keys of K's kind, integers of the other sign, or UUIDs as text. Strings
// alias the block.
func keysOf[K key](keys []K, b *batch, f *field) ([]K, error) {
	block := b.blocks[len(b.blocks)-1]
	if row := slices.Index(block.Nulls, true); row >= 0 {
		return nil, b.at(f, row, fmt.Errorf("%w: the key is null", store.ErrKey))
	}
	keys = slices.Grow(keys[:0], b.rows)[:b.rows]
	var row int
	var err error
	switch keys := any(keys).(type) {
	case []int64:
		row, err = integerKeys(keys, block, f, true)
	case []uint64:
		row, err = integerKeys(cast.Signed(keys), block, f, false)
	case []string:
		for row = range keys {
			if keys[row] = cast.String(block.Text(row)); !utf8.ValidString(keys[row]) {
				err = fmt.Errorf("%.80q is not UTF-8", keys[row])
				break
			}
		}
	case []wire.UUID:
		for row = range keys {
			if f.Kind == column.UUID {
				keys[row] = wire.UUID(block.Data[16*row:])
			} else if keys[row], err = wire.ParseUUID(string(block.Text(row))); err != nil {
				break
			}
		}
	}
	if err != nil {
		return nil, b.at(f, row, fmt.Errorf("%w: %w", store.ErrKey, err))
	}
	return keys, nil
}

func integerKeys(keys []int64, block *column.Block, f *field, signed bool) (row int, err error) {
	widen(keys, block.Data, f.DType)
	if signed == isSigned(f.DType) {
		return 0, nil
	}
	switch row = slices.IndexFunc(keys, func(k int64) bool { return k < 0 }); {
	case row < 0:
		return 0, nil
	case signed:
		return row, fmt.Errorf("%d is too large for the table's int64 keys", uint64(keys[row]))
	}
	return row, fmt.Errorf("%d is negative, and the table's keys are uint64", keys[row])
}

// explainRepeat restates a writer's error for a repeated key by the rows of the input,
// which it reads again. The writer's own row numbers are of a partition.
func explainRepeat[K key](ctx context.Context, d *Dataset, f *field, err error) error {
	repeat, ok := errors.AsType[*store.RepeatedKeyError](err)
	if !ok {
		return err
	}
	want, parseErr := parseKey[K](repeat.Key)
	if parseErr != nil {
		return err
	}
	var keys []K
	var firstFile string
	var firstRow int64
	found := d.scan(ctx, []*field{f}, func(b *batch) (err error) {
		keys, err = keysOf(keys, b, f)
		for row, k := range keys {
			switch {
			case k != want:
			case firstFile == "":
				firstFile, firstRow = b.file, b.first+int64(row)
			default:
				first := fmt.Sprintf("row %d", firstRow)
				if firstFile != b.file {
					first += " of " + firstFile
				}
				return b.at(f, row, fmt.Errorf("%w: %.200q repeats the key of %s; to let the last row win, use columnar.WithLastRepeat", store.ErrKey, repeat.Key, first))
			}
		}
		return err
	})
	if found != nil {
		return found
	}
	return err
}
