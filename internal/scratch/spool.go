// Package scratch holds a patch that has been received, for as long as it is used.
package scratch

import (
	"bytes"
	"io"
	"os"
)

// memoryLimit is the size above which a spool goes to a file.
const memoryLimit = 1 << 20

// A Spool is bytes on the heap, or in a file without a name. It is safe for concurrent use.
type Spool struct {
	data   io.ReaderAt
	size   int64
	file   *os.File
	linked bool // the system could not unlink an open file
}

// Read spools all of r. An empty dir means the system's temporary folder.
func Read(r io.Reader, dir string) (*Spool, error) {
	w := &writer{dir: dir}
	size, err := io.Copy(w, r)
	s := &w.spool
	if err != nil {
		s.Close()
		return nil, err
	}
	if s.size, s.data = size, s.file; s.file == nil {
		s.data = bytes.NewReader(w.head)
	}
	w.head = nil
	return s, nil
}

type writer struct {
	dir   string
	head  []byte
	spool Spool
}

func (w *writer) Write(p []byte) (int, error) {
	s := &w.spool
	if s.file == nil {
		if len(w.head)+len(p) <= memoryLimit {
			w.head = append(w.head, p...)
			return len(p), nil
		}
		file, err := os.CreateTemp(w.dir, ".tensorbop-*.tmp")
		if err != nil {
			return 0, err
		}
		s.file, s.linked = file, os.Remove(file.Name()) != nil
		if _, err := file.Write(w.head); err != nil {
			return 0, err
		}
	}
	return s.file.Write(p)
}

// ReadAt implements [io.ReaderAt].
func (s *Spool) ReadAt(p []byte, offset int64) (int, error) { return s.data.ReadAt(p, offset) }

// Size returns the number of bytes.
func (s *Spool) Size() int64 { return s.size }

// Close discards the bytes.
func (s *Spool) Close() error {
	if s.file == nil {
		return nil
	}
	err := s.file.Close()
	if s.linked {
		err = os.Remove(s.file.Name())
	}
	return err
}
