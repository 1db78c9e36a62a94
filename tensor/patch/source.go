package patch

import (
	"context"
	"errors"
	"fmt"
	"io"
	"maps"
	"slices"
	"sync/atomic"
	"unicode/utf8"

	"github.com/tensorbop/tensorbop/internal/storeseam"
	"github.com/tensorbop/tensorbop/internal/vm"
	"github.com/tensorbop/tensorbop/tensor"
	"github.com/tensorbop/tensorbop/tensor/store"
)

// A Source is one version of a set of tensors, with their metadata, keys and nulls. It
// refers to a file or to memory, which must stay open and unchanged while it is used.
// It is safe for concurrent use.
type Source struct {
	layout
	content content
	err     error // why the source cannot be used
	remote  bool
	// stated gives the digest without a scan, or is nil. A scan must agree with it.
	stated  func() (store.Digest, error)
	scanned atomic.Pointer[store.Digest]
	// sums are those that a patch promises, or nil.
	sums *sums
}

// content holds a source's bytes and keys.
type content interface {
	// read returns len(buffer) bytes of a part: in buffer, or as a read-only view.
	read(ctx context.Context, w *worker, p part, offset int64, buffer []byte) ([]byte, error)
	keys(ctx context.Context, set int) keyReader
	// unchanged fails if a file has been written to since it was opened.
	unchanged() error
	// blame returns the error for content that does not have its digest.
	blame(ctx context.Context) error
}

// Memory returns tensors in memory as a source. Their Data is not copied. With no
// tensors, it is a base from which a patch is a compressed copy of its result.
func Memory(tensors []tensor.Tensor, metadata map[string]string) *Source {
	s, data := &Source{layout: layout{metadata: maps.Clone(metadata)}}, make(memory, len(tensors))
	s.content = data
	for i, t := range tensors {
		fresh := s.add(entry{store.Info{Name: t.Name, DType: t.DType, Shape: slices.Clone(t.Shape)}, -1})
		switch data[i] = t.Data; {
		case !fresh:
			s.err = fmt.Errorf("patch: the tensor name %q appears twice", t.Name)
		case !utf8.ValidString(t.Name):
			s.err = fmt.Errorf("patch: the tensor name %q is not UTF-8", t.Name)
		case len(t.Shape) > maxRank:
			s.err = fmt.Errorf("patch: tensor %q: %w: more than %d dimensions", t.Name, tensor.ErrShape, maxRank)
		case s.err == nil:
			s.err = t.Validate()
		}
	}
	for key, value := range metadata {
		if !utf8.ValidString(key) || !utf8.ValidString(value) {
			s.err = fmt.Errorf("patch: metadata %q is not UTF-8", key)
		}
	}
	return s
}

type memory [][]byte

func (m memory) read(_ context.Context, _ *worker, p part, offset int64, buffer []byte) ([]byte, error) {
	view := m[p.tensor][offset:][:len(buffer)]
	vm.Prefault(view)
	return view, nil
}

func (memory) keys(context.Context, int) keyReader { return nil }
func (memory) unchanged() error                    { return nil }
func (memory) blame(context.Context) error {
	return errors.New("the tensors in memory changed while they were in use")
}

// File returns an open file or sharded model as a source. If the file holds records,
// or is a table of joined partitions, every use of the source fails with an error that
// matches [errors.ErrUnsupported]. Each of [store.File.Partitions] can be a source.
func File(f *store.File) *Source {
	content := &file{File: f}
	s := &Source{layout: layout{metadata: f.Metadata()}, content: content}
	if _, err := f.Records(); err == nil {
		s.err = fmt.Errorf("%s: %w: a patch carries tensors, and this file holds records", f.Name(), errors.ErrUnsupported)
	}
	if f.Partitions() != nil {
		s.err = fmt.Errorf("%s: %w: a patch is of one file, so take each partition of this table in turn, or publish the table to a repository", f.Name(), errors.ErrUnsupported)
	}
	groups, inMemory := map[int]int{}, true
	for i, info := range f.Tensors() {
		t, err := f.Table(info.Name)
		if err != nil {
			s.err = err
			return s
		}
		set, shared := groups[info.KeyGroup]
		if info.Keys == store.NoKeys {
			set = -1
		} else if !shared || info.KeyGroup == 0 {
			set, groups[info.KeyGroup] = len(s.keySets), len(s.keySets)
			s.keySets = append(s.keySets, keySet{info.Keys, t.Keys().Len(), i})
			content.keyed = append(content.keyed, t)
		}
		s.add(entry{info, set})
		content.tables = append(content.tables, t)
		_, lent := storeseam.Of(t).Unchecked()
		_, _, located := t.Location()
		s.remote, inMemory = s.remote || !lent, inMemory && lent && !located
	}
	if f.Format() == store.Tbop || inMemory {
		s.stated = f.Digest
	}
	return s
}

type file struct {
	*store.File
	tables []*store.Table
	keyed  []*store.Table // one for each key set
}

func (f *file) read(ctx context.Context, w *worker, p part, offset int64, buffer []byte) ([]byte, error) {
	t := f.tables[p.tensor]
	if p.nulls {
		t = t.Nulls()
	}
	// Copying from the file is as fast as faulting its mapping in, and keeps its pages
	// out of the process's resident memory. It checks nothing: the digest of a .tbop file
	// stands in for its checksums, but nothing would for the CRCs of an npz.
	if local, start, ok := t.Location(); ok && !w.checked && f.Format() != store.Npz {
		_, err := local.ReadAt(buffer, start+offset)
		if errors.Is(err, io.EOF) {
			err = fmt.Errorf("%s: the file was truncated while it was read: %w", local.Name(), io.ErrUnexpectedEOF)
		}
		return buffer, err
	}
	if _, lent := storeseam.Of(t).Unchecked(); lent {
		view, err := t.Stored().Bytes(offset, int64(len(buffer)))
		vm.Prefault(view)
		return view, err
	}
	return buffer, storeseam.Of(t).ReadAt(ctx, buffer, offset)
}

func (f *file) keys(ctx context.Context, set int) keyReader {
	return fileKeys(storeseam.Of(f.keyed[set]).WithContext(ctx).Keys())
}

func (f *file) unchanged() error { return f.Unchanged() }

func (f *file) blame(context.Context) error {
	if err := f.Verify(); err != nil {
		return err
	}
	return fmt.Errorf("%s: %w: the content does not have the file's digest", f.Name(), store.ErrCorrupt)
}

// Tensors describes the tensors, in order. The result is the caller's.
func (s *Source) Tensors() []store.Info { return s.infos() }

// Metadata returns a copy of the metadata, which is never nil.
func (s *Source) Metadata() map[string]string { return copyMetadata(s.metadata) }

func copyMetadata(from map[string]string) map[string]string {
	metadata := make(map[string]string, len(from))
	maps.Copy(metadata, from)
	return metadata
}

// Digest returns what [store.File.Digest] does for a file of the same content. Unless a
// .tbop file or a patch states the digest, the first call reads every tensor.
func (s *Source) Digest(ctx context.Context) (store.Digest, error) {
	switch known := s.scanned.Load(); {
	case s.err != nil:
		return store.Digest{}, s.err
	case known != nil:
		return *known, nil
	case s.stated != nil:
		return s.stated()
	}
	return s.finish(ctx, newSums(&s.layout))
}
