package store

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/tensorbop/tensorbop/internal/cast"
	"github.com/tensorbop/tensorbop/internal/partition"
	"github.com/tensorbop/tensorbop/mmap"
	"github.com/tensorbop/tensorbop/tensor"
	"github.com/tensorbop/tensorbop/tensor/store/internal/keyindex"
	"github.com/tensorbop/tensorbop/tensor/store/internal/output"
	"github.com/tensorbop/tensorbop/tensor/store/internal/spool"
)

// Column describes a column of a table that is to be written.
type Column struct {
	Name  string
	DType tensor.DType
	// RowShape is the shape of one row's value. It is empty for a single number.
	RowShape tensor.Shape
}

// TableWriter writes a .tbop file whose tensors are the columns of one table: they
// share one key index, and may have nulls. It takes any number of rows, from one
// goroutine at a time. Nothing shows at the path until [TableWriter.Commit].
//
// Until then the rows wait in a temporary file beside the path, so the disk needs room
// for the table twice. The writer holds 64 KiB of each column in memory, and during
// Commit 27 bytes for each key.
type TableWriter struct {
	path    string
	config  *config
	keys    *keyindex.Column
	spool   spool.Spool
	columns []spooledColumn
	split   *splitWriter // nil unless the rows go to partitions
	err     error        // why the writer is finished
}

// RepeatedKeyError reports two rows of a table with one key. It matches [ErrKey].
type RepeatedKeyError struct {
	// Key is the key, as text.
	Key string
	// First and Second count the rows from 0, in the order of appending.
	First, Second int64
}

// Error names the rows and the key.
func (e *RepeatedKeyError) Error() string {
	return fmt.Sprintf("%v: rows %d and %d have the same key, %.200q", ErrKey, e.First, e.Second, e.Key)
}

// Unwrap returns [ErrKey].
func (e *RepeatedKeyError) Unwrap() error { return ErrKey }

// CreateTable starts a table with keys of the given kind. It takes [WithMetadata],
// [WithAlign], [WithLastRepeat] and [WithPartitions]. Defer [TableWriter.Abort], add rows with
// [AppendRows], and end with [TableWriter.Commit].
func CreateTable(path string, keys KeyKind, columns []Column, opts ...Option) (*TableWriter, error) {
	c, err := newConfig(tabling, opts)
	if err != nil {
		return nil, err
	}
	if _, ok := c.metadata[partition.IndexKey]; ok {
		return nil, fmt.Errorf("%s: %w: one partition cannot be written without the others, so the metadata cannot have %s", path, errors.ErrUnsupported, partition.IndexKey)
	}
	delete(c.metadata, partition.BuildKey)
	return createTable(path, keys, columns, c)
}

func createTable(path string, keys KeyKind, columns []Column, c *config) (*TableWriter, error) {
	switch kind, _ := FormatOf(path); {
	case kind != Tbop && c.partitions == 0:
		return nil, fmt.Errorf("%s: %w: only a .tbop file holds a table", path, errors.ErrUnsupported)
	case keys == NoKeys:
		return nil, fmt.Errorf("%s: %w: a table needs a kind of key", path, ErrKey)
	case len(columns) == 0:
		return nil, fmt.Errorf("%s: %w: a table needs a column", path, ErrNoTensor)
	}
	dir := output.ScratchDir(path)
	w := &TableWriter{path: path, config: c, spool: spool.Spool{Dir: dir}, keys: newColumn(keys, path)}
	for _, column := range columns {
		column.Name, column.RowShape = strings.Clone(column.Name), slices.Clone(column.RowShape)
		w.columns = append(w.columns, spooledColumn{Column: column, data: spool.Stream{Spool: &w.spool}, nulls: spool.Stream{Spool: &w.spool}})
	}
	declared, err := declare(Tbop, w.infos(1), c)
	if err != nil {
		return nil, inFile(path, err)
	}
	for i, d := range declared {
		w.columns[i].rowSize = d.Size
	}
	if c.partitions > 0 {
		if err := w.startPartitions(columns); err != nil {
			return nil, err
		}
	} else if _, err := os.Stat(dir); err != nil {
		return nil, inFile(path, err)
	}
	return w, nil
}

func (w *TableWriter) infos(rows int64) []Info {
	infos := make([]Info, len(w.columns))
	for i := range w.columns {
		c := &w.columns[i]
		infos[i] = Info{Name: c.Name, DType: c.DType, Shape: append(tensor.Shape{rows}, c.RowShape...), Keys: KeyKind(w.keys.Kind), KeyGroup: 1}
	}
	return infos
}

// Rows returns the number of rows that have been appended.
func (w *TableWriter) Rows() int64 { return int64(w.keys.Count) }

// AppendRows adds a row for each key. Element i of values has exactly that many rows of
// column i, and what it holds in the place of a null is ignored. AppendRows keeps no
// argument. If it refuses them, it has added no row. A repeated key is found by
// [TableWriter.Commit].
func AppendRows[K TableKey](w *TableWriter, keys []K, values []Values) error {
	if w.err != nil {
		return inFile(w.path, w.err)
	}
	if err := w.checkValues(values, len(keys)); err != nil {
		return inFile(w.path, err)
	}
	rows := w.Rows()
	if err := mmap.Guard(func() error { return checkNewKeys(KeyKind(w.keys.Kind), keys, rows) }); err != nil {
		return inFile(w.path, err)
	}
	err := mmap.Guard(func() error { // the rows may be views of another file
		if w.split != nil {
			return deal(w, keys, values)
		}
		scratch := scratchBuffers.Get().(*[scratchSize]byte)
		defer scratchBuffers.Put(scratch)
		for i := range w.columns {
			if err := w.columns[i].append(&values[i], rows, len(keys), scratch[:]); err != nil {
				return err
			}
		}
		return appendKeys(w.keys, keys)
	})
	if err != nil {
		w.end(fmt.Errorf("an earlier write failed: %w", err))
	}
	return inFile(w.path, err)
}

func (w *TableWriter) checkValues(values []Values, rows int) error {
	if len(values) != len(w.columns) {
		return fmt.Errorf("%w: values for %d columns, and the table has %d", tensor.ErrShape, len(values), len(w.columns))
	}
	if uint64(rows) > keyindex.MaxKeys-w.keys.Count {
		return fmt.Errorf("%w: a table holds fewer than 2^40 rows", ErrLimit)
	}
	for i := range values {
		if err := w.columns[i].check(&values[i], rows); err != nil {
			return fmt.Errorf("column %q: %w", w.columns[i].Name, err)
		}
	}
	return nil
}

// asStored returns the bytes of keys, if those are what a column of the kind holds.
func asStored[K TableKey](kind KeyKind, keys []K) (stored []byte, ok bool) {
	switch keys := any(keys).(type) {
	case []uint64:
		return cast.Bytes(keys), kind == Uint64Keys && cast.LittleEndian
	case []int64:
		return cast.Bytes(keys), kind == Int64Keys && cast.LittleEndian
	}
	return nil, false
}

func checkNewKeys[K TableKey](kind KeyKind, keys []K, firstRow int64) error {
	if _, ok := asStored(kind, keys); ok {
		return nil
	}
	var buf rawKey
	for i, key := range keys {
		if _, err := newKey(&buf, kind, key); err != nil {
			return fmt.Errorf("row %d: %w", firstRow+int64(i), err)
		}
	}
	return nil
}

// appendKeys adds keys that have passed checkNewKeys.
func appendKeys[K TableKey](column *keyindex.Column, keys []K) error {
	kind := KeyKind(column.Kind)
	if stored, ok := asStored(kind, keys); ok {
		for piece := range slices.Chunk(stored, 64<<10) {
			if err := column.AddEncoded(piece, len(piece)/8); err != nil {
				return err
			}
		}
		return nil
	}
	var buf rawKey
	for _, key := range keys {
		raw, _ := encodeKey(&buf, kind, key)
		if err := column.Add(raw); err != nil {
			return err
		}
	}
	return nil
}

// Commit writes and syncs the file, and renames it over the path. A repeated key is a
// [*RepeatedKeyError], unless [WithLastRepeat] was given. Whatever the result, the
// writer is finished.
func (w *TableWriter) Commit() error {
	if w.err != nil {
		return inFile(w.path, w.err)
	}
	defer w.Abort()
	if w.split != nil {
		return w.commitPartitions()
	}
	err := w.commit()
	if repeat, ok := errors.AsType[*keyindex.RepeatError](err); ok {
		return inFile(w.path, &RepeatedKeyError{Key: repeat.Key, First: int64(repeat.First), Second: int64(repeat.Second)})
	}
	return err
}

func (w *TableWriter) commit() (err error) {
	kept := keptRows{appended: w.Rows()}
	if w.config.lastRepeat {
		if kept.dropped, err = w.keys.DropRepeats(); err != nil {
			return inFile(w.path, err)
		}
	}
	infos := w.infos(w.Rows())
	for i := range w.columns {
		if infos[i].Nulls, err = w.columns[i].keepsNull(kept); err != nil {
			return inFile(w.path, err)
		}
	}
	out, err := create(w.path, infos, w.config)
	if err != nil {
		return err
	}
	defer out.Abort()
	*out.tensors[0].keys, *w.keys = *w.keys, keyindex.Column{Kind: w.keys.Kind, Count: w.keys.Count}
	if file := out.out.File; file != nil && !strings.Contains(w.path, "://") {
		stop, finish := syncEarly(file), out.finish
		defer stop() //nolint:errcheck // only after another error is this the first call
		out.finish = func() error { return errors.Join(finish(), stop()) }
	}
	keys, indexed := out.tensors[0].keys, make(chan error, 1)
	go func() { indexed <- spellRepeat(keys.Prepare(), keys) }()
	err = w.copyColumns(out, kept)
	w.spool.Close() // its pages need never reach the disk
	if err := errors.Join(err, inFile(w.path, <-indexed)); err != nil {
		return err
	}
	return out.Commit()
}

func (w *TableWriter) copyColumns(out *Writer, kept keptRows) error {
	buf := make([]byte, min(copySize, w.largestColumn()+1))
	for i := range w.columns {
		if err := w.columns[i].copyTo(out.tensors[i], kept, buf); err != nil {
			return err
		}
	}
	return nil
}

// syncEarly keeps the disk busy with what has been written to a file so far, so that little
// is left for its last sync. The result stops that, and gives any error, which the system
// would not report again.
func syncEarly(file *os.File) (stop func() error) {
	stopping, result := make(chan struct{}), make(chan error, 1)
	go func() {
		var err error
		for err == nil {
			select {
			case <-time.After(50 * time.Millisecond):
				err = file.Sync()
			case <-stopping:
				result <- nil
				return
			}
		}
		result <- err
	}()
	return sync.OnceValue(func() error {
		close(stopping)
		return <-result
	})
}

func (w *TableWriter) largestColumn() (size int64) {
	for i := range w.columns {
		size = max(size, w.columns[i].rowSize*w.Rows())
	}
	return size
}

// Abort discards the rows and leaves the path as it was. It does nothing after Commit.
func (w *TableWriter) Abort() { w.end(fs.ErrClosed) }

func (w *TableWriter) end(why error) {
	if w.err == nil {
		w.err, w.columns = why, nil
		w.spool.Close()
		w.keys.Close()
		w.split.abort()
	}
}
