package tensorrpc

import (
	"errors"
	"fmt"
	"math"

	"github.com/tensorbop/tensorbop/rpc/tensorrpc/internal/msg"
	"github.com/tensorbop/tensorbop/rpc/tensorrpc/internal/selection"
	"github.com/tensorbop/tensorbop/tensor"
	"github.com/tensorbop/tensorbop/tensor/store"
	"github.com/tensorbop/tensorbop/wire"
)

// A Listing describes tensors as they are sent: after slicing and conversion. Its
// memory is garbage-collected.
type Listing struct {
	// Tensors are in the order in which they were chosen.
	Tensors []store.Info
	// Metadata is the catalogue's. It is never nil.
	Metadata map[string]string
	// Version identifies the content of the whole catalogue. Only a pull has one.
	Version string

	firstRows, keylessRows []uint64
}

// Size returns the bytes in all the tensors.
func (l *Listing) Size() (size int64) {
	for _, t := range l.Tensors {
		size += t.Size()
	}
	return size
}

// text returns a field that is absent if s is empty.
func text(s string) wire.Opt[string] { return wire.Opt[string]{Value: s, Set: s != ""} }

func encodeListing(items []selection.Item, metadata map[string]string, version string) *msg.Listing {
	l := &msg.Listing{
		Tensors: make([]msg.TensorInfo, len(items)), Version: text(version),
		Metadata: append(wire.Map[string, string]{}, wire.MapOf(metadata)...), // present even if empty
	}
	groups := map[int]uint32{} // numbered afresh, so that replicas agree whatever the order of their files
	for i := range items {
		it := &items[i]
		if it.KeyGroup != 0 && groups[it.KeyGroup] == 0 {
			groups[it.KeyGroup] = uint32(len(groups) + 1)
		}
		l.Tensors[i] = msg.TensorInfo{
			Name: wire.Some(it.Name), Dtype: wire.Some(it.DType.String()), Shape: append([]int64{}, it.Shape...),
			Keys:     wire.Opt[string]{Value: it.Keys.String(), Set: it.Keys != store.NoKeys},
			FirstRow: wire.Opt[uint64]{Value: uint64(it.FirstRow), Set: it.FirstRow != 0},
			Nulls:    onlyIf(it.Nulls), KeyGroup: wire.Opt[uint32]{Value: groups[it.KeyGroup], Set: it.KeyGroup != 0},
		}
		if it.Keys != store.NoKeys && it.Entry.Table != nil {
			keyless := min(it.Shape[0], it.FirstRow+it.Shape[0]-it.Entry.Table.Keys().Len())
			l.Tensors[i].KeylessRows = wire.Opt[uint64]{Value: uint64(keyless), Set: keyless > 0}
		}
	}
	return l
}

// decodeListing checks what a server has sent. The strings of the result are
// those of m.
func decodeListing(m *msg.Listing) (*Listing, error) {
	l := &Listing{
		Tensors: make([]store.Info, len(m.Tensors)), firstRows: make([]uint64, len(m.Tensors)), keylessRows: make([]uint64, len(m.Tensors)),
		Metadata: make(map[string]string, len(m.Metadata)), Version: m.Version.Value,
	}
	seen := make(map[string]bool, len(m.Tensors))
	var total int64
	for i, t := range m.Tensors {
		info, size, err := decodeInfo(&t)
		switch {
		case errors.Is(err, errors.ErrUnsupported):
			return nil, fmt.Errorf("tensor %.200q: %w", info.Name, err)
		case err != nil:
			return nil, corruptf("the server lists tensor %.200q: %w", info.Name, err)
		case seen[info.Name]:
			return nil, corruptf("the server lists tensor %.200q twice", info.Name)
		case size > math.MaxInt64-total:
			return nil, corruptf("the server lists more than 2^63 bytes")
		}
		l.Tensors[i], l.firstRows[i], seen[info.Name], total = info, t.FirstRow.Value, true, total+size
		l.keylessRows[i] = t.KeylessRows.Value
	}
	for _, e := range m.Metadata {
		l.Metadata[e.Key] = e.Value
	}
	return l, nil
}

func decodeInfo(t *msg.TensorInfo) (info store.Info, size int64, err error) {
	info = store.Info{Name: t.Name.Value, Shape: append(tensor.Shape{}, t.Shape...), KeyGroup: int(t.KeyGroup.Value), Nulls: t.Nulls.Value}
	if info.DType, err = tensor.ParseDType(t.Dtype.Value); err != nil {
		return info, 0, errUnknown("dtype", t.Dtype.Value)
	}
	if err := info.Keys.UnmarshalText([]byte(t.Keys.Or(store.NoKeys.String()))); err != nil {
		return info, 0, errUnknown("kind of keys", t.Keys.Value)
	}
	if info.Keys != store.NoKeys && len(info.Shape) == 0 {
		return info, 0, fmt.Errorf("%w: a scalar has no rows to have keys", store.ErrKey)
	}
	if info.Nulls && len(info.Shape) == 0 {
		return info, 0, fmt.Errorf("%w: a scalar has no rows to be null", tensor.ErrShape)
	}
	if keyless := t.KeylessRows.Value; keyless > 0 && (info.Keys == store.NoKeys || keyless > uint64(info.Shape[0])) {
		return info, 0, fmt.Errorf("%w: it cannot have %d rows without keys", store.ErrKey, keyless)
	}
	size, err = info.DType.Size(info.Shape)
	return info, size, err
}

// errUnknown reports a name that a later version of the server may well have sent.
func errUnknown(what, name string) error {
	return fmt.Errorf("%w: this version of the client does not know the %s %.40q", errors.ErrUnsupported, what, name)
}
