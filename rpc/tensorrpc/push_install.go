package tensorrpc

import (
	"errors"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/tensorbop/tensorbop/internal/catalog"
	"github.com/tensorbop/tensorbop/rpc"
	"github.com/tensorbop/tensorbop/tensor/store"
)

// install puts a verified upload in the push folder, and serves it: in place of the
// file that it replaces, if that is being served, and otherwise beside the others.
// notServed tells why an upload is only stored.
//
// The file and the manifest are written in such an order that a restart, at any
// point, serves either what was served before the push or what is served after it.
func (s *Service) install(u *upload, verified *store.File, commit func() error) (notServed, err error) {
	s.swap.Lock()
	defer s.swap.Unlock()
	if s.current == nil {
		return nil, errClosed
	}
	if err := u.admit(s.config.maxPush); err != nil { // again, as another push may have taken the name
		return nil, err
	}
	at := slices.IndexFunc(s.files, func(f *store.File) bool { return leadsTo(f.Name(), u.path) })
	notServed = s.holders(at).check(u.path, verified)
	if c, ok := errors.AsType[clash](notServed); ok {
		notServed = catalog.ClashError(c.tensor, c.served, c.other)
	}
	// Once replaced on disk, the served content could not be served again after a restart.
	switch {
	case at >= 0 && notServed != nil:
		return nil, rpc.Errorf(rpc.AlreadyExists, "%s is being served, and stays, since the new file cannot be: %v", u.name, notServed)
	case at < 0 && slices.ContainsFunc(s.current.Paths(), func(path string) bool { return leadsTo(path, u.path) }):
		return nil, rpc.Errorf(rpc.AlreadyExists, "%s is a shard of a model that is being served, and cannot be replaced alone", u.name)
	}

	m, err := readManifest(s.config.pushDir)
	if err != nil {
		return nil, err
	}
	_, missing := os.Lstat(u.path)
	if notServed != nil {
		m.withhold(u.name)
	} else if at < 0 {
		m.serve(append(s.pushedNames(), u.name)...)
	}
	if notServed != nil || missing != nil { // otherwise the entry would serve the file that is being replaced
		if err := m.write(); err != nil {
			return nil, err
		}
	}
	if err := commit(); err != nil {
		return nil, err
	}
	afterFolderWrite()
	if notServed != nil {
		return notServed, nil
	}
	if notServed = m.write(); notServed == nil {
		notServed = s.servePushed(u.path, at)
	}
	if notServed != nil && at < 0 {
		m.withhold(u.name)
		notServed = errors.Join(notServed, m.write())
	}
	return notServed, nil
}

// servePushed serves the file at path in place of s.files[at], or if at is negative
// after the others.
func (s *Service) servePushed(path string, at int) (err error) {
	files, isNew := slices.Clone(s.files), at < 0
	if isNew {
		at, files = len(files), append(files, nil)
	} else {
		path = files[at].Name()
	}
	if files[at], err = store.Open(path, s.config.openPushed()...); err != nil {
		return err
	}
	defer files[at].Close() // the catalogue holds a reference of its own
	if err = s.publish(files, s.memory); err == nil && isNew {
		s.pushed[path] = true
	}
	return err
}

// leadsTo reports whether opening path finds the folder entry at target, which is no
// link and need not exist. Another hard link to the same file is another entry.
func leadsTo(path, target string) bool {
	if resolved, err := filepath.EvalSymlinks(path); err == nil {
		path = resolved
	}
	a, b := filepath.Base(path), filepath.Base(target)
	return (a == b || strings.EqualFold(a, b) && sameFile(path, target)) && sameFile(filepath.Dir(path), filepath.Dir(target))
}

func sameFile(a, b string) bool {
	infoA, _ := os.Stat(a) // SameFile is false for nil
	infoB, _ := os.Stat(b)
	return os.SameFile(infoA, infoB)
}
