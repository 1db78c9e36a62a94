package store

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"unicode/utf8"

	"github.com/tensorbop/tensorbop/internal/folder"
	"github.com/tensorbop/tensorbop/tensor"
	"github.com/tensorbop/tensorbop/tensor/store/internal/format"
	"github.com/tensorbop/tensorbop/tensor/store/internal/keyindex"
	"github.com/tensorbop/tensorbop/tensor/store/internal/npy"
	"github.com/tensorbop/tensorbop/tensor/store/internal/output"
	"github.com/tensorbop/tensorbop/tensor/store/internal/safetensors"
)

// Writer writes a file of tensors that were declared beforehand. Their bytes go
// straight to a temporary file, in any order and from any number of goroutines.
// Nothing shows at the path until [Writer.Commit].
type Writer struct {
	draft
	tensors []*TensorWriter
	byName  map[string]*TensorWriter
	// finish writes all but the tensors.
	finish  func() error
	headers []outputHeader
	shards  []output.Shard // nil for a single file
}

// Write writes a file of tensors that are in memory, as [Create] does.
func Write(path string, tensors []tensor.Tensor, opts ...Option) error {
	infos := make([]Info, len(tensors))
	for i, t := range tensors {
		if err := t.Validate(); err != nil {
			return inFile(path, err)
		}
		infos[i] = Info{Name: t.Name, DType: t.DType, Shape: t.Shape}
	}
	w, err := Create(path, infos, opts...)
	if err != nil {
		return err
	}
	defer w.Abort()
	for i, t := range tensors {
		if _, err := w.tensors[i].Write(t.Data); err != nil {
			return err
		}
	}
	return w.Commit()
}

// Create starts a file in the format that its extension names: .tbop,
// .safetensors, or .npy, which holds one tensor and no metadata. Only .tbop holds
// keys and nulls. Defer [Writer.Abort], and end with [Writer.Commit].
//
// A path that ends in a slash is a folder of safetensors shards with their index, as
// transformers writes it: see [WithMaxShardSize]. It replaces a model that is there, and
// keeps the other files. Once package remote/s3 is imported, the path may be an s3:// URL.
// The bytes then wait in the system's temporary folder, and Commit uploads them.
func Create(path string, tensors []Info, opts ...Option) (*Writer, error) {
	c, err := newConfig(writing, opts)
	if err != nil {
		return nil, err
	}
	return create(path, tensors, c)
}

func create(path string, tensors []Info, c *config) (*Writer, error) {
	kind, err := FormatOf(path)
	if err != nil {
		return nil, err
	}
	declared, err := declare(kind, tensors, c)
	if err != nil {
		return nil, inFile(path, err)
	}
	w := &Writer{byName: make(map[string]*TensorWriter, len(declared))}
	w.path, w.discard = path, w.discardKeys
	for i, d := range declared {
		t := &TensorWriter{draft: &w.draft, declared: d, keys: newColumn(tensors[i].Keys, path)}
		if d.NullsSize > 0 {
			t.nulls = &TensorWriter{draft: &w.draft, declared: format.Declared{Name: nullsName(d.Name), DType: tensor.U8, Size: d.NullsSize}}
		}
		w.tensors, w.byName[d.Name] = append(w.tensors, t), t
	}
	if err := w.groupKeys(tensors); err != nil {
		return nil, inFile(path, err)
	}
	if err := w.layOut(kind, declared, c); err != nil {
		return nil, inFile(path, err)
	}
	if err := w.start(path, kind, c); err != nil {
		return nil, err
	}
	return w, nil
}

// groupKeys makes each tensor of a key group take its keys from the first.
func (w *Writer) groupKeys(tensors []Info) error {
	firsts := map[int]int{}
	for i, t := range tensors {
		first, ok := firsts[t.KeyGroup]
		switch {
		case t.KeyGroup == 0 || t.Keys == NoKeys:
		case !ok:
			firsts[t.KeyGroup] = i
		case t.Keys != tensors[first].Keys || t.Shape[0] != tensors[first].Shape[0]:
			return fmt.Errorf("%w: tensors %q and %q cannot share keys: they differ in their number of rows or their kind of key", ErrKey, tensors[first].Name, t.Name)
		default:
			w.tensors[i].keysFrom = w.tensors[first]
		}
	}
	return nil
}

// layOut gives each tensor its offset, and sets finish.
func (w *Writer) layOut(kind Format, declared []format.Declared, c *config) error {
	if err := checkSharding(w.path, c); err != nil {
		return err
	}
	if kind == Tbop {
		return w.layOutTbop(declared, c)
	}
	if c.alignSet {
		return fmt.Errorf("%w: WithAlign needs a .tbop file: %s has a layout of its own", errors.ErrUnsupported, kind)
	}
	if folder.NamesFolder(w.path) {
		return w.layOutShards(declared, c)
	}
	header, offsets, err := layouts[kind](declared, c.metadata, c.read)
	if err != nil {
		return err
	}
	if kind == Safetensors && len(header) > safetensors.PortableHeader {
		c.warnf(w.path, "the header is over the %d bytes that the safetensors library reads", safetensors.PortableHeader)
	}
	for i, t := range w.tensors {
		t.offset = offsets[i]
		if d := t.declared.DType; kind == Npy && npy.Untyped(d) {
			c.warnf(w.path, "numpy has no %s, so the array is stored as untyped bytes", d)
		}
	}
	w.headers, w.finish = []outputHeader{{0, header}}, w.writeHeaders
	return nil
}

// maxFileSize keeps every sum of sizes and padding far from overflow.
const maxFileSize = 1 << 60

// declare checks and copies what a caller wants to write.
func declare(kind Format, tensors []Info, c *config) ([]format.Declared, error) {
	if len(tensors) > c.read.MaxTensors {
		return nil, format.TooManyTensors(uint64(len(tensors)), c.read)
	}
	if err := checkMetadata(c.metadata); err != nil {
		return nil, err
	}
	declared := make([]format.Declared, len(tensors))
	seen := make(map[string]bool, len(tensors))
	var total int64
	for i, t := range tensors {
		size, err := checkInfo(kind, t)
		if err == nil && seen[t.Name] {
			err = errors.New("the name appears twice")
		}
		if err == nil && size > maxFileSize-total {
			err = fmt.Errorf("%w: the file would be over 2^60 bytes", ErrLimit)
		}
		if err != nil {
			return nil, fmt.Errorf("tensor %q: %w", t.Name, err)
		}
		declared[i] = format.Declared{Name: strings.Clone(t.Name), DType: t.DType, Shape: slices.Clone(t.Shape), Size: size}
		if t.Nulls {
			declared[i].NullsSize = bitmapSize(t.Shape[0])
		}
		if total += size + declared[i].NullsSize; total > maxFileSize {
			return nil, fmt.Errorf("tensor %q: %w: the file would be over 2^60 bytes", t.Name, ErrLimit)
		}
		seen[t.Name] = true
	}
	return declared, nil
}

func checkMetadata(metadata map[string]string) error {
	for key, value := range metadata {
		if !utf8.ValidString(key) || !utf8.ValidString(value) {
			return fmt.Errorf("metadata %q is not UTF-8", key)
		}
	}
	return nil
}

// newColumn returns a column for the keys of the file at path, or nil for none.
func newColumn(kind KeyKind, path string) *keyindex.Column {
	if kind == NoKeys {
		return nil
	}
	return keyindex.NewColumn(keyindex.Kind(kind), output.ScratchDir(path))
}

func checkInfo(kind Format, t Info) (size int64, err error) {
	if t.Nulls {
		if kind != Tbop {
			return 0, fmt.Errorf("%w: %w: %s cannot hold nulls; a .tbop file can", errors.ErrUnsupported, ErrNull, kind)
		}
		if _, err := (tensor.Tensor{Name: t.Name, DType: t.DType, Shape: t.Shape}).RowSize(t.DType); err != nil {
			return 0, fmt.Errorf("nulls need rows: %w", err)
		}
	}
	switch {
	case !utf8.ValidString(t.Name):
		return 0, errors.New("the name is not UTF-8")
	case len(t.Shape) > format.MaxRank:
		return 0, fmt.Errorf("%w: more than %d dimensions", tensor.ErrShape, format.MaxRank)
	case t.Keys.check() != nil:
		return 0, t.Keys.check()
	case t.Keys != NoKeys && kind != Tbop:
		return 0, fmt.Errorf("%w: %s cannot hold keys; a .tbop file can", errors.ErrUnsupported, kind)
	case t.Keys != NoKeys:
		if _, err := (tensor.Tensor{Name: t.Name, DType: t.DType, Shape: t.Shape}).RowSize(t.DType); err != nil {
			return 0, fmt.Errorf("keys need rows: %w", err)
		}
		if t.Shape[0] > keyindex.MaxKeys {
			return 0, fmt.Errorf("%w: a .tbop file holds fewer than 2^40 keys for a tensor", ErrLimit)
		}
	}
	return t.DType.Size(t.Shape)
}

// Tensor returns the writer of a declared tensor.
func (w *Writer) Tensor(name string) (*TensorWriter, error) {
	t := w.byName[name]
	if t == nil {
		return nil, fmt.Errorf("%s: %w: %q", w.path, ErrNoTensor, name)
	}
	return t, nil
}

// Commit completes and syncs the file, and renames it over the path. If bytes or
// keys are missing, the error says which and matches [ErrIncomplete], and writing
// can go on. After any other result the writer is finished.
func (w *Writer) Commit() error {
	return w.commit(func() error {
		for _, t := range w.tensors {
			if err := t.complete(); err != nil {
				return err
			}
		}
		return w.finish()
	})
}

// Abort discards the file and leaves the path as it was. It does nothing after
// Commit has finished the writer.
func (w *Writer) Abort() { w.abort() }

func (w *Writer) discardKeys() {
	for _, t := range w.tensors {
		t.keys.Close()
	}
}
