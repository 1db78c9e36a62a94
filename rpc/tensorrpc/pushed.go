package tensorrpc

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"

	"github.com/tensorbop/tensorbop/tensor/store"
)

// LoadPushed serves the files in the folder of [WithPush] beside the others, as if
// they were pushed again from the oldest to the newest. Call it after [Service.Load],
// so that a restart loses none.
//
// It leaves out a file that cannot be opened, or that has the name of a tensor which
// is served already. The error then lists those, and the rest are served all the same.
func (s *Service) LoadPushed() error {
	s.swap.Lock()
	defer s.swap.Unlock()
	if s.config.pushDir == "" {
		return errors.New("tensorrpc: there is no folder of pushed files (tensorrpc.WithPush gives one)")
	}
	paths, err := s.unserved()
	if err != nil {
		return fmt.Errorf("tensorrpc: %w", err)
	}
	held := holders{}
	for _, t := range s.memory.Tensors {
		held[t.Name] = "memory"
	}
	for _, f := range s.files {
		_ = held.add(f) // they are served together, so none clashes
	}
	files := slices.Clone(s.files)
	var left []error
	for _, path := range paths {
		f, err := store.Open(path, s.config.openPushed()...)
		if err == nil {
			defer f.Close() // the catalogue holds a reference of its own
			err = held.add(f)
		}
		if err != nil {
			left = append(left, fmt.Errorf("tensorrpc: not served: %w", err))
			continue
		}
		files, s.pushed[path] = append(files, f), true
	}
	if len(files) > len(s.files) {
		left = append(left, s.publish(files, s.memory))
	}
	return errors.Join(left...)
}

// unserved returns the files that pushes could have left and that are not being
// served, oldest first.
func (s *Service) unserved() ([]string, error) {
	entries, err := os.ReadDir(s.config.pushDir)
	if err != nil {
		return nil, err
	}
	served := map[int64][]fs.FileInfo{} // by size, so that few are compared
	for _, f := range s.files {
		if info, err := os.Stat(f.Name()); err == nil {
			served[info.Size()] = append(served[info.Size()], info)
		}
	}
	var found []fs.FileInfo
	for _, entry := range entries {
		info, err := entry.Info() // which fails only for one that has just been deleted
		if err == nil && info.Mode().IsRegular() && isPlainName(info.Name()) &&
			!slices.ContainsFunc(served[info.Size()], func(other fs.FileInfo) bool { return os.SameFile(info, other) }) {
			found = append(found, info)
		}
	}
	slices.SortStableFunc(found, func(a, b fs.FileInfo) int { return a.ModTime().Compare(b.ModTime()) })
	paths := make([]string, len(found))
	for i, info := range found {
		paths[i] = filepath.Join(s.config.pushDir, info.Name())
	}
	return paths, nil
}

// holders tells where the tensor of each name is.
type holders map[string]string

// add enters the tensors of f, or none if one of their names is taken.
func (h holders) add(f *store.File) error {
	tensors := f.Tensors()
	for _, t := range tensors {
		if other, taken := h[t.Name]; taken {
			return fmt.Errorf("%s: tensor %q is in %s too", f.Name(), t.Name, other)
		}
	}
	for _, t := range tensors {
		h[t.Name] = f.Name()
	}
	return nil
}

// adopt serves the file at path: in place of the file that it has replaced, if
// that was being served, and otherwise beside the others.
func (s *Service) adopt(path string) error {
	s.swap.Lock()
	defer s.swap.Unlock()
	pushed, err := os.Stat(path)
	if err != nil {
		return err
	}
	files := slices.Clone(s.files)
	at := slices.IndexFunc(files, func(f *store.File) bool {
		served, err := os.Stat(f.Name())
		return err == nil && os.SameFile(served, pushed)
	})
	if at < 0 {
		at, files, s.pushed[path] = len(files), append(files, nil), true
	} else {
		path = files[at].Name()
	}
	if files[at], err = store.Open(path, s.config.openPushed()...); err != nil {
		return err
	}
	defer files[at].Close() // the catalogue holds a reference of its own
	return s.publish(files, s.memory)
}
