package catalog

import (
	"cmp"
	"slices"

	"github.com/tensorbop/tensorbop/tensor/store"
)

// A Partitioned is the partitions that a [Set] has of one table.
type Partitioned struct {
	// File is the one partition, or all of them joined.
	File    *store.File
	Columns []string
	Keys    store.KeyKind
	Build   string
	Count   int
	Held    []int
}

// SameTable reports whether p and other may be builds of one table: they share a column.
func (p *Partitioned) SameTable(other *Partitioned) bool {
	return slices.ContainsFunc(p.Columns, func(name string) bool { return slices.Contains(other.Columns, name) })
}

func partitionsOf(f *store.File) []*store.File {
	if _, ok := f.Partition(); ok {
		return []*store.File{f}
	}
	return f.Partitions()
}

// describePartitions returns nil for a file that is not partitioned.
func describePartitions(f *store.File) *Partitioned {
	parts := partitionsOf(f)
	if parts == nil {
		return nil
	}
	p := &Partitioned{File: f}
	for _, part := range parts {
		label, _ := part.Partition()
		p.Build, p.Count, p.Held = label.Build, label.Count, append(p.Held, label.Index)
	}
	for _, info := range f.Tensors() {
		p.Columns, p.Keys = append(p.Columns, info.Name), cmp.Or(p.Keys, info.Keys)
	}
	return p
}

// joinPartitions returns files with the partitions of each table joined into one file,
// in the place of the first. The caller closes the files in joined, after an error too.
func joinPartitions(files []*store.File) (all, joined []*store.File, err error) {
	tables := make([]*Partitioned, len(files))
	for i, f := range files {
		tables[i] = describePartitions(f)
	}
	taken := make([]bool, len(files))
	for i, f := range files {
		if taken[i] {
			continue
		}
		var others []*store.File
		for j := i + 1; tables[i] != nil && j < len(files); j++ {
			if !taken[j] && tables[j] != nil && tables[i].SameTable(tables[j]) {
				taken[j], others = true, append(others, partitionsOf(files[j])...)
			}
		}
		if others != nil {
			if f, err = store.Join(append(others, partitionsOf(f)...)...); err != nil {
				return nil, joined, err
			}
			joined = append(joined, f)
		}
		all = append(all, f)
	}
	return all, joined, nil
}

// PartitionedAs returns the table of the given build, or nil.
func (s *Set) PartitionedAs(build string) *Partitioned {
	for _, p := range s.Partitioned {
		if p.Build == build {
			return p
		}
	}
	return nil
}
