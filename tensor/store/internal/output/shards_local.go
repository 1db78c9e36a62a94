package output

import (
	"context"
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"slices"

	"github.com/tensorbop/tensorbop/internal/atomicfile"
	"github.com/tensorbop/tensorbop/internal/filelock"
	"github.com/tensorbop/tensorbop/internal/folder"
)

type localShards struct {
	*shardSet
	ctx  context.Context
	dir  folder.Folder
	made []string // the folders that did not exist, innermost first
}

// The hidden names of a new file before the switch, and of an old one after it.
func newName(name string) string { return "." + name + ".new" }
func oldName(name string) string { return "." + name + ".old" }

func createLocalShards(path string, set *shardSet, o Options) (Sink, error) {
	s := &localShards{shardSet: set, ctx: o.Context, dir: folder.Local(path)}
	for dir := filepath.Clean(path); dir != filepath.Dir(dir); dir = filepath.Dir(dir) {
		if _, err := os.Lstat(dir); !errors.Is(err, fs.ErrNotExist) {
			break
		}
		s.made = append(s.made, dir)
	}
	if err := s.create(path, o); err != nil {
		return nil, errors.Join(err, s.Abort())
	}
	return s, nil
}

func (s *localShards) create(path string, o Options) error {
	if err := os.MkdirAll(path, 0o777); err != nil {
		return err
	}
	old, err := oldFiles(s.ctx, s.dir)
	if err != nil {
		return err
	}
	for _, name := range old { // a snapshot in the Hugging Face cache is refused
		if path := s.dir.Location(name); atomicfile.Destination(path) == "" {
			f, err := atomicfile.Create(path)
			if err != nil {
				return err
			}
			_ = f.Abort()
		}
	}
	for _, name := range s.names {
		f, err := o.createLocal(s.dir.Location(newName(name)))
		if err != nil {
			return err
		}
		s.files = append(s.files, f)
	}
	return nil
}

func (s *localShards) Abort() error {
	err := s.shardSet.Abort()
	for _, dir := range s.made {
		_ = os.Remove(dir) // if it is empty
	}
	s.made = nil
	return err
}

// Commit stores every file under a hidden name, and then only renames. A crash among the
// renames leaves no index, and both models whole.
func (s *localShards) Commit() error {
	unlock, err := s.lock()
	if err != nil {
		return err
	}
	defer unlock()
	defer s.remove(s.names, newName)
	for _, f := range s.files {
		if err := f.Commit(); err != nil {
			return err
		}
	}
	old, err := oldFiles(s.ctx, s.dir)
	if err != nil {
		return err
	}
	var moves [][2]string
	for _, name := range old {
		moves = append(moves, [2]string{s.dir.Location(name), s.dir.Location(oldName(name))})
	}
	for _, name := range s.names {
		moves = append(moves, [2]string{s.dir.Location(newName(name)), s.dir.Location(name)})
	}
	if err := renameAll(moves); err != nil {
		return err
	}
	s.made = nil
	if err := atomicfile.SyncDir(s.dir.Location("")); err != nil {
		return err
	}
	s.remove(old, oldName)
	return nil
}

// renameAll undoes the renames before one that fails.
func renameAll(moves [][2]string) error {
	for i, move := range moves {
		if err := os.Rename(move[0], move[1]); err != nil {
			for _, done := range slices.Backward(moves[:i]) {
				if undoErr := os.Rename(done[1], done[0]); undoErr != nil {
					return errors.Join(err, undoErr)
				}
			}
			return err
		}
	}
	return nil
}

func (s *localShards) remove(names []string, hidden func(string) string) {
	for _, name := range names {
		_ = os.Remove(s.dir.Location(hidden(name)))
	}
}

// lock keeps another writer's shards from mixing with ours, and leaves no file behind.
func (s *localShards) lock() (unlock func(), err error) {
	path := s.dir.Location(".model.lock")
	for {
		f, err := filelock.Wait(s.ctx, path)
		if errors.Is(err, errors.ErrUnsupported) { // by the file system
			return func() { _ = os.Remove(path) }, nil
		}
		if err != nil {
			return nil, err
		}
		held, err := f.Stat()
		if current, _ := os.Stat(path); err == nil && current != nil && os.SameFile(held, current) {
			return func() {
				err := os.Remove(path)
				if f.Close(); err != nil { // Windows removes no open file
					_ = os.Remove(path)
				}
			}, nil
		}
		if f.Close(); err != nil {
			return nil, err
		}
	}
}
