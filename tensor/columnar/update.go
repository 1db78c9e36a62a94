package columnar

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"

	"github.com/tensorbop/tensorbop/internal/folder"
	"github.com/tensorbop/tensorbop/internal/partition"
	"github.com/tensorbop/tensorbop/tensor/store"
	"github.com/tensorbop/tensorbop/wire"
)

// Summary counts the rows that an [Update] has changed.
type Summary struct {
	Replaced, Added, Deleted int64
	// Rows is how many the new table has.
	Rows int64
}

// Update writes a new table at path, which may be the old table's. Each row of changes
// replaces the row with its key, or is added; [WithKeyColumn] names the keys. The rows
// named by [WithDeletes] and [WithDeleteFile] are left out. changes may be nil.
//
// The table keeps its columns and their types. Where the changes lack a column, a
// replaced row keeps its value and an added row is null. A column that the table lacks
// is left out. Both get a warning, and so do deleted keys that the table does not have.
// Floats are rounded to the column's dtype; an integer column takes only what it can
// hold exactly. A key that is both changed and deleted is an error.
//
// Rows keep their numbers where they can, so that a patch between the two tables is
// small: added rows take the places of deleted rows, and the last rows fill the rest.
func Update(ctx context.Context, path string, table *store.File, changes *Dataset, opts ...Option) (Summary, error) {
	c, err := newConfig(updating, opts)
	if err != nil {
		return Summary{}, err
	}
	u := &update{config: c, table: table, changes: changes, path: path}
	if err := u.readTable(); err != nil {
		return Summary{}, err
	}
	switch u.keys.Kind() {
	case store.Int64Keys:
		err = updater[int64]{u}.run(ctx)
	case store.Uint64Keys:
		err = updater[uint64]{u}.run(ctx)
	case store.UUIDKeys:
		err = updater[wire.UUID]{u}.run(ctx)
	default:
		err = updater[string]{u}.run(ctx)
	}
	if err != nil {
		return Summary{}, err
	}
	return u.summary, nil
}

type update struct {
	*config
	path    string
	table   *store.File
	changes *Dataset
	summary Summary

	old     []*store.Table
	keys    *store.Keys
	columns []store.Column
	parts   []edits // one for each partition of the old table

	// staged holds the changes in the table's types, and places says which column each is.
	staged     []*store.Table
	stagedKeys *store.Keys
	places     []int
}

// An updater is an update of a table whose keys are Ks.
type updater[K key] struct{ *update }

func (u *update) readTable() (err error) {
	if u.old, err = u.table.Columns(); err != nil {
		return err
	}
	u.keys = u.old[0].Keys()
	for _, info := range u.table.Tensors() {
		if info.Keys == store.NoKeys || info.Shape[0] != u.keys.Len() {
			return fmt.Errorf("%s: %w: tensor %q has rows without keys, which an update would lose", u.table.Name(), store.ErrKey, info.Name)
		}
		u.columns = append(u.columns, store.Column{Name: info.Name, DType: info.DType, RowShape: info.Shape[1:]})
	}
	files := u.table.Partitions()
	if files == nil {
		files = []*store.File{u.table}
	}
	if p, ok := files[0].Partition(); ok {
		if len(files) != p.Count {
			return fmt.Errorf("%s: %w: it is %d of a table's %d partitions: update the whole folder", u.table.Name(), store.ErrIncomplete, len(files), p.Count)
		}
		u.partitions = cmp.Or(u.partitions, p.Count)
	}
	first := int64(0)
	for _, f := range files {
		rows := f.Tensors()[0].Shape[0]
		u.parts, first = append(u.parts, edits{first: first, end: first + rows}), first+rows
	}
	return nil
}

func (u updater[K]) run(ctx context.Context) error {
	metadata := u.table.Metadata()
	partition.Unlabel(metadata)
	w, err := store.CreateTable(u.path, u.keys.Kind(), u.columns, slices.Insert(u.tableOptions(), 0, store.WithMetadata(metadata))...)
	if err != nil {
		return err
	}
	defer w.Abort()
	if u.changes != nil {
		staged, err := u.stage(ctx)
		if staged != nil {
			defer staged()
		}
		if err == nil && u.staged != nil {
			err = u.findChanges(ctx)
		}
		if err != nil {
			return err
		}
	}
	if err := u.findDeletes(ctx); err != nil {
		return err
	}
	for i := range u.parts {
		p := &u.parts[i]
		p.arrange()
		u.summary.Replaced += int64(len(p.replaced))
		u.summary.Added += int64(len(p.added))
		u.summary.Deleted += int64(len(p.deleted))
	}
	u.summary.Rows = u.keys.Len() + u.summary.Added - u.summary.Deleted
	// A table that changed is the cause of whatever else went wrong.
	if err := u.copyRows(ctx, w); err != nil || u.table.Unchanged() != nil {
		return errors.Join(u.table.Unchanged(), err)
	}
	return w.Commit()
}

// match pairs the columns of the changes with the table's.
func (u *update) match() (l *load, err error) {
	if u.key == "" {
		return nil, fmt.Errorf("%s: %w: name the column of keys with columnar.WithKeyColumn", u.changes.name, store.ErrKey)
	}
	l = &load{config: u.config, src: u.changes}
	if l.key, err = u.changes.field(u.key); err != nil || u.changes.rows == 0 { // writers guess the types of no rows
		return nil, err
	}
	if _, err = u.changes.keyField(u.key); err != nil {
		return nil, err
	}
	from, to := l.key.keyKind(), u.keys.Kind()
	integers := isInteger(l.key.DType) && (to == store.Int64Keys || to == store.Uint64Keys)
	if from != to && !integers && (from != store.StringKeys || to != store.UUIDKeys) {
		return nil, fmt.Errorf("%s: %w: column %q is %s, and the table has %v keys", u.changes.name, store.ErrKey, u.key, l.key.Type, to)
	}
	metadata, inTable := u.table.Metadata(), map[string]bool{}
	for i, c := range u.columns {
		f := u.changes.byName[c.Name]
		if inTable[c.Name] = true; f == nil {
			u.warnf(u.changes.name, "it lacks column %q: replaced rows keep their values, and added rows are null", c.Name)
			continue
		}
		m := &mapping{field: f, to: c, unit: metadata[unitKey(c.Name)]}
		if err := m.check(); err != nil {
			return nil, fmt.Errorf("%s: %w", u.changes.name, err)
		}
		l.mappings, u.places = append(l.mappings, m), append(u.places, i)
	}
	for _, f := range u.changes.fields {
		if !inTable[f.Name] && f != l.key && !f.unlisted {
			u.warnf(u.changes.name, "left out column %q, which the table does not have", f.Name)
		}
	}
	if len(l.mappings) == 0 {
		return nil, fmt.Errorf("%s: %w: it has none of the table's columns", u.changes.name, store.ErrNoTensor)
	}
	return l, nil
}

// stage writes the changes as a temporary table beside the output, so that they can be
// read in any order without being held in memory. The caller calls remove unless it is nil.
func (u updater[K]) stage(ctx context.Context) (remove func(), err error) {
	l, err := u.match()
	if l == nil {
		return nil, err
	}
	parent := ""
	if folder.SchemeOf(u.path) == "" {
		parent = filepath.Dir(filepath.Clean(u.path))
	}
	dir, err := os.MkdirTemp(parent, ".tensorbop-*.tmp")
	if err != nil {
		return nil, err
	}
	defer os.RemoveAll(dir) // an open file outlives its name, except on Windows
	path := filepath.Join(dir, "changes.tbop")
	if err := writeTable[K](ctx, l, path, u.keys.Kind(), nil); err != nil {
		return nil, err
	}
	f, err := store.Open(path)
	if err != nil {
		return nil, err
	}
	if u.staged, err = f.Columns(); err == nil {
		u.stagedKeys = u.staged[0].Keys()
	}
	return func() { _, _ = f.Close(), os.RemoveAll(dir) }, err
}

// findChanges sorts the staged rows into those that replace a row and those that are added.
func (u updater[K]) findChanges(ctx context.Context) error {
	keys, rows := make([]K, textRows), make([]int64, textRows)
	for first := int64(0); first < u.stagedKeys.Len(); first += textRows {
		n := min(textRows, u.stagedKeys.Len()-first)
		if err := cmp.Or(ctx.Err(), store.ReadKeys(u.stagedKeys, keys[:n], first)); err != nil {
			return err
		}
		if err := store.FindRows(u.keys, rows[:n], keys[:n]); err != nil {
			return err
		}
		for i, row := range rows[:n] {
			p := u.partOf(keys[i])
			if row == store.Missing {
				p.added = append(p.added, first+int64(i))
			} else {
				p.replaced = append(p.replaced, placed{at: row, old: row, change: first + int64(i)})
			}
		}
	}
	return nil
}

func (u updater[K]) partOf(k K) *edits {
	var index int
	switch k := any(k).(type) {
	case int64:
		index = partition.OfInteger(uint64(k), len(u.parts))
	case uint64:
		index = partition.OfInteger(k, len(u.parts))
	case string:
		index = partition.Of(k, len(u.parts))
	case wire.UUID:
		index = partition.Of(string(k[:]), len(u.parts))
	}
	return &u.parts[index]
}
