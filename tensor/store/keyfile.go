package store

import (
	"context"
	"errors"
	"fmt"
	"math"
	"os"

	"github.com/tensorbop/tensorbop/tensor/store/internal/keyindex"
	"github.com/tensorbop/tensorbop/tensor/store/internal/text"
)

// addKeyFile gives every tensor of w the keys in a text file, one on each line.
func addKeyFile(ctx context.Context, w *Writer, path string) error {
	file, err := os.Open(path)
	if err != nil {
		return err
	}
	defer file.Close()
	// Past the shortest tensor's rows, lines are only counted for the error.
	var lines, fewest int64 = 0, math.MaxInt64
	for _, t := range w.tensors {
		fewest = min(fewest, t.declared.Shape[0])
	}
	for key, err := range text.ReadKeys(file) {
		if err != nil {
			return inFile(path, err)
		}
		if lines++; lines%4096 == 0 && ctx.Err() != nil {
			return ctx.Err()
		}
		if lines > fewest {
			continue
		}
		if err := addLine(w, key); err != nil {
			return fmt.Errorf("%s: line %d: %w", path, lines, err)
		}
	}
	for _, t := range w.tensors {
		if rows := t.declared.Shape[0]; rows != lines {
			return fmt.Errorf("%s: %w: its %d lines are not one for each of the %d rows of tensor %q", path, ErrKey, lines, rows, t.declared.Name)
		}
	}
	return nil
}

func addLine(w *Writer, key string) error {
	var buf rawKey
	for _, t := range w.tensors {
		raw, err := newKey(&buf, KeyKind(t.keys.Kind), key)
		if err == nil {
			err = t.keys.Add(raw)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// explainRepeat restates a repeated key by its lines in the key file, if any.
func explainRepeat(err error, keyFile string) error {
	if repeat, ok := errors.AsType[*keyindex.RepeatError](err); ok && keyFile != "" {
		return fmt.Errorf("%s: line %d: %w: %.200q repeats line %d", keyFile, repeat.Second+1, ErrKey, repeat.Key, repeat.First+1)
	}
	return err
}
