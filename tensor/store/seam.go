package store

import (
	"context"

	"github.com/tensorbop/tensorbop/internal/storeseam"
	"github.com/tensorbop/tensorbop/tensor"
)

// These aliases keep the embedded fields unexported.
type (
	seamHandle  = storeseam.Handle[*Table]
	seamOptions = storeseam.Options
)

// tableSeam is a table as a storeseam.Tensor.
type tableSeam struct{ t *Table }

func (s tableSeam) Unchecked() (tensor.Tensor, bool) { return s.t.tensor, s.t.data.Lent() }

func (s tableSeam) ReadAt(ctx context.Context, p []byte, offset int64) error {
	t := s.WithContext(ctx)
	if err := t.checkRange(offset, int64(len(p))); err != nil {
		return err
	}
	return t.file.read(func() error { return t.data.ReadAt(p, offset) })
}

func (s tableSeam) CheckOutput(path string) error { return checkOutput(path, s.t.file) }

func (s tableSeam) Unchanged(ctx context.Context) error {
	f := s.t.file
	if !f.Retain() {
		return f.errClosed()
	}
	defer f.Release()
	if s.t.decoded {
		return nil
	}
	return f.unchanged(ctx, s.t.data.In)
}

func (s tableSeam) WithContext(ctx context.Context) *Table {
	if s.t.data.In.Lent != nil || s.t.joined != nil && s.t.joined.lent {
		return s.t
	}
	t := *s.t
	t.seamHandle, t.data.In = storeseam.NewHandle[*Table](tableSeam{&t}), t.data.In.WithContext(ctx)
	if t.joined != nil {
		t.joined = t.joined.withContext(ctx)
		t.keys = &Keys{t.file, t.keys.index, t.joined.split}
	} else if t.keys != nil {
		index := *t.keys.index
		index.Column.In, index.Offsets.In, index.Slots.In = t.data.In, t.data.In, t.data.In
		t.keys = &Keys{t.file, &index, t.keys.split.withIndex(&index)}
	}
	if t.nulls != nil {
		t.setNulls(tableSeam{t.nulls}.WithContext(ctx))
	}
	return &t
}
