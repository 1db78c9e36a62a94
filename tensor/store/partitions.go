package store

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/zeebo/xxh3"

	"github.com/tensorbop/tensorbop/internal/partition"
	"github.com/tensorbop/tensorbop/internal/source"
	"github.com/tensorbop/tensorbop/tensor"
	"github.com/tensorbop/tensorbop/tensor/store/internal/blocksum"
	"github.com/tensorbop/tensorbop/tensor/store/internal/format"
	"github.com/tensorbop/tensorbop/tensor/store/internal/keyindex"
)

// ErrNotHeld reports a key of a partition that is not among those opened. Such a key is
// never reported as missing.
var ErrNotHeld = errors.New("partition not held")

// Partition says which part of a table a file holds.
type Partition struct {
	// Index counts from 0, and is less than Count.
	Index, Count int
	// Build is the same in the partitions that were written together, and in no others.
	Build string
}

// Partition reports which partition of a table the file is, if it is one.
func (f *File) Partition() (Partition, bool) { return Partition(f.label), f.label.Count > 0 }

// Partitions returns, in order, the files of a table that was opened from a folder of
// partitions or made by [Join], and otherwise nil. They belong to f: do not close them.
func (f *File) Partitions() []*File { return slices.Clone(f.partitions) }

// readLabel makes the keys of a partition, or of a copy of some, refuse those of the others.
func (f *File) readLabel() error {
	label, err := partition.ParseLabel(f.metadata)
	held, count := []int{label.Index}, label.Count
	if err == nil && count == 0 {
		held, count, err = partition.ParseHeld(f.metadata)
	}
	for _, t := range f.tables {
		if k := t.keys; count > 0 && k != nil && k.split == nil {
			f.label, k.split = label, newSplit(count, held, []*keyindex.Index{k.index})
		}
	}
	return err
}

// Join returns some or all of the partitions of one build as one table, whose columns
// are their rows end to end. A key of any other partition is an error that matches
// [ErrNotHeld]. The result keeps the partitions open until it is closed.
func Join(partitions ...*File) (*File, error) {
	parts := slices.SortedStableFunc(slices.Values(partitions), func(a, b *File) int { return a.label.Index - b.label.Index })
	if err := checkPartitions(parts); err != nil {
		return nil, err
	}
	joined := &joinedSource{}
	for _, p := range parts {
		if !p.Retain() {
			return nil, errors.Join(p.errClosed(), joined.Close())
		}
		joined.files = append(joined.files, p)
	}
	f := &File{name: folderOf(parts[0].Name()), format: Tbop, partitions: parts, transfers: parts[0].transfers}
	f.metadata, f.digest = joinedMetadata(parts), joinedDigest(parts)
	f.refs.Store(1)
	f.verify = f.verifyPartitions
	if err := f.joinColumns(joined); err != nil {
		return nil, err
	}
	return f, nil
}

// folderOf returns the folder in a path or a URL.
func folderOf(name string) string {
	return cmp.Or(name[:max(strings.LastIndexAny(name, `/\`), 0)], ".")
}

func checkPartitions(parts []*File) error {
	if len(parts) == 0 {
		return errors.New("store: Join was given no partition")
	}
	first := parts[0]
	for i, p := range parts {
		var problem error
		switch {
		case p.label.Count == 0:
			return inFile(p.Name(), format.Malformed(errors.New("not a partition of a table")))
		case p.label.Build != first.label.Build || p.label.Count != first.label.Count:
			problem = fmt.Errorf("%s and %s are of different builds of the table (%s and %s): one of them is stale", first.Name(), p.Name(), first.label.Build, p.label.Build)
		case i > 0 && p.label.Index == parts[i-1].label.Index:
			problem = fmt.Errorf("%s and %s are both partition %d", parts[i-1].Name(), p.Name(), p.label.Index)
		case slices.ContainsFunc(p.tables, func(t *Table) bool { return t.keys != p.tables[0].keys || t.keys.Len() != t.Rows() }):
			problem = fmt.Errorf("%s: the tensors of a partition must be the columns of one table", p.Name())
		case len(p.tables) != len(first.tables) || slices.ContainsFunc(p.tables, func(t *Table) bool { return !t.sameColumn(first.byName[t.tensor.Name]) }):
			problem = fmt.Errorf("%s and %s differ in their columns or their kind of key", first.Name(), p.Name())
		}
		if problem != nil {
			return format.Malformed(problem)
		}
	}
	return nil
}

func (t *Table) sameColumn(other *Table) bool {
	return other != nil && t.tensor.DType == other.tensor.DType && t.keys.Kind() == other.keys.Kind() &&
		slices.Equal(t.tensor.Shape[1:], other.tensor.Shape[1:])
}

func heldBy(parts []*File) (held []int) {
	for _, p := range parts {
		held = append(held, p.label.Index)
	}
	return held
}

func joinedMetadata(parts []*File) map[string]string {
	metadata := maps.Clone(parts[0].metadata)
	partition.Unlabel(metadata)
	if count := parts[0].label.Count; len(parts) < count {
		metadata[partition.HeldKey] = partition.FormatHeld(heldBy(parts), count)
	}
	return metadata
}

// joinedDigest is the version of a catalogue that has these files.
func joinedDigest(parts []*File) *Digest {
	if len(parts) == 1 {
		return parts[0].digest
	}
	digests := make([]string, len(parts))
	for i, p := range parts {
		digests[i] = p.digest.String()
	}
	slices.Sort(digests)
	return new(Digest(xxh3.HashString128(strings.Join(digests, "\n")).Bytes()))
}

// joinColumns lists the joined columns, and takes over joined.
func (f *File) joinColumns(joined *joinedSource) error {
	parts, first := f.partitions, f.partitions[0]
	indexes := make([]*keyindex.Index, len(parts))
	for i, p := range parts {
		indexes[i] = p.tables[0].keys.index
		p.tables[0].data.Checker.Prepare()
	}
	s := newSplit(first.label.Count, heldBy(parts), indexes)
	rows := s.first[len(parts)]
	keys := &Keys{file: f, index: &keyindex.Index{Kind: indexes[0].Kind, Count: uint64(rows)}, split: s}
	for _, t := range first.tables {
		joined.addColumn(t.tensor.Name, s)
	}
	in, err := source.NewReader(first.sources[0].Context(), joined)
	if err != nil {
		return err
	}
	f.sources = []*source.Reader{in}
	f.expect(len(first.tables))
	for _, c := range joined.columns {
		whole := c.parts[0].tensor
		whole.Shape = append(tensor.Shape{rows}, whole.Shape[1:]...)
		t, err := f.add(whole, blocksum.Span(in, c.offset, c.size))
		if err == nil {
			t.keys, t.group, t.joined = keys, c.parts[0].group, c
			if c.bitmapSize > 0 {
				err = t.addBitmap(blocksum.Span(in, c.offset+c.size, c.bitmapSize))
			}
		}
		if err != nil {
			return errors.Join(inFile(f.name, err), f.Close())
		}
	}
	return nil
}

func (f *File) verifyPartitions() error {
	for _, p := range f.partitions {
		if err := p.Verify(); err != nil {
			return err
		}
	}
	return nil
}
