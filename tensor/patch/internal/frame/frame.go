// Package frame writes and reads the checksummed frames of a patch, and declares its
// index. docs/patch-format.md specifies them.
package frame

//go:generate go run ../../../../cmd/tensorbop build index.bop --go_out=.

import (
	"bufio"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"slices"

	"github.com/zeebo/xxh3"

	"github.com/tensorbop/tensorbop/tensor/store"
)

// A Kind says what a frame holds.
type Kind byte

// The kinds of frame.
const (
	IndexKind Kind = iota + 1
	Sparse
	Dense
	New
	Keys
	Sums
	End
)

const (
	magic   = "\x89TBPAT\r\n"
	version = 1

	headSize, checksumSize = 5, 8

	// MaxPayload is the most that a frame other than the index holds.
	MaxPayload = 4 << 20
	// MaxIndex is the most that the index takes, compressed or not.
	MaxIndex = 128 << 20
)

// ErrCorrupt reports bytes that are not a whole, valid patch.
var ErrCorrupt = errors.New("damaged patch")

var le = binary.LittleEndian

// A Writer writes a patch's frames.
type Writer struct {
	// Size counts the bytes so far.
	Size int64

	out      *bufio.Writer
	frame    []byte
	checksum uint64
}

// NewWriter starts a patch.
func NewWriter(w io.Writer) *Writer {
	out := bufio.NewWriterSize(w, 256<<10)
	n, _ := out.Write(le.AppendUint32([]byte(magic), version)) // only buffers
	return &Writer{Size: int64(n), out: out}
}

// Write writes a frame. The end frame flushes the patch.
func (w *Writer) Write(kind Kind, payload []byte) error {
	w.frame = append(le.AppendUint32(append(w.frame[:0], byte(kind)), uint32(len(payload))), payload...)
	w.checksum = xxh3.HashSeed(w.frame, w.checksum)
	w.frame = le.AppendUint64(w.frame, w.checksum)
	w.Size += int64(len(w.frame))
	if _, err := w.out.Write(w.frame); err != nil || kind != End {
		return err
	}
	return w.out.Flush()
}

// A Ref locates a frame that has passed its check, so that it can be read again.
type Ref struct {
	Kind           Kind
	payload        uint32
	offset         int64
	seed, checksum uint64
}

// Size returns the bytes that the frame takes in the patch.
func (f Ref) Size() int64 { return headSize + int64(f.payload) + checksumSize }

// Malformed returns the error for a frame that breaks a rule of the format.
func (f Ref) Malformed(cause error) error {
	return fmt.Errorf("%w: the frame at byte %d: %w", ErrCorrupt, f.offset, cause)
}

// open checks a whole frame and returns its payload.
func (f Ref) open(frame []byte) ([]byte, error) {
	body := frame[:len(frame)-checksumSize]
	if xxh3.HashSeed(body, f.seed) != f.checksum {
		return nil, f.Malformed(errors.New("its checksum does not match"))
	}
	return body[headSize:], nil
}

// Input holds a patch's bytes: in Data, or else behind Reader.
type Input struct {
	Data   []byte
	Reader io.ReaderAt
	Size   int64
}

// view returns a range of the patch, in Data or in buffer's memory.
func (in *Input) view(offset, size int64, buffer *[]byte) ([]byte, error) {
	if size > in.Size-offset {
		return nil, fmt.Errorf("%w: it is cut short, at %d bytes", ErrCorrupt, in.Size)
	}
	if in.Reader == nil {
		return in.Data[offset:][:size], nil
	}
	*buffer = slices.Grow((*buffer)[:0], int(size))[:size]
	switch n, err := in.Reader.ReadAt(*buffer, offset); {
	case n == len(*buffer):
		return *buffer, nil
	case err == nil || errors.Is(err, io.EOF):
		return nil, fmt.Errorf("%w: it is cut short, at %d bytes of %d", ErrCorrupt, offset+int64(n), in.Size)
	default:
		return nil, fmt.Errorf("reading the patch: %w", err)
	}
}

// Payload reads and checks a frame again. The result lies in Data or in buffer's memory.
func (in *Input) Payload(f Ref, buffer *[]byte) ([]byte, error) {
	frame, err := in.view(f.offset, f.Size(), buffer)
	if err != nil {
		return nil, err
	}
	return f.open(frame)
}

// A Scanner reads a patch's frames in order.
type Scanner struct {
	in             *Input
	offset         int64
	checksum       uint64
	window, buffer []byte // window has been read, and starts at offset
}

// NewScanner checks the magic number and the version.
func NewScanner(in *Input) (*Scanner, error) {
	s := &Scanner{in: in}
	start, err := s.peek(max(0, min(in.Size, int64(len(magic)))))
	if err == nil && string(start) != magic[:len(start)] {
		err = fmt.Errorf("%w: it does not start as a patch does", ErrCorrupt)
	}
	if err == nil {
		start, err = s.peek(int64(len(magic)) + 4)
	}
	if err != nil {
		return nil, err
	}
	if v := le.Uint32(start[len(magic):]); v != version {
		return nil, fmt.Errorf("%w: the patch is of version %d, and this release reads version %d", errors.ErrUnsupported, v, version)
	}
	s.skip(len(start))
	return s, nil
}

func (s *Scanner) peek(n int64) (_ []byte, err error) {
	const readAhead = 4 << 20
	if n > int64(len(s.window)) {
		if s.window, err = s.in.view(s.offset, max(n, min(readAhead, s.in.Size-s.offset)), &s.buffer); err != nil {
			return nil, err
		}
	}
	return s.window[:n], nil
}

func (s *Scanner) skip(n int) { s.offset, s.window = s.offset+int64(n), s.window[n:] }

// Next checks the next frame. The payload is valid until the next call.
func (s *Scanner) Next() (Ref, []byte, error) {
	head, err := s.peek(headSize)
	if err != nil {
		return Ref{}, nil, err
	}
	f := Ref{Kind: Kind(head[0]), payload: le.Uint32(head[1:]), offset: s.offset, seed: s.checksum}
	limit := uint32(MaxPayload)
	if f.Kind == IndexKind {
		limit = MaxIndex
	}
	if f.payload > limit {
		return f, nil, f.Malformed(fmt.Errorf("%w: it has %d bytes, over %d", store.ErrLimit, f.payload, limit))
	}
	frame, err := s.peek(f.Size())
	if err != nil {
		return f, nil, err
	}
	s.skip(len(frame))
	f.checksum = le.Uint64(frame[len(frame)-checksumSize:])
	s.checksum = f.checksum
	payload, err := f.open(frame)
	if err == nil && f.Kind == End && s.offset != s.in.Size {
		err = f.Malformed(fmt.Errorf("%d bytes follow the patch's end", s.in.Size-s.offset))
	}
	return f, payload, err
}
