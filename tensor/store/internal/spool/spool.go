// Package spool holds bytes that a writer needs again at the end: in memory while
// they are few, and in a nameless file beyond that.
package spool

import (
	"bytes"
	"io"
	"os"
)

const memoryLimit = 256 << 10

// Spool collects bytes. The zero value spills into the system's temporary folder.
type Spool struct {
	// Dir is where to spill.
	Dir string

	pending []byte
	file    *os.File
	linked  bool // the system could not unlink an open file
	spilled int64
}

// Write appends p.
func (s *Spool) Write(p []byte) (int, error) {
	s.pending = append(s.pending, p...)
	if len(s.pending) < memoryLimit {
		return len(p), nil
	}
	return len(p), s.spill()
}

func (s *Spool) spill() error {
	_, err := s.writeOut(s.pending)
	if err == nil {
		s.pending = s.pending[:0]
	}
	return err
}

// writeOut appends p to the file, and returns its offset there.
func (s *Spool) writeOut(p []byte) (offset int64, err error) {
	if s.file == nil {
		file, err := os.CreateTemp(s.Dir, ".spool-*")
		if err != nil {
			return 0, err
		}
		s.file, s.linked = file, os.Remove(file.Name()) != nil
	}
	if _, err := s.file.WriteAt(p, s.spilled); err != nil {
		return 0, err
	}
	s.spilled += int64(len(p))
	return s.spilled - int64(len(p)), nil
}

// Reader returns what has been written. It is good until the next Write or Close.
func (s *Spool) Reader() (*io.SectionReader, error) {
	if s.file == nil {
		return io.NewSectionReader(bytes.NewReader(s.pending), 0, int64(len(s.pending))), nil
	}
	if err := s.spill(); err != nil {
		return nil, err
	}
	return io.NewSectionReader(s.file, 0, s.spilled), nil
}

// Close discards the bytes.
func (s *Spool) Close() {
	if s.file != nil {
		s.file.Close()
		if s.linked {
			os.Remove(s.file.Name())
		}
	}
	*s = Spool{Dir: s.Dir}
}
