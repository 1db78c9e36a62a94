package store

import (
	"errors"
	"fmt"

	"github.com/tensorbop/tensorbop/internal/source"
	"github.com/tensorbop/tensorbop/tensor/store/internal/digest"
	"github.com/tensorbop/tensorbop/tensor/store/internal/format"
	"github.com/tensorbop/tensorbop/tensor/store/internal/keyindex"
	"github.com/tensorbop/tensorbop/tensor/store/internal/tbop"
)

func (f *File) parseTbop(in *source.Reader, c *config) (err error) {
	if f.tbop, err = tbop.Parse(in, c.read); err != nil {
		return err
	}
	if c.checks == CheckOnOpen {
		if err := f.tbop.CheckAll(); err != nil {
			return err
		}
	}
	// Bytes that are not lent are read anew for each use, and so are checked again.
	if c.checks == CheckOnOpen && in.Lent != nil || c.checks == CheckNever {
		f.tbop.Checker = nil
	}
	index := f.tbop.Index
	f.format, f.metadata, f.digest = Tbop, index.Metadata.ToMap(), (*Digest)(index.Digest)
	f.verify = f.verifyTbop
	f.expect(len(index.Tensors))
	for i := range index.Tensors {
		if err := f.addEntry(&index.Tensors[i]); err != nil {
			return err
		}
	}
	if e := index.Records; e != nil {
		f.records = &Records{file: f, typeName: e.TypeName, frames: f.tbop.Records()}
		keys, err := f.tbop.Keys(&e.Keys, e.Count)
		if err != nil {
			return fmt.Errorf("the records: %w", err)
		}
		if keys != nil {
			f.records.keys = &Keys{file: f, index: keys}
		}
	}
	return nil
}

func (f *File) addEntry(e *tbop.TensorEntry) error {
	t, err := f.tbop.Tensor(e)
	if err != nil {
		return err
	}
	table, err := f.add(t, f.tbop.Region(e.Data))
	if err != nil {
		return err
	}
	keys, err := f.tbop.Keys(&e.Keys, f.tbop.KeyCount(&e.Keys, uint64(t.Rows())))
	if err != nil {
		return fmt.Errorf("tensor %q: %w", t.Name, err)
	}
	if keys == nil {
		return nil
	}
	return table.setKeys(keys)
}

// verifyTbop checks the checksums, and then that the parts agree with each other.
func (f *File) verifyTbop() error {
	if err := f.tbop.CheckAll(); err != nil {
		return err
	}
	for _, t := range f.tables {
		if err := t.keys.verify(); err != nil {
			return fmt.Errorf("tensor %q: %w", t.tensor.Name, err)
		}
	}
	var records *digest.Item
	if r := f.records; r != nil {
		sum, err := r.frames.Verify()
		if err := errors.Join(err, r.keys.verify()); err != nil {
			return err
		}
		records = &digest.Item{Type: r.typeName, Shape: []int64{r.Len()}, Data: sum}
		if err := r.keys.addTo(records); err != nil {
			return err
		}
	}
	sum, err := f.computeDigest(records)
	if err != nil {
		return err
	}
	return f.tbop.CheckDigest(sum)
}

func (k *Keys) verify() error {
	if k == nil {
		return nil
	}
	return k.index.Verify()
}

// layOutTbop is layOut for a .tbop file.
func (w *Writer) layOutTbop(declared []format.Declared, c *config) error {
	builder, err := tbop.NewBuilder(declared, nil, c.metadata, c.align, c.read)
	if err != nil {
		return err
	}
	columns := make([]*keyindex.Column, len(w.tensors))
	for i, t := range w.tensors {
		t.offset, columns[i] = builder.Offset(i), t.keys
	}
	w.finish = func() error {
		err := builder.Finish(w.out.File, columns)
		if keys, ok := errors.AsType[*tbop.KeysError](err); ok {
			return fmt.Errorf("tensor %q: %w", declared[keys.Column].Name, spellRepeat(err, columns[keys.Column]))
		}
		return err
	}
	return nil
}

// spellRepeat makes the error for a key that repeats in column match ErrKey, and
// give the key as text. Other errors pass through.
func spellRepeat(err error, column *keyindex.Column) error {
	repeat, ok := errors.AsType[*keyindex.RepeatError](err)
	if !ok {
		return err
	}
	repeat.Key = keyText(KeyKind(column.Kind), repeat.Key)
	return fmt.Errorf("%w: %w", ErrKey, repeat)
}
