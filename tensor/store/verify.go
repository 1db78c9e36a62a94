package store

import (
	"encoding/hex"

	"github.com/tensorbop/tensorbop/tensor/store/internal/digest"
)

// Digest identifies what a file holds: its metadata, the names, dtypes, shapes,
// bytes and keys of its tensors, and its records and their keys. Equal content has
// an equal digest in any format, alignment and order of tensors. It is an
// XXH3-128, which is no defence against forgery.
type Digest [16]byte

// String returns d in hexadecimal.
func (d Digest) String() string { return hex.EncodeToString(d[:]) }

// Digest returns the file's digest. A .tbop file stores it. For another format
// the first call reads every tensor.
func (f *File) Digest() (Digest, error) {
	f.digestMu.Lock()
	defer f.digestMu.Unlock()
	if f.digest == nil {
		var d Digest
		if err := f.readWhole(func() error { d = digest.Content(f.metadata, f.digestItems(), nil); return nil }); err != nil {
			return Digest{}, err
		}
		f.digest = &d
	}
	return *f.digest, nil
}

// Verify reads the whole file. In a .tbop file it checks every byte, whatever
// [WithChecks] says, and the error is a [*CorruptError] that says where. In an
// npz file it checks each member's CRC. The other formats have no checksums: it
// shows that they can be read to the end.
func (f *File) Verify() error {
	return f.readWhole(func() error {
		if f.verify != nil {
			return f.verify()
		}
		f.digestItems()
		return nil
	})
}

// readWhole is read for a result that must not come from a changing file.
func (f *File) readWhole(fn func() error) error {
	if err := f.read(fn); err != nil {
		return err
	}
	return f.Unchanged()
}

func (f *File) digestItems() []digest.Item {
	items := make([]digest.Item, len(f.tables))
	for i, t := range f.tables {
		items[i] = digestItem(t.tensor.Name, t.tensor.DType.String(), t.tensor.Shape, digest.Of(t.tensor.Data), t.keys)
	}
	return items
}

func digestItem(name, typ string, shape []int64, data digest.Sum, keys *Keys) digest.Item {
	var column []byte
	if keys != nil {
		column = keys.index.Column.Data
	}
	return digest.Item{Name: name, Type: typ, Shape: shape, Data: data, KeyKind: uint8(keys.Kind()), KeyColumn: digest.Of(column)}
}
