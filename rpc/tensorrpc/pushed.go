package tensorrpc

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"

	"github.com/tensorbop/tensorbop/tensor/store"
)

// LoadPushed serves the files in the folder of [WithPush] beside the others. Call it
// after [Service.Load]: a restart then serves exactly the pushed files that were being
// served, in the same order. Files that came into the folder by other means follow,
// from the oldest to the newest.
//
// It leaves out a file that cannot be opened, that has the name of a tensor which is
// served already, or that was left out for such a name before and has not been pushed
// again. The error then lists those, and the rest are served all the same.
func (s *Service) LoadPushed() error {
	s.swap.Lock()
	defer s.swap.Unlock()
	if s.config.pushDir == "" {
		return errors.New("tensorrpc: there is no folder of pushed files (tensorrpc.WithPush gives one)")
	}
	m, err := readManifest(s.config.pushDir)
	if err != nil {
		return fmt.Errorf("tensorrpc: no pushed file is loaded: %w", err)
	}
	names, err := s.unserved(m)
	if err != nil {
		return fmt.Errorf("tensorrpc: %w", err)
	}
	held, files, served := s.holders(-1), slices.Clone(s.files), s.pushedNames()
	var withheld []string
	var leftOut []error
	for _, name := range names {
		path, wasWithheld := filepath.Join(s.config.pushDir, name), slices.Contains(m.Withheld, name)
		f, err := store.Open(path, s.config.openPushed()...)
		if err == nil {
			defer f.Close() // the catalogue holds a reference of its own
			if err = held.check(path, f); err == nil && wasWithheld {
				err = fmt.Errorf("%s: it clashed with a file that was being served; to serve it, push it again or rename it", path)
			}
		}
		if err == nil {
			held.add(f)
			files, served = append(files, f), append(served, name)
			continue
		}
		if f != nil || wasWithheld { // a file that merely could not be opened is tried again
			withheld = append(withheld, name)
		}
		leftOut = append(leftOut, fmt.Errorf("tensorrpc: not served: %w", err))
	}
	if added := files[len(s.files):]; len(added) > 0 {
		if err := s.publish(files, s.memory); err != nil {
			return err
		}
		for _, f := range added {
			s.pushed[f.Name()] = true
		}
	}
	m.Served, m.Withheld = served, withheld
	if err := m.write(); err != nil {
		leftOut = append(leftOut, fmt.Errorf("tensorrpc: cannot record which files are served: %w", err))
	}
	return errors.Join(leftOut...)
}

// unserved returns the names of the files that pushes could have left and that are
// not being served: those that m serves, in its order, and then the rest, oldest first.
func (s *Service) unserved(m *manifest) ([]string, error) {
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
	rank := map[string]int{} // negative, so that the names which m lacks come last
	for i, name := range m.Served {
		rank[name] = i - len(m.Served)
	}
	slices.SortStableFunc(found, func(a, b fs.FileInfo) int {
		return cmp.Or(cmp.Compare(rank[a.Name()], rank[b.Name()]), a.ModTime().Compare(b.ModTime()))
	})
	names := make([]string, len(found))
	for i, info := range found {
		names[i] = info.Name()
	}
	return names, nil
}

// pushedNames returns the names of the pushed files that are being served, in order.
func (s *Service) pushedNames() (names []string) {
	for _, f := range s.files {
		if s.pushed[f.Name()] {
			names = append(names, filepath.Base(f.Name()))
		}
	}
	return names
}

// holders maps the name of each served tensor to the file that holds it.
type holders map[string]string

// holders leaves out the file at index except of s.files.
func (s *Service) holders(except int) holders {
	held := holders{}
	for _, t := range s.memory.Tensors {
		held[t.Name] = "memory"
	}
	for i, f := range s.files {
		if i != except {
			held.add(f)
		}
	}
	return held
}

func (h holders) add(f *store.File) {
	for _, t := range f.Tensors() {
		h[t.Name] = f.Name()
	}
}

// A clash is a tensor's name that a served file and another file both have.
type clash struct{ tensor, served, other string }

func (c clash) Error() string {
	return fmt.Sprintf("%s: tensor %q is in %s too", c.other, c.tensor, c.served)
}

// check returns why f, which lies at path, cannot be served beside the holders.
func (h holders) check(path string, f *store.File) error {
	for _, t := range f.Tensors() {
		if served, taken := h[t.Name]; taken {
			return clash{t.Name, served, path}
		}
	}
	return onlyTensors(path, f)
}

// onlyTensors returns an error for a file of records, which has nothing to serve.
func onlyTensors(path string, f *store.File) error {
	if records, err := f.Records(); err == nil {
		return fmt.Errorf("%s holds records of %s, and only tensors are served", path, records.Type())
	}
	return nil
}
