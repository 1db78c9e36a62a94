package store

import (
	"encoding/hex"

	"github.com/tensorbop/tensorbop/tensor/store/internal/digest"
)

// Digest identifies what a file holds: its metadata, the names, dtypes, shapes,
// bytes, nulls and keys of its tensors, and its records and their keys. Equal content has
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
		if err := f.readWhole(func() (err error) { d, err = f.readDigest(); return err }); err != nil {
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
		_, err := f.readSums()
		return err
	})
}

// readWhole is read for a result that must not come from a changing file.
func (f *File) readWhole(fn func() error) error {
	if err := f.read(fn); err != nil {
		return err
	}
	return f.Unchanged()
}

func (f *File) readDigest() (Digest, error) {
	sums, err := f.readSums()
	if err != nil {
		return Digest{}, err
	}
	return f.computeDigest(sums, nil)
}

// computeDigest reads the keys, and each tensor that sums lacks. Records may be nil.
func (f *File) computeDigest(sums regionSums, records *digest.Item) (sum Digest, err error) {
	items := make([]digest.Item, len(f.tables))
	keyed := map[*Keys]*digest.Item{}
	for i, t := range f.tables {
		items[i] = digest.Item{Name: t.tensor.Name, Type: t.tensor.DType.String(), Shape: t.tensor.Shape}
		if first := keyed[t.keys]; first != nil {
			items[i].KeyKind, items[i].KeyColumn = first.KeyKind, first.KeyColumn
		} else {
			keyed[t.keys], err = &items[i], t.keys.addTo(&items[i])
		}
		if err == nil {
			items[i].Data, err = sums.of(&t.data)
		}
		if err == nil && t.nulls != nil {
			items[i].Nulls = new(digest.Sum)
			*items[i].Nulls, err = sums.of(&t.nulls.data)
		}
		if err != nil {
			return sum, err
		}
	}
	return digest.Content(f.metadata, items, records), nil
}

// addTo sets the fields of item that describe the keys.
func (k *Keys) addTo(item *digest.Item) (err error) {
	if item.KeyKind, item.KeyColumn = uint8(k.Kind()), digest.Of(nil); k != nil {
		item.KeyColumn, err = digest.OfRegion(&k.index.Column)
	}
	return err
}
