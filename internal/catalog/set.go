package catalog

import (
	"cmp"
	"context"
	"crypto/rand"
	"fmt"
	"io/fs"
	"maps"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"sync/atomic"

	"github.com/tensorbop/tensorbop/arena"
	"github.com/tensorbop/tensorbop/tensor"
	"github.com/tensorbop/tensorbop/tensor/store"
)

// Memory is tensors that lie in no file.
type Memory struct {
	Tensors  []tensor.Tensor
	Metadata map[string]string
}

// Parts are what a [Set] joins. Where their metadata keys clash, the earliest wins.
type Parts struct {
	Files []*store.File
	// Others must keep their content for as long as the set is used.
	Others []Catalog
	Memory Memory
}

// A Set joins files, other catalogues and tensors in memory into one immutable
// [Catalog]. It joins the partitions of each table, and keeps its files open until its last reference is released.
type Set struct {
	// Entries are in the order of the parts, and of the tensors in each.
	Entries  []*Entry
	Metadata map[string]string
	// LocalVersion is random, and so is no other set's.
	LocalVersion string
	// Partitioned lists the tables that are split into partitions.
	Partitioned []*Partitioned

	parts  Parts
	byName map[string]*Entry
	sorted func() []*Entry
	paths  func() []string
	origin func() string
	refs   atomic.Int64
	done   chan struct{}

	mu      sync.Mutex
	version *versionJob
}

// New returns a set with one reference. It needs ctx only to list parts.Others.
func New(ctx context.Context, parts Parts) (*Set, error) {
	s := &Set{
		Metadata: map[string]string{}, LocalVersion: localPrefix + strings.ToLower(rand.Text()),
		parts: Parts{Others: parts.Others, Memory: parts.Memory}, byName: map[string]*Entry{}, done: make(chan struct{}),
	}
	s.refs.Store(1)
	s.sorted = sync.OnceValue(func() []*Entry {
		return slices.SortedFunc(slices.Values(s.Entries), func(a, b *Entry) int { return strings.Compare(a.Name, b.Name) })
	})
	s.paths, s.origin = sync.OnceValue(s.findPaths), sync.OnceValue(s.findOrigin)
	if err := s.fill(ctx, parts.Files); err != nil {
		s.Release()
		return nil, err
	}
	return s, nil
}

func (s *Set) fill(ctx context.Context, files []*store.File) error {
	files, joined, err := joinPartitions(files)
	for _, f := range joined {
		defer f.Close() // the set retains it
	}
	if err != nil {
		return err
	}
	groups := keyGroups{}
	for _, f := range files {
		if !f.Retain() {
			return fmt.Errorf("%s: %w", f.Name(), fs.ErrClosed)
		}
		s.parts.Files = append(s.parts.Files, f)
		if p := describePartitions(f); p != nil {
			s.Partitioned = append(s.Partitioned, p)
		}
		s.addMetadata(f.Metadata())
		for _, info := range f.Tensors() {
			t, err := f.Table(info.Name)
			if err == nil {
				info.KeyGroup = groups.number(f, info.KeyGroup)
				err = s.add(fileEntry(f, t, info))
			}
			if err != nil {
				return err
			}
		}
	}
	for part, other := range s.parts.Others {
		l, err := other.List(ctx)
		for i := 0; err == nil && i < len(l.Tensors); i++ {
			t := l.Tensors[i]
			err = s.add(&Entry{
				Tensor: tensor.Tensor{Name: t.Name, DType: t.DType, Shape: t.Shape},
				Keys:   t.Keys, KeyGroup: groups.number(part, t.KeyGroup), hasNulls: t.Nulls, other: other,
			})
		}
		if err != nil {
			return err
		}
		s.addMetadata(l.Metadata)
	}
	s.addMetadata(s.parts.Memory.Metadata)
	for _, t := range s.parts.Memory.Tensors {
		if err := t.Validate(); err != nil {
			return err
		}
		if err := s.add(&Entry{Tensor: t, Lent: true}); err != nil {
			return err
		}
	}
	return nil
}

func (s *Set) addMetadata(metadata map[string]string) {
	for key, value := range metadata {
		if _, taken := s.Metadata[key]; !taken {
			s.Metadata[key] = value
		}
	}
}

func (s *Set) add(e *Entry) error {
	if old := s.byName[e.Name]; old != nil {
		return ClashError(e.Name, old.holder(), e.holder())
	}
	e.Index = len(s.Entries)
	s.Entries, s.byName[e.Name] = append(s.Entries, e), e
	return nil
}

// Unchanged returns an error if any of the catalogue's files has been written to.
func (s *Set) Unchanged() error {
	for _, f := range s.parts.Files {
		if err := f.Unchanged(); err != nil {
			return err
		}
	}
	return nil
}

// ClashError says where a name is held twice, in words that stay clear once a server
// has dropped the folders from the paths.
func ClashError(name, first, second string) error {
	const rule = ", and a catalogue holds each name once"
	switch {
	case first == inMemory && second == inMemory:
		return fmt.Errorf("tensor %q is given twice"+rule, name)
	case filepath.Clean(first) == filepath.Clean(second):
		return fmt.Errorf("%s is given twice, so tensor %q is in both copies"+rule, first, name)
	case filepath.Base(first) == filepath.Base(second):
		second = "a different file named " + second
	}
	return fmt.Errorf("tensor %q is in both %s and %s"+rule, name, first, second)
}

// Paths returns the paths by which errors may name the catalogue's files and their
// shards.
func (s *Set) Paths() []string { return s.paths() }

func (s *Set) findPaths() []string {
	paths := map[string]bool{}
	for _, f := range s.parts.Files {
		paths[f.Name()] = true
		for _, part := range f.Partitions() {
			paths[part.Name()] = true
		}
	}
	for _, e := range s.Entries {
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
func (s *Set) Find(name string, access Access) (*Entry, error) {
	if e := s.byName[name]; e != nil && access.Allows(e.Name) {
		return e, nil
	}
	if saved, ok := s.Metadata[name]; ok && s.byName[saved] != nil && access.Allows(saved) {
		return nil, fmt.Errorf("%w: %.200q is an alias that the metadata ties to tensor %.200q: ask for that", store.ErrNoTensor, name, saved)
	}
	return nil, fmt.Errorf("%w: %.200q", store.ErrNoTensor, name)
}

// Sorted returns the entries in the order of their names. The slice must not be changed.
func (s *Set) Sorted() []*Entry { return s.sorted() }

// DTypeOf returns the dtype of the named tensor, or 0 if there is none.
func (s *Set) DTypeOf(name string) tensor.DType {
	if e := s.byName[name]; e != nil {
		return e.DType
	}
	return 0
}

// List implements [Catalog].
func (s *Set) List(context.Context) (Listing, error) {
	l := Listing{Tensors: make([]store.Info, len(s.Entries)), Metadata: s.Metadata}
	for i, e := range s.Entries {
		l.Tensors[i] = e.Info()
	}
	return l, nil
}

// Read implements [Catalog].
func (s *Set) Read(ctx context.Context, name string, dst []byte, offset int64) error {
	e, err := s.Find(name, nil)
	if err != nil {
		return err
	}
	err = e.Read(ctx, dst, offset)
	return cmp.Or(e.Unchanged(), err)
}

// Gather implements [Catalog].
func (s *Set) Gather(ctx context.Context, q Query, a *arena.Arena) (Rows, error) {
	e, err := s.Find(q.Tensor, nil)
	if err != nil {
		return Rows{}, err
	}
	return e.Gather(ctx, q, a)
}

// Retain adds a reference. The caller must hold one already.
func (s *Set) Retain() { s.refs.Add(1) }

// Release gives up a reference.
func (s *Set) Release() {
	if s.refs.Add(-1) == 0 {
		for _, f := range s.parts.Files {
			f.Release()
		}
		close(s.done)
	}
}

// Done is closed once the last reference has been released.
func (s *Set) Done() <-chan struct{} { return s.done }
