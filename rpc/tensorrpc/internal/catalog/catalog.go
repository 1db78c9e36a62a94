// Package catalog joins files and tensors in memory into one immutable list, and
// reads the parts of it that a request selects.
package catalog

import (
	"crypto/rand"
	"fmt"
	"io/fs"
	"maps"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"sync/atomic"

	"github.com/tensorbop/tensorbop/internal/storeseam"
	"github.com/tensorbop/tensorbop/tensor"
	"github.com/tensorbop/tensorbop/tensor/store"
)

// Memory is tensors that lie in no file.
type Memory struct {
	Tensors  []tensor.Tensor
	Metadata map[string]string
}

// An Entry is a tensor of a catalogue.
type Entry struct {
	// Tensor's bytes have not been checked against any checksums, and may fault.
	tensor.Tensor
	Keys store.KeyKind
	// Index is the entry's place in the catalogue.
	Index int
	// File and Table are nil for a tensor in memory.
	File  *store.File
	Table *store.Table
}

// Unchanged returns an error if the entry's file has been written to.
func (e *Entry) Unchanged() error {
	if e.File == nil {
		return nil
	}
	return storeseam.Unchanged(e.Table)
}

const inMemory = "memory"

func (e *Entry) source() string {
	if e.File == nil {
		return inMemory
	}
	return e.File.Name()
}

// A Catalog keeps its files open until its last reference is released.
type Catalog struct {
	// Entries are in the order of the files, and of the tensors in each.
	Entries  []*Entry
	Metadata map[string]string
	// LocalVersion is random, and so is no other catalogue's.
	LocalVersion string

	files  []*store.File
	memory Memory
	byName map[string]*Entry
	sorted func() []*Entry
	paths  func() []string
	refs   atomic.Int64
	done   chan struct{}

	mu     sync.Mutex
	digest *digestJob
}

// New returns a catalogue with one reference. Where metadata keys clash, the
// earlier file wins, and memory comes last.
func New(files []*store.File, memory Memory) (*Catalog, error) {
	c := &Catalog{
		Metadata: map[string]string{}, LocalVersion: localPrefix + strings.ToLower(rand.Text()),
		memory: memory, byName: map[string]*Entry{}, done: make(chan struct{}),
	}
	c.refs.Store(1)
	c.sorted = sync.OnceValue(func() []*Entry {
		return slices.SortedFunc(slices.Values(c.Entries), func(a, b *Entry) int { return strings.Compare(a.Name, b.Name) })
	})
	c.paths = sync.OnceValue(c.findPaths)
	if err := c.fill(files); err != nil {
		c.Release()
		return nil, err
	}
	maps.Copy(c.Metadata, memory.Metadata)
	for _, f := range slices.Backward(files) {
		maps.Copy(c.Metadata, f.Metadata())
	}
	return c, nil
}

func (c *Catalog) fill(files []*store.File) error {
	for _, f := range files {
		if !f.Retain() {
			return fmt.Errorf("%s: %w", f.Name(), fs.ErrClosed)
		}
		c.files = append(c.files, f)
		for _, info := range f.Tensors() {
			t, err := f.Table(info.Name)
			if err == nil {
				err = c.add(&Entry{Tensor: storeseam.Unchecked(t), Keys: info.Keys, File: f, Table: t})
			}
			if err != nil {
				return err
			}
		}
	}
	for _, t := range c.memory.Tensors {
		if err := t.Validate(); err != nil {
			return err
		}
		if err := c.add(&Entry{Tensor: t}); err != nil {
			return err
		}
	}
	return nil
}

func (c *Catalog) add(e *Entry) error {
	if old := c.byName[e.Name]; old != nil {
		return fmt.Errorf("%s, and a catalogue holds each name once", describeClash(e.Name, old.source(), e.source()))
	}
	e.Index = len(c.Entries)
	c.Entries, c.byName[e.Name] = append(c.Entries, e), e
	return nil
}

// Unchanged returns an error if any of the catalogue's files has been written to.
func (c *Catalog) Unchanged() error {
	for _, f := range c.files {
		if err := f.Unchanged(); err != nil {
			return err
		}
	}
	return nil
}

// describeClash says where a name is held twice, in words that stay clear once a
// server has dropped the folders from the paths.
func describeClash(name, first, second string) string {
	switch {
	case first == inMemory && second == inMemory:
		return fmt.Sprintf("tensor %q is given twice", name)
	case filepath.Clean(first) == filepath.Clean(second):
		return fmt.Sprintf("%s is given twice, so tensor %q is in both copies", first, name)
	case filepath.Base(first) == filepath.Base(second):
		second = "a different file named " + second
	}
	return fmt.Sprintf("tensor %q is in both %s and %s", name, first, second)
}

// Paths returns the paths by which errors may name the catalogue's files and their
// shards.
func (c *Catalog) Paths() []string { return c.paths() }

func (c *Catalog) findPaths() []string {
	paths := map[string]bool{}
	for _, f := range c.files {
		paths[f.Name()] = true
	}
	for _, e := range c.Entries {
		if e.Table == nil {
			continue
		}
		if file, _, ok := e.Table.Location(); ok {
			paths[file.Name()] = true
		}
	}
	return slices.Collect(maps.Keys(paths))
}

// Access tells whether a caller may read a tensor. Nil allows all.
type Access func(name string) bool

// Allows reports whether the tensor may be read.
func (a Access) Allows(name string) bool { return a == nil || a(name) }

// Find returns an entry. One that may not be read is as good as absent.
func (c *Catalog) Find(name string, access Access) (*Entry, error) {
	if e := c.byName[name]; e != nil && access.Allows(e.Name) {
		return e, nil
	}
	if saved, ok := c.Metadata[name]; ok && c.byName[saved] != nil && access.Allows(saved) {
		return nil, fmt.Errorf("%w: %.200q is an alias that the metadata ties to tensor %.200q: ask for that", store.ErrNoTensor, name, saved)
	}
	return nil, fmt.Errorf("%w: %.200q", store.ErrNoTensor, name)
}

// Retain adds a reference. The caller must hold one already.
func (c *Catalog) Retain() { c.refs.Add(1) }

// Release gives up a reference.
func (c *Catalog) Release() {
	if c.refs.Add(-1) == 0 {
		for _, f := range c.files {
			f.Release()
		}
		close(c.done)
	}
}

// Done is closed once the last reference has been released.
func (c *Catalog) Done() <-chan struct{} { return c.done }
