package mmap

import (
	"errors"
	"fmt"
	"io"
	"math"
	"os"

	"github.com/tensorbop/tensorbop/internal/vm"
)

// ErrLimit reports that more would have to be read than [WithMaxReadSize] allows.
var ErrLimit = errors.New("too large to read into memory")

const streamPiece = 4 << 20

func errLimit(limit int64) error {
	return fmt.Errorf("%w: over %d bytes (use a file that can be mapped, or raise mmap.WithMaxReadSize)", ErrLimit, limit)
}

func fromStart(f *os.File) io.Reader { return io.NewSectionReader(f, 0, math.MaxInt64) }

// readFile copies a regular file whose size is known.
func (m *Mapping) readFile(f *os.File, limit int64) (err error) {
	size := m.stamp.size
	if size > limit {
		return errLimit(limit)
	}
	if m.region, err = vm.Alloc(int(size), 0); err != nil {
		return err
	}
	n, err := f.ReadAt(m.region[:size], 0)
	if err != nil && !errors.Is(err, io.EOF) { // the files in /sys overstate their size
		return err
	}
	m.data = m.region[:n:n]
	return m.stamp.check(f)
}

// readStream copies r to its end. It collects pieces and frees each as it joins
// them, so the peak is the stream's size and not twice that.
func (m *Mapping) readStream(r io.Reader, limit int64) error {
	pieces, size, err := readPieces(r, limit)
	if err == nil && size > 0 {
		m.region, err = vm.Alloc(size, 0)
	}
	if m.region != nil {
		m.data = m.region[:size:size]
	}
	for i, piece := range pieces {
		if m.data != nil {
			copy(m.data[i*streamPiece:], piece)
		}
		if freeErr := vm.Free(piece); err == nil {
			err = freeErr
		}
	}
	return err
}

// readPieces returns the pieces that it allocated, even with an error.
func readPieces(r io.Reader, limit int64) (pieces [][]byte, size int, err error) {
	r = io.LimitReader(r, limit+1)
	for {
		piece, err := vm.Alloc(streamPiece, 0)
		if err != nil {
			return pieces, 0, err
		}
		pieces = append(pieces, piece)
		n, err := io.ReadFull(r, piece)
		size += n
		switch {
		case int64(size) > limit:
			return pieces, 0, errLimit(limit)
		case errors.Is(err, io.EOF), errors.Is(err, io.ErrUnexpectedEOF):
			return pieces, size, nil
		case err != nil:
			return pieces, 0, err
		}
	}
}
