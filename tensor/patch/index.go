package patch

import (
	"errors"
	"fmt"
	"slices"

	"github.com/tensorbop/tensorbop/tensor"
	"github.com/tensorbop/tensorbop/tensor/patch/internal/chunk"
	"github.com/tensorbop/tensorbop/tensor/patch/internal/frame"
	"github.com/tensorbop/tensorbop/tensor/store"
	"github.com/tensorbop/tensorbop/wire"
)

const (
	maxRank    = 64
	maxTensors = 1 << 20
	// maxPartSize is what the numbers of chunks can reach.
	maxPartSize = chunk.Size << 32
)

// A manifest is what a patch says outside its chunk and keys frames.
type manifest struct {
	layout               // of the result
	bases   []store.Info // for each tensor, the base's dtype and shape, or zeros
	removed []string
	// keyBases has for each key set the name of the base's tensor with the old keys, or nil.
	keyBases []*string

	// before and after are the sums of the old and new content of the result's parts.
	before, after *sums
	base, result  store.Digest
	sizes         []int64 // for each tensor, Change.PatchSize
	total         int64
}

func (m *manifest) allocate() {
	m.before, m.after, m.sizes = newSums(&m.layout), newSums(&m.layout), make([]int64, len(m.tensors))
}

// newManifest returns the index of the patch between two layouts.
func newManifest(base, result *layout) *manifest {
	m := &manifest{layout: *result, bases: make([]store.Info, len(result.tensors)), keyBases: make([]*string, len(result.keySets))}
	m.allocate()
	for i, t := range result.tensors {
		if j, ok := base.byName[t.Name]; ok {
			old := &base.tensors[j]
			m.bases[i] = store.Info{DType: old.DType, Shape: old.Shape}
			if t.keySet >= 0 && m.keyBases[t.keySet] == nil && old.Keys == t.Keys {
				m.keyBases[t.keySet] = &old.Name
			}
		}
	}
	for _, t := range base.tensors {
		if _, ok := result.byName[t.Name]; !ok {
			m.removed = append(m.removed, t.Name)
		}
	}
	return m
}

// encodeIndex returns the payload of the index frame.
func (m *manifest) encodeIndex() ([]byte, error) {
	index := frame.Index{Metadata: wire.MapOf(m.metadata), Removed: m.removed}
	for i, t := range m.tensors {
		e := frame.Entry{Name: t.Name, Dtype: t.DType.String(), Shape: t.Shape, Nulls: t.Nulls, Keys: uint32(t.keySet + 1)}
		if old := m.bases[i]; old.DType != 0 {
			e.BaseDtype, e.BaseShape = old.DType.String(), old.Shape
		}
		index.Tensors = append(index.Tensors, e)
	}
	for i, set := range m.keySets {
		e := frame.KeySet{Kind: byte(set.kind), Count: uint64(set.count)}
		if name := m.keyBases[i]; name != nil {
			e.HasBase, e.Base = true, *name
		}
		index.KeySets = append(index.KeySets, e)
	}
	encoded, err := wire.Marshal(&index)
	if err == nil {
		err = errors.Join(checkIndexSize(int64(len(encoded))), checkTensors(&index))
	}
	if err != nil {
		return nil, fmt.Errorf("patch: %w", err)
	}
	return chunk.AppendBlock(le.AppendUint32(nil, uint32(len(encoded))), encoded), nil
}

func checkIndexSize(size int64) error {
	if limit := int64(frame.MaxIndex - 8); size > limit { // the frame also has two sizes
		return fmt.Errorf("%w: the names, shapes and metadata take %d bytes, over %d", store.ErrLimit, size, limit)
	}
	return nil
}

func checkTensors(index *frame.Index) error {
	if n := max(len(index.Tensors), len(index.Removed), len(index.KeySets)); n > maxTensors {
		return fmt.Errorf("%w: %d tensors, over %d", store.ErrLimit, n, maxTensors)
	}
	return nil
}

// decodeIndex reads the payload of the index frame.
func (m *manifest) decodeIndex(payload []byte) error {
	if len(payload) < 4 {
		return errors.New("the index has no size")
	}
	size := le.Uint32(payload)
	if err := checkIndexSize(int64(size)); err != nil {
		return err
	}
	encoded, err := chunk.ReadBlock(payload[4:], int(size))
	if err != nil {
		return err
	}
	var index frame.Index
	// The budget suits the largest index, and does not grow with a size that compression hid.
	decoder := wire.Decoder{CheckUTF8: true, MaxMemory: 2 * frame.MaxIndex}
	if err := decoder.Decode(encoded, &index); err != nil {
		return err
	}
	if err := checkTensors(&index); err != nil {
		return err
	}
	m.metadata, m.removed = index.Metadata.ToMap(), index.Removed
	for _, set := range index.KeySets {
		if _, known := keySizes[store.KeyKind(set.Kind)]; !known {
			return fmt.Errorf("%w: keys of kind %d", errors.ErrUnsupported, set.Kind)
		}
		var base *string
		if set.HasBase {
			base = &set.Base
		}
		m.keySets, m.keyBases = append(m.keySets, keySet{store.KeyKind(set.Kind), int64(set.Count), -1}), append(m.keyBases, base)
	}
	for _, e := range index.Tensors {
		if err := m.addEntry(e); err != nil {
			return fmt.Errorf("tensor %.200q: %w", e.Name, err)
		}
	}
	if slices.ContainsFunc(m.keySets, func(set keySet) bool { return set.first < 0 }) {
		return errors.New("a key set has no tensor")
	}
	for _, name := range m.removed {
		if _, ok := m.byName[name]; ok {
			return fmt.Errorf("tensor %.200q is both kept and removed", name)
		}
	}
	m.numberKeyGroups()
	m.allocate()
	return nil
}

func (m *manifest) addEntry(e frame.Entry) error {
	info, err := parseInfo(e.Dtype, e.Shape)
	var base store.Info
	if err == nil && (e.BaseDtype != "" || len(e.BaseShape) > 0) {
		base, err = parseInfo(e.BaseDtype, e.BaseShape)
	}
	if err == nil && (e.Nulls || e.Keys != 0) {
		_, err = tensor.Tensor{DType: info.DType, Shape: info.Shape}.RowSize(info.DType)
	}
	if err != nil {
		return err
	}
	if int64(e.Keys) > int64(len(m.keySets)) {
		return errors.New("there is no such key set")
	}
	if info.Name, info.Nulls = e.Name, e.Nulls; e.Keys != 0 {
		set := &m.keySets[e.Keys-1]
		if uint64(set.count) > uint64(info.Shape[0]) {
			return errors.New("there are more keys than rows")
		}
		if info.Keys = set.kind; set.first < 0 {
			set.first = len(m.tensors)
		}
	}
	if m.bases = append(m.bases, base); !m.add(entry{info, int(e.Keys) - 1}) {
		return errors.New("the name appears twice")
	}
	return nil
}

func parseInfo(dtype string, shape tensor.Shape) (store.Info, error) {
	d, err := tensor.ParseDType(dtype)
	if err != nil || d.String() != dtype {
		return store.Info{}, fmt.Errorf("%w: the dtype %.40q", errors.ErrUnsupported, dtype)
	}
	if len(shape) > maxRank {
		return store.Info{}, fmt.Errorf("%w: more than %d dimensions", store.ErrLimit, maxRank)
	}
	size, err := d.Size(shape)
	if err == nil && size > maxPartSize {
		err = fmt.Errorf("%w: more than 2^52 bytes", store.ErrLimit)
	}
	return store.Info{DType: d, Shape: shape}, err
}

// numberKeyGroups gives the tensors that share their keys a KeyGroup, as a file does.
func (m *manifest) numberKeyGroups() {
	users, groups, last := make([]int, len(m.keySets)), make([]int, len(m.keySets)), 0
	for _, t := range m.tensors {
		if t.keySet >= 0 {
			users[t.keySet]++
		}
	}
	for i, t := range m.tensors {
		if t.keySet < 0 || users[t.keySet] == 1 {
			continue
		}
		if groups[t.keySet] == 0 {
			last++
			groups[t.keySet] = last
		}
		m.tensors[i].KeyGroup = groups[t.keySet]
	}
}

// sameForm reports whether tensor i has the dtype and shape that it has in the base.
func (m *manifest) sameForm(i int) bool {
	return m.bases[i].DType == m.tensors[i].DType && slices.Equal(m.bases[i].Shape, m.tensors[i].Shape)
}

// keysChange reports whether tensor i has keys that differ from their old ones.
func (m *manifest) keysChange(i int) bool {
	set := m.tensors[i].keySet
	return set >= 0 && m.before.keys[set] != m.after.keys[set]
}

func (m *manifest) summary() *Summary {
	s := &Summary{Base: m.base, Result: m.result, Size: m.total, Metadata: copyMetadata(m.metadata), Removed: slices.Clone(m.removed)}
	for i, info := range m.infos() {
		old := m.bases[i]
		s.Tensors = append(s.Tensors, Change{
			Info: info, Added: old.DType == 0, BaseDType: old.DType, BaseShape: slices.Clone(old.Shape), PatchSize: m.sizes[i],
			Changed: !m.sameForm(i) || m.keysChange(i) || m.before.data[i] != m.after.data[i] || m.before.nulls[i] != m.after.nulls[i],
		})
	}
	return s
}
