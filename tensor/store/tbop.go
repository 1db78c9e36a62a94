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
		if err := f.tbop.CheckAll(nil); err != nil {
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
	if err := f.addEntries(index); err != nil {
		return err
	}
	if err := f.readLabel(); err != nil {
		return err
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

// addEntries lists the tensors. Those with equal entries for their keys form a group.
func (f *File) addEntries(index *tbop.Index) error {
	owners, groups := map[tbop.KeysEntry]*Table{}, 0
	for i := range index.Tensors {
		e := &index.Tensors[i]
		t, err := f.addEntry(e)
		if err != nil {
			return err
		}
		if owner := owners[e.Keys]; owner != nil {
			if t.Rows() != owner.Rows() {
				return fmt.Errorf("tensors %q and %q share their keys, but have %d and %d rows", owner.tensor.Name, e.Name, owner.Rows(), t.Rows())
			}
			if owner.group == 0 {
				groups++
				owner.group = groups
			}
			t.keys, t.group = owner.keys, owner.group
		} else if t.keys != nil {
			owners[e.Keys] = t
		}
		if bitmap := index.NullsOf(i); bitmap.Size > 0 {
			if err := t.addBitmap(f.tbop.Region(bitmap)); err != nil {
				return fmt.Errorf("tensor %q: %w", e.Name, err)
			}
		}
	}
	for _, t := range f.tables {
		if t.stored != nil {
			t.stored.group = t.group
		}
	}
	return nil
}

func (f *File) addEntry(e *tbop.TensorEntry) (*Table, error) {
	t, err := f.tbop.Tensor(e)
	if err != nil {
		return nil, err
	}
	table, err := f.add(t, f.tbop.Region(e.Data))
	if err != nil {
		return nil, err
	}
	keys, err := f.tbop.Keys(&e.Keys, f.tbop.KeyCount(&e.Keys, uint64(t.Rows())))
	if err != nil {
		return nil, fmt.Errorf("tensor %q: %w", t.Name, err)
	}
	if keys == nil {
		return table, nil
	}
	return table, table.setKeys(keys)
}

// verifyTbop checks the checksums, and then that the parts agree with each other.
func (f *File) verifyTbop() error {
	sums, feed := f.sumsInPassing()
	if err := f.tbop.CheckAll(feed); err != nil {
		return err
	}
	verified := map[*Keys]bool{}
	for _, t := range f.tables {
		if verified[t.keys] {
			continue
		}
		verified[t.keys] = true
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
	sum, err := f.computeDigest(sums, records)
	if err != nil {
		return err
	}
	return f.tbop.CheckDigest(sum)
}

func (k *Keys) verify() error {
	if k == nil {
		return nil
	}
	if err := k.index.Verify(); err != nil || k.split == nil {
		return err
	}
	return k.split.verify()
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
		if t.keysFrom != nil {
			columns[i] = t.keysFrom.keys
		}
		if t.nulls != nil {
			t.nulls.offset = builder.NullsOffset(i)
		}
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
