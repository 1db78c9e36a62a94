package tensorrpc

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"

	"github.com/tensorbop/tensorbop/internal/atomicfile"
)

// manifestName starts with a dot, so no push can take it and it is never served.
const manifestName = ".tensorbop-pushed.json"

// A manifest records which files of a push folder are served, so that a restart
// serves the same ones. The folder may hold files that it does not name, and may
// lack files that it does.
type manifest struct {
	Version int `json:"version"`
	// Served is in the catalogue's order, which decides between metadata keys.
	Served []string `json:"served,omitempty"`
	// Withheld files are not served, even once nothing clashes with them.
	Withheld []string `json:"withheld,omitempty"`

	path   string
	stored []byte // the encoding of what was last read or written
}

// afterFolderWrite runs at each point where a crash leaves a push folder in a new state.
var afterFolderWrite = func() {}

// readManifest returns the manifest of the folder dir, or an empty one if it has none.
func readManifest(dir string) (*manifest, error) {
	m := &manifest{path: filepath.Join(dir, manifestName)}
	content, err := os.ReadFile(m.path)
	if errors.Is(err, fs.ErrNotExist) {
		m.Version = 1
	} else if err != nil {
		return nil, err
	} else if json.Unmarshal(content, m) != nil || m.Version != 1 {
		return nil, fmt.Errorf("%s is damaged, or a later release wrote it: without it, the folder's files are served from the oldest to the newest", m.path)
	}
	m.stored = m.encode()
	return m, nil
}

func (m *manifest) encode() []byte {
	content, _ := json.MarshalIndent(m, "", "\t") // strings always encode
	return append(content, '\n')
}

// serve puts names first among the served files.
func (m *manifest) serve(names ...string) {
	m.forget(names...)
	m.Served = slices.Concat(names, m.Served)
}

func (m *manifest) withhold(name string) {
	m.forget(name)
	m.Withheld = append(m.Withheld, name)
}

func (m *manifest) forget(names ...string) {
	named := make(map[string]bool, len(names))
	for _, name := range names {
		named[name] = true
	}
	m.Served = slices.DeleteFunc(m.Served, func(name string) bool { return named[name] })
	m.Withheld = slices.DeleteFunc(m.Withheld, func(name string) bool { return named[name] })
}

// write stores the manifest atomically, if it has changed.
func (m *manifest) write() error {
	content := m.encode()
	if bytes.Equal(content, m.stored) {
		return nil
	}
	out, err := atomicfile.Create(m.path)
	if err != nil {
		return err
	}
	defer out.Abort()         //nolint:errcheck // there is nothing to lose
	_, _ = out.Write(content) // Commit reports a failure
	if err := out.Commit(); err != nil {
		return err
	}
	m.stored = content
	afterFolderWrite()
	return nil
}
