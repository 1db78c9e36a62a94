package store

import (
	"errors"
	"fmt"
	"sync"

	"github.com/tensorbop/tensorbop/mmap"
	"github.com/tensorbop/tensorbop/tensor/store/internal/keyindex"
	"github.com/tensorbop/tensorbop/tensor/store/internal/output"
	"github.com/tensorbop/tensorbop/tensor/store/internal/tbop"
	"github.com/tensorbop/tensorbop/wire"
)

// RecordWriter writes a .tbop file of records, however many, in bounded memory.
// It places each record so that its largest numeric array is aligned. Nothing
// shows at the path until [RecordWriter.Commit]. It is safe for concurrent use.
type RecordWriter struct {
	draft
	typeName string
	builder  *tbop.Builder

	appending sync.Mutex
	frames    *tbop.FrameWriter
	keys      *keyindex.Column
}

// CreateRecords starts a file of records of the same type as like, with keys of
// the given kind or [NoKeys]. Defer [RecordWriter.Abort], and end with
// [RecordWriter.Commit].
func CreateRecords(path string, like wire.NamedRecord, keys KeyKind, opts ...Option) (*RecordWriter, error) {
	c, err := newConfig(writing, opts)
	if err != nil {
		return nil, err
	}
	if kind, _ := FormatOf(path); kind != Tbop {
		return nil, fmt.Errorf("%s: %w: only a .tbop file holds records", path, errors.ErrUnsupported)
	}
	if err := errors.Join(keys.check(), checkMetadata(c.metadata)); err != nil {
		return nil, inFile(path, err)
	}
	w := &RecordWriter{typeName: like.BebopName()}
	if w.builder, err = tbop.NewBuilder(nil, &tbop.RecordsEntry{TypeName: w.typeName}, c.metadata, c.align, c.read); err != nil {
		return nil, inFile(path, err)
	}
	if w.out, err = c.createFile(path); err != nil {
		return nil, err
	}
	w.frames, w.keys = w.builder.Frames(w.out.File, output.ScratchDir(path)), newColumn(keys, path)
	w.path, w.discard = path, func() {
		w.frames.Close()
		w.keys.Close()
	}
	return w, nil
}

// Append adds a record to a file without keys. It does not keep r.
func (w *RecordWriter) Append(r wire.NamedRecord) error {
	return w.write(func() error {
		if w.keys != nil {
			return fmt.Errorf("%w: each record needs a key: use AppendKeyed", ErrKey)
		}
		return w.append(r, "")
	})
}

// AppendKeyed adds a record and its key, and keeps neither. A repeated key is
// found by [RecordWriter.Commit], as for [AddKeys].
func AppendKeyed[K Key](w *RecordWriter, key K, r wire.NamedRecord) error {
	return w.write(func() error {
		if w.keys == nil {
			return fmt.Errorf("%w: the file was created without keys", ErrKey)
		}
		var buf rawKey
		raw, err := newKey(&buf, KeyKind(w.keys.Kind), key)
		if err != nil {
			return err
		}
		return w.append(r, raw)
	})
}

// append guards its reads of r, which may be a view of another file.
func (w *RecordWriter) append(r wire.NamedRecord, key string) error {
	if err := checkType(r, w.typeName); err != nil {
		return err
	}
	w.appending.Lock()
	defer w.appending.Unlock()
	if err := mmap.Guard(func() error { return w.frames.Encode(r) }); err != nil {
		return err
	}
	err := mmap.Guard(w.frames.Write)
	if err == nil && w.keys != nil {
		err = w.keys.Add(key)
	}
	return w.fatal(err)
}

// Commit completes and syncs the file, and renames it over the path. Whatever
// the result, the writer is finished.
func (w *RecordWriter) Commit() error {
	return w.commit(func() error {
		if err := w.frames.Flush(); err != nil {
			return err
		}
		return spellRepeat(w.builder.Finish(w.out.File, []*keyindex.Column{w.keys}), w.keys)
	})
}

// Abort discards the file and leaves the path as it was. It does nothing after Commit.
func (w *RecordWriter) Abort() { w.abort() }
