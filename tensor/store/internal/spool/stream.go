package spool

import (
	"bytes"
	"io"
)

// streamBuffer is the most that a [Stream] holds in memory.
const streamBuffer = 64 << 10

// A Stream is one of many sequences of bytes that take turns in one file, so that a
// table of any number of columns needs one descriptor.
type Stream struct {
	// Spool is shared with other streams, and is written to by nothing else.
	Spool *Spool

	extents []extent
	pending []byte
}

type extent struct{ offset, size int64 }

// Write appends p.
func (s *Stream) Write(p []byte) (int, error) {
	if len(s.pending)+len(p) > streamBuffer {
		if err := s.writeOut(s.pending); err != nil {
			return 0, err
		}
		s.pending = s.pending[:0]
	}
	if len(p) > streamBuffer {
		return len(p), s.writeOut(p)
	}
	s.pending = append(s.pending, p...)
	return len(p), nil
}

func (s *Stream) writeOut(p []byte) error {
	if len(p) == 0 {
		return nil
	}
	offset, err := s.Spool.writeOut(p)
	s.extents = append(s.extents, extent{offset, int64(len(p))})
	return err
}

// Reader returns what has been written. It is good until the next Write.
func (s *Stream) Reader() io.Reader {
	readers := make([]io.Reader, 0, len(s.extents)+1)
	for _, e := range s.extents {
		readers = append(readers, io.NewSectionReader(s.Spool.file, e.offset, e.size))
	}
	return io.MultiReader(append(readers, bytes.NewReader(s.pending))...)
}
