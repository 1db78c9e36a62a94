package store

import (
	"fmt"
	"io/fs"
	"os"
	"slices"

	"github.com/tensorbop/tensorbop/internal/folder"
	"github.com/tensorbop/tensorbop/internal/parallel"
	"github.com/tensorbop/tensorbop/internal/partition"
	"github.com/tensorbop/tensorbop/tensor/store/internal/format"
)

// WithHeldPartitions makes a folder of partitions open with only these, counted from 0.
// The files of the others need not be there. It has no effect on any other file.
func WithHeldPartitions(indexes ...int) Option {
	indexes = slices.Compact(slices.Sorted(slices.Values(indexes)))
	return only(opening, "WithHeldPartitions", func(c *config) {
		if c.held = indexes; len(indexes) == 0 || indexes[0] < 0 {
			c.refuse("WithHeldPartitions(%v): want one or more numbers from 0", indexes)
		}
	})
}

// openAttempts is how often a folder is read that is replaced each time.
const openAttempts = 8

// openLocalFolder starts again if the folder was replaced while it was being opened,
// which otherwise looks like missing or stale partitions.
func (c *config) openLocalFolder(path string, before fs.FileInfo) (*File, error) {
	for attempt := 1; ; attempt++ {
		f, err := c.openFolder(folder.Local(path))
		if err == nil || attempt == openAttempts {
			return f, err
		}
		after, statErr := os.Stat(path)
		if statErr != nil || os.SameFile(before, after) && before.ModTime().Equal(after.ModTime()) {
			return nil, err
		}
		before = after
	}
}

// openPartitions opens a folder of partitions, whose objects have these names.
func (c *config) openPartitions(dir folder.Folder, names []string) (*File, error) {
	where := folder.Redact(dir.Location(""))
	wanted, count, err := c.choosePartitions(where, names)
	if err != nil {
		return nil, err
	}
	parts := make([]*File, len(wanted))
	err = parallel.Do(len(wanted), partsAtOnce, func(i int) (err error) {
		parts[i], err = c.openPartition(dir, wanted[i], count)
		return err
	})
	for _, p := range parts {
		if p != nil {
			defer p.Close() // Join retains it
		}
	}
	if err != nil {
		return nil, err
	}
	return Join(parts...)
}

// choosePartitions returns the partitions to open, which must all be among names.
func (c *config) choosePartitions(where string, names []string) (wanted []int, count int, err error) {
	present := map[int]bool{}
	for _, name := range names {
		if index, n, ok := partition.ParseFileName(name); ok {
			if count != 0 && n != count {
				return nil, 0, inFile(where, format.Malformed(fmt.Errorf("partitions of %d and partitions of %d are of different builds: remove the stale ones", count, n)))
			}
			count, present[index] = n, true
		}
	}
	if wanted = c.held; wanted == nil {
		for index := range count {
			wanted = append(wanted, index)
		}
	}
	if last := wanted[len(wanted)-1]; last >= count {
		return nil, 0, fmt.Errorf("%s: the table has partitions 0 to %d, and no partition %d", where, count-1, last)
	}
	if missing := slices.DeleteFunc(slices.Clone(wanted), func(index int) bool { return present[index] }); len(missing) > 0 {
		return nil, 0, missingPartitions(where, missing, count)
	}
	return wanted, count, nil
}

func (c *config) openPartition(dir folder.Folder, index, count int) (*File, error) {
	name := partition.FileName(index, count)
	in, err := c.openIn(dir, name)
	if err != nil {
		return nil, err
	}
	own := *c // load changes it
	own.warn, own.alone = nil, true
	f, err := load(folder.Redact(dir.Location(name)), in, &own)
	if err == nil && f.label.Count > 0 && (f.label.Index != index || f.label.Count != count) {
		f.Close()
		return nil, inFile(f.name, format.Malformed(fmt.Errorf("the file holds partition %d of %d, not what its name says", f.label.Index, f.label.Count)))
	}
	return f, err
}

// missingPartitions returns the error for a folder that lacks some of the files wanted.
func missingPartitions(where string, missing []int, count int) error {
	return fmt.Errorf("%s: the folder lacks partition %s of %d, such as %s: %w", where, partition.FormatList(missing), count, partition.FileName(missing[0], count), fs.ErrNotExist)
}
