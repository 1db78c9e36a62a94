package store

import (
	"context"
	"errors"
	"fmt"
	"io"
	"math"
	"os"

	"github.com/tensorbop/tensorbop/mmap"
	"github.com/tensorbop/tensorbop/tensor/store/internal/format"
	"github.com/tensorbop/tensorbop/tensor/store/internal/keyfile"
	"github.com/tensorbop/tensorbop/tensor/store/internal/keyindex"
	"github.com/tensorbop/tensorbop/tensor/store/internal/npy"
)

// KeyKindOf returns the kind of key that suits a file for [WithKeyFile]:
// [Uint64Keys] for an npy array of integers, and [StringKeys] for anything else.
func KeyKindOf(path string) KeyKind {
	if info, err := os.Stat(path); err != nil || !info.Mode().IsRegular() { // a pipe can be read only once
		return StringKeys
	}
	file, err := os.Open(path)
	if err != nil {
		return StringKeys
	}
	defer file.Close()
	head, _ := io.ReadAll(io.LimitReader(file, 4096))
	if npy.HoldsIntegers(head, format.Options{MaxHeader: 4096}) {
		return Uint64Keys
	}
	return StringKeys
}

// addKeyFile gives every tensor of w the keys in c's key file.
func addKeyFile(ctx context.Context, w *Writer, c *config) error {
	m, err := mmap.Open(c.keyFile)
	if err != nil {
		return err
	}
	defer m.Close()
	fewest := int64(math.MaxInt64)
	for _, t := range w.tensors {
		fewest = min(fewest, t.declared.Shape[0])
	}
	err = mmap.Guard(func() error {
		list, err := keyfile.Read(m.Bytes(), c.keyFile, fewest, c.padded, c.read)
		if err != nil {
			return err
		}
		for _, warning := range list.Warnings {
			c.warnf(c.keyFile, "%s", warning)
		}
		c.keyPlace = func(row int64) string { return fmt.Sprintf("%s %d", list.Unit, list.First+row) }
		for _, t := range w.tensors {
			if err := checkKeyCount(t, list, c.padded); err != nil {
				return err
			}
		}
		return addKeyList(ctx, w, list, c)
	})
	if err != nil {
		return inFile(c.keyFile, err)
	}
	return m.Unchanged()
}

func checkKeyCount(t *TensorWriter, list *keyfile.List, padded bool) error {
	rows := t.declared.Shape[0]
	if list.Count == rows || padded && 0 < list.Count && list.Count < rows {
		t.AllowPadding()
		return nil
	}
	err := fmt.Errorf("%w: its %d %ss are not one for each of the %d rows of tensor %q", ErrKey, list.Count, list.Unit, rows, t.declared.Name)
	if 0 < list.Count && list.Count < rows {
		return fmt.Errorf("%w: if the table is padded, leave the rows from %d on without keys with store.WithPaddedRows", err, list.Count)
	}
	return err
}

func addKeyList(ctx context.Context, w *Writer, list *keyfile.List, c *config) error {
	var (
		buf rawKey
		row int64
	)
	for key, err := range list.Keys {
		if err != nil {
			return err
		}
		if row%4096 == 0 && ctx.Err() != nil {
			return ctx.Err()
		}
		raw, err := newKey(&buf, c.keyKind, key)
		for _, t := range w.tensors {
			if err == nil {
				err = t.keys.Add(raw)
			}
		}
		if err != nil {
			return fmt.Errorf("%s: %w", c.keyPlace(row), err)
		}
		row++
	}
	return nil
}

// explainRepeat restates a repeated key by its places in the key file, if any.
func explainRepeat(err error, c *config) error {
	if repeat, ok := errors.AsType[*keyindex.RepeatError](err); ok && c.keyPlace != nil {
		return fmt.Errorf("%s: %s: %w: %.200q repeats %s", c.keyFile, c.keyPlace(int64(repeat.Second)), ErrKey, repeat.Key, c.keyPlace(int64(repeat.First)))
	}
	return err
}
